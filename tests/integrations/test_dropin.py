import copy
import pickle
import warnings

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.optim import optimize_acqf, optimize_acqf_discrete

from sale_botorch import Config, Result, SALEAcquisition
from sale_botorch.generation import ConfidenceBoundSearch, FixedAllocation, Policy
from sale_botorch.generation import MonteCarloReduction as Plain
from sale_botorch.likelihoods import Batched, Gaussian
from sale_botorch.models import LogDensityGP, OutputGP
from tests.surrogates import BOUNDS, banana, fit, make, points

BO, UR = Policy(FixedAllocation(1)), Policy(FixedAllocation(0))


@pytest.fixture(autouse=True)
def _seeded_starts():
    """BoTorch draws its starting points from torch's global generator."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.fixture(scope="module")
def known():
    X = points(40)
    return fit(LogDensityGP(X, banana(X), BOUNDS))


def optimum(acquisition, q, bounds=BOUNDS, **options):
    return optimize_acqf(acquisition, bounds, q=q, num_restarts=1, raw_samples=16, **options)[0]


def gaussian(sides, width):
    """A model of a correlated Gaussian in a box, and a function that whitens points."""
    sides = torch.tensor(sides).double()
    bounds, centre = torch.stack([0 * sides, sides]), 0.4 * sides
    factor = torch.tensor([[1, 0], [0.9, 0.19**0.5]]).double() * (width * sides).unsqueeze(-1)
    near = centre + 1.5 * torch.randn(20, 2).double() @ factor.T
    X = torch.cat([near, points(6, bounds=bounds)])

    def whiten(X):
        return (X - centre) @ factor.inverse().T

    return fit(LogDensityGP(X, -whiten(X).square().sum(-1) / 2, bounds)), bounds, whiten


def test_under_bo_the_order_is_that_of_the_log_density(known):
    X = points(300, seed=1)
    X = X[banana(X)[:, 0] > 38.5]
    values = SALEAcquisition(known, BOUNDS, policy=BO)(X.unsqueeze(-2))
    assert torch.stack([values, banana(X)[:, 0]]).corrcoef()[0, 1] > 0.9


def test_under_ur_the_value_is_the_log_share_of_variance_that_a_call_removes():
    model = make("stock_raw")
    acquisition = SALEAcquisition(model, BOUNDS, policy=Policy(UR.allocation, calibration=Plain()))
    X = torch.tensor([[[0.2, 12.3]], [[-0.6, 11.9]]]).double()
    values, sample = acquisition(X), torch.lerp(*BOUNDS, acquisition._sample)
    before = model.posterior(sample).variance.sum()
    for x, value in zip(X, values, strict=True):
        told = model.condition_on_observations(x, banana(x))
        share = 1 - told.posterior(sample).variance.sum() / before
        assert value.item() == pytest.approx(share.log().item(), abs=0.01)


@pytest.mark.parametrize("kind", ["default", "stock"])
def test_a_batch_is_worth_its_points_each_with_the_earlier_ones_pending(kind):
    acquisition = SALEAcquisition(make(kind), BOUNDS, policy=Policy(FixedAllocation(0.5)))
    X, parts = points(6, seed=2), []
    joint = acquisition(X)
    for j in range(len(X)):
        acquisition.set_X_pending(X[:j])
        parts.append(acquisition(X[j : j + 1]))
    torch.testing.assert_close(sum(parts), joint, atol=1e-4, rtol=0)
    assert acquisition(X[:1]) < min(parts) - 100


@pytest.mark.parametrize("policy", [BO, UR, Config.paper().policy])
def test_the_gradient_is_the_values(policy):
    X = points(4, seed=3).view(2, 2, 2).requires_grad_()
    assert torch.autograd.gradcheck(SALEAcquisition(make("stock"), BOUNDS, policy=policy), X)


@pytest.mark.parametrize(
    ("sides", "width"), [([1, 1], 1e-4), ([1e-3, 1e3], 0.03), ([1e7, 1e8], 0.01), ([1e-9, 1], 0.01)]
)
def test_one_start_finds_a_narrow_posterior_in_any_units(sides, width):
    model, bounds, whiten = gaussian(sides, width)
    acquisition = SALEAcquisition(model, bounds)
    rule = {"inequality_constraints": [(torch.tensor([0, 1]), 1 / bounds[1], 0.1)]}
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", RuntimeWarning)
        for options in {}, {"sequential": True}, rule | {"options": {"n_burnin": 10}}:
            Z = whiten(optimum(acquisition, 3, bounds, **options))
            assert Z.norm(dim=-1).max() < 7 and torch.pdist(Z).min() > 0.01
    assert not [str(warning.message) for warning in said if warning.category is RuntimeWarning]


@pytest.mark.parametrize("width", [0.03, 1e-3])
def test_a_fixed_feature_takes_the_others_along_the_correlation(width):
    model, bounds, whiten = gaussian([1, 1], width)
    for policy in BO, UR:
        acquisition = SALEAcquisition(model, bounds, policy=policy)
        X = optimum(acquisition, 1, bounds, fixed_features={0: 0.4 + 6 * width})
        assert whiten(X)[0, 1].abs() < 1


@pytest.mark.parametrize("policy", [BO, UR])
def test_narrower_bounds_get_distinct_points_from_their_best_part(known, policy):
    narrow = torch.tensor([[2.0, 10.0], [3.0, 11.5]]).double()
    X = optimum(SALEAcquisition(known, BOUNDS, policy=policy), 3, narrow)
    assert torch.pdist(X).min() > 0.01
    # UR spreads its batch, and rounding decides where the last of three nearly equal lessons lies.
    low = banana(X).min() if policy is BO else banana(X).median()
    assert low > banana(points(1000, bounds=narrow)).quantile(0.8)


def test_a_menu_gives_points_of_the_posterior_and_none_twice(known):
    menu = torch.cat([points(40), points(200, seed=1)])
    acquisition = SALEAcquisition(known, BOUNDS, policy=Policy(FixedAllocation(0.5)))
    X = optimize_acqf_discrete(acquisition, 8, menu, unique=False)[0]
    assert banana(X).min() > 25 and torch.cdist(X, menu[:40]).min() > 1e-3 < torch.pdist(X).min()


def test_a_branch_without_a_worth_still_gets_its_points(known):
    policy = Policy(FixedAllocation(1), ConfidenceBoundSearch(starts=2))
    X = optimum(SALEAcquisition(known, BOUNDS, policy=policy), 1)
    assert banana(X).item() > 39.95


def test_it_follows_a_refit_and_survives_a_state_dict_or_a_copy():
    model, X = make("stock"), points(6, seed=1).view(3, 2, 2)
    acquisition = SALEAcquisition(model, BOUNDS)
    saved = {name: value.clone() for name, value in acquisition.state_dict().items()}
    before = acquisition(X)
    other = SALEAcquisition(make("stock"), BOUNDS)
    other.load_state_dict(saved)
    for twin in other, pickle.loads(pickle.dumps(acquisition)), copy.deepcopy(acquisition):
        torch.testing.assert_close(twin(X), before)
    fit(model)
    assert not torch.allclose(acquisition(X), before, atol=1e-3)


def test_a_plain_loop_recovers_the_evidence():
    X = points(8)
    for _ in range(6):
        model = fit(LogDensityGP(X, banana(X), BOUNDS))
        X = torch.cat([X, optimum(SALEAcquisition(model, BOUNDS), 4)])
    result = Result.from_model(fit(LogDensityGP(X, banana(X), BOUNDS)), BOUNDS)
    grid = torch.cartesian_prod(*(torch.linspace(*ends, 400).double() for ends in BOUNDS.T))
    exact = (banana(grid).exp().mean() * 20).log()
    assert result.log_evidence == pytest.approx(exact.item(), abs=0.05)


TIMES = torch.linspace(0, 1, 10).double()


def decay(X):
    return X[..., 1:] * (-X[..., :1] * TIMES).exp()


def test_a_loop_on_outputs_finds_a_narrow_posterior_and_learns_it():
    truth = torch.tensor([0.7, 12.5]).double()
    gaussian = Gaussian(decay(truth), sd=0.05)
    likelihood = Batched(lambda F, X: gaussian(torch.from_numpy(F)).numpy())
    X = points(6)
    for _ in range(4):
        acquisition = SALEAcquisition(OutputGP(X, decay(X), BOUNDS), BOUNDS, likelihood=likelihood)
        X = torch.cat([X, optimum(acquisition, 2)])
    exact = gaussian(decay(X))
    assert exact[:6].max() < -100 and exact[-2:].min() > gaussian(decay(truth)) - 20
    near = truth + torch.tensor([0.004, 0.02]) * torch.randn(20, 2)
    model = OutputGP(X, decay(X), BOUNDS, log_density=exact)
    assert (gaussian(model.predict(near)[0]) - gaussian(decay(near))).abs().max() < 0.2
    probes = (truth + torch.tensor([[[0.03, 0.1]], [[-0.05, 0.0]]])).requires_grad_()
    assert torch.autograd.gradcheck(acquisition, probes, eps=1e-4, atol=0.1, rtol=0.01)


def test_a_likelihood_goes_with_a_model_of_outputs_and_no_other(known):
    with pytest.raises(UnsupportedError, match="OutputGP needs likelihood="):
        SALEAcquisition(OutputGP(points(6), decay(points(6)), BOUNDS), BOUNDS)
    with pytest.raises(UnsupportedError, match="This is a LogDensityGP"):
        SALEAcquisition(known, BOUNDS, objective=Gaussian([0.0], sd=1.0))
