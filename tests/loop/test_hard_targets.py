"""Whole runs on targets whose evidence is known, and which trip a plain GP."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import sale_botorch as sale
from tests.surrogates import banana, make

LOG_2PI = math.log(2 * math.pi)


def run(function, bounds, **options):
    return sale.infer(function, bounds, **{"seed": 0, "progress": False, "budget": 80} | options)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_mode_that_fits_exactly_does_not_hide_another(seed):
    def function(x):
        return np.logaddexp(-0.5 * ((x[0] - 1) / 0.2) ** 2, -0.5 * ((x[0] + 1) / 0.4) ** 2)

    result = run(function, {"x": (-4, 4)}, seed=seed)
    assert result.log_evidence == pytest.approx(math.log(0.6) + LOG_2PI / 2, abs=0.05)
    assert (result.sample(4000) > 0.3).double().mean() == pytest.approx(1 / 3, abs=0.04)


def test_a_finite_penalty_gets_no_mass():
    result = run(lambda x: -x @ x / 2 if x.sum() < 0.5 else -1e10, {"a": (-5, 5), "b": (-5, 5)})
    exact = LOG_2PI + stats.norm.logcdf(0.5 / math.sqrt(2))
    assert result.log_evidence == pytest.approx(exact, abs=0.07)
    assert (result.sample(4000).sum(-1) > 0.5).double().mean() < 0.04


@pytest.mark.parametrize("seed", range(3))
def test_a_wide_box_gets_no_invented_mass(seed):
    def function(x):
        return -(x[0] ** 2) / 2 - (x[1] - 0.2 * x[0] ** 2) ** 2 / 2

    result = run(function, {"a": (-300, 500), "b": (-400, 200)}, seed=seed, budget=100)
    assert np.quantile(function(result.sample(4000).numpy().T), 0.005) > -12
    assert result.log_evidence == pytest.approx(LOG_2PI, abs=0.1)


def test_a_flat_density_and_a_mode_in_a_corner():
    box = {"a": (0, 2), "b": (0, 3)}
    assert run(lambda x: 1.0, box, budget=20).log_evidence == pytest.approx(
        1 + math.log(6), abs=0.05
    )
    corner = run(lambda x: -20 * x.sum(), box, budget=35, tolerance=0)
    assert corner.log_evidence == pytest.approx(-2 * math.log(20), abs=0.05)
    assert len(corner.X.unique(dim=0)) == 35 and corner.mode.max() < 1e-3


def test_the_papers_config_runs_and_says_when_it_is_starved():
    result = run(lambda x: -x @ x / 2, [(-20, 20)] * 3, config=sale.Config.paper(), budget=22)
    assert (result.converged, result.stop_reason) == (False, "budget")
    assert result.tv_estimate > 0.05


def test_pieces_keep_to_bounds_that_leave_the_best_point_out(generator):
    model, bounds = make("default"), torch.tensor([[1.5, 10.0], [3.0, 11.0]]).double()
    X = sale.generation.SALESampling(model, bounds, generator=generator)(num_samples=5)
    annealed = sale.generation.AnnealedObjectiveSampling(model, bounds, generator=generator)()
    result = sale.Result.from_model(model, bounds)
    X = torch.cat([X, annealed, result.sample(500), result.mode.unsqueeze(0)])
    assert ((bounds[0] <= X) & (bounds[1] >= X)).all() and banana(X).max() < 36


def test_an_unknown_noise_scale_is_learned_in_few_calls():
    def function(x):
        return -12 * np.log(x[2]) - (9 + 12 * (x[0] - 1) ** 2 + 30 * x[1] ** 2) / (2 * x[2] ** 2)

    result = run(function, {"a": (-20, 20), "b": (-20, 20), "sigma": (0.1, 10)})
    # With a and b integrated out, 9 / σ² is χ² with 9 degrees of freedom.
    squares = 9 / result.sample(4000, seed=0)[:, 2].square()
    assert result.converged and stats.kstest(squares, stats.chi2(9).cdf).statistic < 0.04


def test_the_neck_of_a_funnel_is_not_cut_off():
    def function(x):
        return -4 * np.log(x[0]) - x[1:] @ x[1:] / (2 * x[0] ** 2) - x[0]

    result = run(function, [(0.01, 6)] + [(-25, 25)] * 4, budget=200)
    scale = result.sample(4000, seed=0)[:, 0]
    assert stats.kstest(scale, stats.expon(0.01).cdf).statistic < 0.08
