import math
import pickle
from copy import deepcopy

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

import sale_botorch as sale

# The 99.9% point of the Kolmogorov-Smirnov distance at 4,000 draws, plus a little for the fit.
KS_LIMIT = 0.04


def test_density_evidence_and_mode_match_a_gaussian(gaussian, gaussian_law):
    X = gaussian_law.rvs(50, random_state=0)
    np.testing.assert_allclose(gaussian.log_prob(X), gaussian_law.logpdf(X), atol=0.05)
    np.testing.assert_allclose(gaussian.mode, gaussian_law.mean, atol=0.05)
    assert gaussian.log_evidence == pytest.approx(3.0, abs=0.03)
    assert 0 < gaussian.log_evidence_sd < 0.1


@pytest.mark.parametrize("law", ["plugin", "expected"])
def test_draws_follow_the_posterior(gaussian, gaussian_law, law):
    draws = gaussian.sample(4000, law=law, seed=0)
    assert draws.shape == (4000, 2) and draws.dtype == torch.float64
    centred = draws.numpy() - gaussian_law.mean
    radii = (centred @ np.linalg.inv(gaussian_law.cov) * centred).sum(-1)
    assert stats.kstest(radii, stats.chi2(2).cdf).statistic < KS_LIMIT


def test_warped_parameters_come_back_in_user_coordinates(conjugate, conjugate_log_evidence):
    rate, shift = stats.gamma(8, scale=1 / 3), stats.norm(0.8, math.sqrt(0.8))
    draws = conjugate.sample(4000, seed=0).numpy()
    assert stats.kstest(draws[:, 0], rate.cdf).statistic < KS_LIMIT
    assert stats.kstest(draws[:, 1], shift.cdf).statistic < KS_LIMIT
    exact = rate.logpdf(draws[:50, 0]) + shift.logpdf(draws[:50, 1])
    np.testing.assert_allclose(conjugate.log_prob(draws[:50]), exact, atol=0.05)
    assert conjugate.log_evidence == pytest.approx(conjugate_log_evidence, abs=0.03)
    # Without the Jacobian the mode would be that of log(rate), at 8 / 3.
    np.testing.assert_allclose(conjugate.mode, [7 / 3, 0.8], atol=0.05)


def test_log_prob_outside_the_bounds(gaussian, conjugate):
    values = gaussian.log_prob([[5.1, -20], [math.inf, -20], [1, -20], [math.nan, -20]])
    assert values[:2].isneginf().all() and values[2].isfinite() and values[3].isnan()
    assert conjugate.log_prob([[-1, 0], [0, 0], [1, 1e300]]).isneginf().all()
    assert gaussian.log_prob(np.empty((0, 2))).shape == (0,)


def test_log_prob_reads_every_form_of_points(gaussian):
    X = torch.tensor([[1.0, -20.0], [0.5, -22.0]])
    reordered = pd.DataFrame({"cost <$>": X[:, 1], "my rate": X[:, 0]})
    for form in (X.tolist(), X.numpy(), reordered):
        assert torch.equal(gaussian.log_prob(form), gaussian.log_prob(X))


def test_draws_are_fresh_yet_follow_from_the_seed(gaussian):
    first, second = deepcopy(gaussian), pickle.loads(pickle.dumps(gaussian))
    state = torch.get_rng_state()
    draws = [first.sample(20), first.sample(20)]
    assert not torch.equal(*draws)
    second.summary()
    second.to_dataframe(5000)
    second.sample(20, seed=1)
    assert torch.equal(torch.cat(draws), torch.cat([second.sample(20), second.sample(20)]))
    assert torch.equal(state, torch.get_rng_state())


def test_a_seed_or_a_generator_fixes_the_draws(gaussian):
    assert torch.equal(gaussian.sample(9, seed=1), gaussian.sample(9, seed=np.int64(1)))
    assert not torch.equal(gaussian.sample(9, seed=1), gaussian.sample(9, seed=2))
    draws = [gaussian.sample(9, generator=torch.Generator().manual_seed(1)) for _ in range(2)]
    assert torch.equal(*draws)
    assert gaussian.sample(0).shape == (0, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": -1}, "n=-1"),
        ({"n": 2.5}, "n=2.5"),
        ({"n": 5, "law": "mean"}, "law='mean'"),
        ({"n": 5, "seed": "a"}, "seed='a'"),
        ({"n": 5, "seed": 0, "generator": torch.Generator()}, "only one"),
        ({"n": 5, "generator": np.random.default_rng(0)}, "torch.Generator"),
    ],
)
def test_bad_arguments_of_sample_are_named(gaussian, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gaussian.sample(**arguments)


def test_record_and_model(gaussian, gaussian_target):
    assert gaussian.Y.shape == (len(gaussian.X), 1) and len(gaussian.history) == len(gaussian.X)
    np.testing.assert_allclose(gaussian.Y[:, 0], gaussian_target(gaussian.X.numpy()))
    X = gaussian.sample(10, seed=0)
    mean = gaussian.model.posterior(X).mean.detach()
    np.testing.assert_allclose(mean[:, 0], gaussian_target(X.numpy()), atol=0.05)


@pytest.mark.parametrize("kind", ["stock", "stock in training mode", "ours"])
def test_from_model(kind):
    bounds = torch.tensor([[6.0], [14.0]], dtype=torch.float64)
    X = torch.linspace(6, 14, 15, dtype=torch.float64).unsqueeze(-1)
    Y = 2 - 0.5 * (X - 10) ** 2
    if kind == "ours":
        model = sale.models.LogDensityGP(X, Y, bounds)
    else:
        model = SingleTaskGP(X, Y, input_transform=Normalize(1, bounds=bounds))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    model.train(kind == "stock in training mode")
    result = sale.Result.from_model(model, {"mass": (6, 14)})
    assert result.names == ("mass",) and result.model is model and result.stop_reason == "model"
    torch.testing.assert_close(result.X, X)
    torch.testing.assert_close(result.Y, Y)
    assert result.log_evidence == pytest.approx(2 + 0.5 * math.log(2 * math.pi), abs=0.05)
    assert float(result.mode) == pytest.approx(10, abs=0.05)
    assert "mass" in result.summary()


def test_from_model_refuses_what_it_cannot_read():
    with pytest.raises(UnsupportedError, match="SingleTaskGP"):
        sale.Result.from_model(GenericDeterministicModel(lambda X: X), {"x": (0, 1)})
