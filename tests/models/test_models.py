import math
import pickle
from dataclasses import dataclass

import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    qKnowledgeGradient,
    qLogNoisyExpectedImprovement,
)
from botorch.exceptions import OptimizationWarning
from botorch.fit import fit_gpytorch_mll
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import RBFKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

from sale_botorch import Config
from sale_botorch.loop.learning import Learner
from sale_botorch.models import LogDensityGP, PaperGP, PaperSurrogate, SupportGuard, Surrogate
from sale_botorch.models.observations import Observations
from sale_botorch.models.scalar.freezing import freeze
from sale_botorch.models.scalar.map_fit import MapObjective, mll_closure
from sale_botorch.models.support import guarded_mean
from tests.surrogates import BOUNDS, banana, fit, line_model, make, points


def log_prior(model):
    terms = (prior.log_prob(get(module)) for _, module, prior, get, _ in model.named_priors())
    return sum(term.sum() for term in terms)


def log_posterior(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
    return mll(model(*model.train_inputs), model.train_targets) * len(model.train_targets)


def test_the_quick_objective_and_gradient_are_gpytorchs():
    X = points(25)
    model = LogDensityGP(X, 5 * banana(X), BOUNDS)
    objective = MapObjective(model, 100)
    for parameter in model.parameters():
        parameter.data += 0.1
    parameters = list(objective.parameters.values())
    value, gradient, _ = objective(torch.cat([p.detach().flatten() for p in parameters]))
    expected = log_prior(model) - log_posterior(model)
    slopes, gradient = torch.autograd.grad(expected, parameters), gradient()
    assert len(objective.parameters) == len(list(model.parameters()))
    torch.testing.assert_close(value, expected.detach(), rtol=1e-6, atol=0)
    torch.testing.assert_close(
        gradient, torch.cat([s.flatten() for s in slopes]), atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("kind", ["paper", "paper_matern"])
def test_the_papers_quick_closure_is_gpytorchs(kind):
    model = make(kind)
    mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
    value, gradients = mll_closure(mll)()
    expected = -mll(model(*model.train_inputs), model.train_targets)
    torch.testing.assert_close(value, expected.detach(), rtol=1e-6, atol=0)
    slopes = torch.autograd.grad(expected, list(mll.parameters()))
    torch.testing.assert_close(gradients, slopes, atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize("part", ["shear", "harmonics", "bend", "noise_slope"])
def test_the_default_model_works_with_any_part_switched_off(part):
    X, test = points(40), points(20, seed=1)
    gp = freeze(fit(LogDensityGP(X, banana(X), BOUNDS, settings=Surrogate(**{part: 0}))))
    test = test[banana(test)[:, 0] > 36]
    errors = gp.mean(gp.to_unit(test)) + gp.offset - banana(test)[:, 0]
    assert errors.abs().max() < 0.2
    assert gp.sd(gp.to_unit(test)).max() < 0.2


def test_the_quick_fit_is_as_good_as_botorchs():
    X = points(25)
    ours, theirs = (LogDensityGP(X, banana(X), BOUNDS) for _ in range(2))
    start = log_posterior(ours)
    mll = ExactMarginalLogLikelihood(theirs.likelihood, theirs)
    fit_gpytorch_mll(mll, optimizer=fit_gpytorch_mll_scipy)
    assert log_posterior(theirs) > start + 5
    assert log_posterior(fit(ours)) > log_posterior(theirs) - 1


def test_the_default_kernel_is_ard_se_in_its_frame():
    prior = make("default").prior()
    Z = prior.embed(points(5) / 14)[0]
    reference = RBFKernel().double()
    reference.lengthscale = 1.0
    expected = prior.kernel.variance * reference(Z).to_dense()
    torch.testing.assert_close(prior.kernel(Z, Z), expected)


def test_the_papers_priors():
    def both(signal, lengthscale, nugget):
        model = make("paper")
        model.covar_module.outputscale = signal**2
        model.covar_module.base_kernel.lengthscale = lengthscale
        model.likelihood.noise_covar.log_nugget.data.fill_(math.log(nugget))
        expected = stats.norm(0, 0.5).logpdf(math.log(signal))
        expected += 2 * stats.norm(math.log(0.25 * 2**0.5), 0.25).logpdf(math.log(lengthscale))
        return log_prior(model).item() - expected - stats.invgamma(2, scale=1e-3).logpdf(nugget)

    assert both(1.0, 0.3, 1e-3) == pytest.approx(both(3.0, 0.6, 2e-4), abs=1e-4)


def test_the_papers_nugget_is_in_raw_units():
    X = points(30)
    model = PaperGP(X, 1e3 * banana(X), BOUNDS)
    PaperSurrogate().fit(model, warm=False)
    assert 0.999e-4 < freeze(model).noise.nugget < 1.001e-2
    assert (model.posterior(X).mean - 1e3 * banana(X)).abs().max() < 0.05


def test_values_far_below_the_top_do_not_spoil_it():
    near, far = (
        points(25),
        points(8, seed=4, bounds=torch.tensor([[50.0, -90], [100, 90]]).double()),
    )
    X, wide = torch.cat([near, far]), torch.tensor([[-100.0, -100], [100, 100]]).double()
    assert banana(X).min() < -1e6
    model, test = fit(LogDensityGP(X, banana(X), wide)), points(50, seed=1)
    bulk = test[banana(test)[:, 0] > 36]
    assert (model.posterior(bulk).mean - banana(bulk)).abs().max() < 0.2


@pytest.mark.parametrize("kind", ["default", "paper"])
def test_our_models_serve_botorchs_acquisitions(kind):
    model = make(kind)
    X = points(6, seed=1).view(2, 3, 2).requires_grad_()
    scores = [
        LogExpectedImprovement(model, 39.0)(X[:, :1]),
        qLogNoisyExpectedImprovement(model, points(14))(X),
        qKnowledgeGradient(model, num_fantasies=2)(X),
    ]
    for score in scores:
        (gradient,) = torch.autograd.grad(score.sum(), X)
        assert score.shape == (2,) and gradient.isfinite().all() and gradient.abs().sum() > 0


@pytest.mark.parametrize("kind", ["default", "paper"])
def test_fantasies_are_batched_and_leave_the_model_alone(kind):
    model, X = make(kind), points(6, seed=1).view(3, 2, 2)
    before = model.posterior(X).variance
    fantasy = model.fantasize(X, SobolQMCNormalSampler(torch.Size([4]), seed=0))
    assert fantasy.batch_shape == (4, 3)
    assert (fantasy.posterior(X).variance < before).all()
    torch.testing.assert_close(model.posterior(X).variance, before)


@pytest.mark.parametrize("cls", [LogDensityGP, PaperGP])
def test_a_state_dict_or_a_pickle_restores_the_fit(cls):
    X, test = points(14), points(4, seed=1)
    model, fresh = (
        fit(cls(X, banana(X), BOUNDS)),
        cls(X.numpy(), banana(X).tolist(), BOUNDS.tolist()),
    )
    copy = pickle.loads(pickle.dumps(model))
    fresh.posterior(test)
    fresh.load_state_dict(model.state_dict())
    for other in (fresh, copy):
        torch.testing.assert_close(other.posterior(test).mean, model.posterior(test).mean)


def test_a_failed_fit_keeps_the_last_good_one():
    @dataclass(frozen=True)
    class Diverging(PaperSurrogate):
        def fit(self, model, warm):
            next(model.parameters()).data.fill_(math.nan)

    U = points(12) / 14 + 0.2
    data = Observations(U.clamp(0, 1), banana(U)[:, 0], torch.zeros(12).double())
    _, good = Learner(2, Config(PaperSurrogate())).fit(data, {})
    with pytest.warns(OptimizationWarning, match="last good"):
        _, kept = Learner(2, Config(Diverging())).fit(data, good)
    torch.testing.assert_close(kept, good)


def test_values_that_are_not_finite_are_refused():
    with pytest.raises(ValueError, match="must be finite"):
        LogDensityGP(points(3), [0.0, -math.inf, 1.0], BOUNDS)


@pytest.mark.parametrize("count", [30, 600])
def test_the_guard_lowers_only_what_no_evaluation_supports(count):
    x = torch.linspace(0, 0.4, count)
    model = line_model(x.tolist(), (-200 * (x - 0.2) ** 2).tolist(), 0.1, 100.0)
    U = torch.linspace(0, 1, 41).double().unsqueeze(-1)
    posterior = model.posterior(U.unsqueeze(-2))
    mean, sd = posterior.mean.flatten().detach(), posterior.variance.flatten().sqrt().detach()
    expected = mean.clamp_max(3.0) - 3 * (sd - 2).clamp_min(0)
    assert mean[-1] > -1 and expected[-1] < -20
    guarded = guarded_mean(freeze(model), SupportGuard(), U)
    torch.testing.assert_close(guarded, expected, atol=0.02, rtol=0)
