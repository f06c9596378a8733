"""Whole runs on simulators that are hard for an emulator."""

import numpy as np
import pytest
import torch

import sale_botorch as sale
from benchmarks.simulators.switches import BOX, Switch
from sale_botorch._runtime import seeded
from sale_botorch.likelihoods import Gaussian
from sale_botorch.loop import ErrorStopping

TIMES = np.linspace(0, 1, 12)


def test_both_modes_of_a_squared_parameter_get_their_mass():
    def simulate(x):
        return x[0] ** 2 * TIMES + np.exp(-x[1] * TIMES)

    model = sale.Simulator(simulate, Gaussian(simulate([1.2, 2]), sd=0.01))
    result = sale.infer(model, {"a": (-1.5, 3), "b": (0.5, 4)}, seed=0, progress=False)
    assert result.converged and len(result.X) < 60
    assert (result.sample(4000)[:, 0] < 0).double().mean() == pytest.approx(0.5, abs=0.06)


def test_the_scalar_gp_takes_over_where_the_outputs_are_rough():
    def simulate(x):
        angle = 300 * x[0] + 470 * x[1]
        return np.hypot(*x) * np.array([np.cos(angle), np.sin(angle)])

    model = sale.Simulator(simulate, Gaussian([0, 0], sd=1.0))
    result = sale.infer(model, {"a": (-6, 5), "b": (-5, 7)}, budget=45, seed=0, progress=False)
    assert isinstance(result.model, sale.models.LogDensityGP)
    assert result.sample(4000).std(0).tolist() == pytest.approx([1, 1], abs=0.1)


def test_the_tails_of_a_thin_ridge_are_not_taken_for_other_modes():
    currents = np.geomspace(1e-4, 0.1, 24)

    def voltages(x):
        return 0.026 * x[1] * (np.log(currents) - x[0]) + x[2] * currents

    model = sale.Simulator(voltages, Gaussian(voltages([-19, 1.85, 0.7]), sd=0.004))
    result = sale.infer(model, [(-23, -16), (1, 2.5), (0.1, 5)], budget=45, seed=0, progress=False)
    assert result.stop_reason == "tolerance" and result.converged


@pytest.mark.parametrize("seed", [2, 8])
def test_a_mode_just_past_a_jump_in_the_outputs_is_found(seed):
    problem = Switch("jump", seed)
    result = sale.infer(problem.simulator, BOX, budget=100, seed=seed, progress=False)
    assert (result.sample(2000)[:, 0] > problem.threshold).double().mean() > 0.5
    assert problem.tv(result) < 0.15


def test_smooth_outputs_pay_few_calls_for_the_look_past_the_posterior():
    model, options = Switch("smooth", 0).simulator, {"seed": 0, "progress": False}
    blind = sale.Config(stopping=ErrorStopping(reach=0))
    looked, spared = (sale.infer(model, BOX, config=c, **options) for c in (sale.Config(), blind))
    assert looked.converged and 0 < len(looked.X) - len(spared.X) <= 5


def test_rough_outputs_over_a_cliff_survive_a_second_contest():
    X = 5 * torch.rand(80, 2, generator=seeded(0), dtype=torch.float64) - 2.5
    angle = 300 * X[:, 0] + 470 * X[:, 1]
    radius = (X.square().sum(-1) + 12 * (X[:, 0] > 0.5)).sqrt()
    outputs = radius[:, None] * torch.stack([angle.cos(), angle.sin()], -1)
    run = sale.SALE([(-4, 4), (-4, 4)], likelihood=Gaussian([0, 0], sd=1.0), seed=0)
    for rows in torch.arange(80).split([62, 18]):
        run.tell(X[rows], outputs=outputs[rows])
        run.ask()
    assert (run.result().sample(2000)[:, 0] > 0.7).double().mean() < 0.03
