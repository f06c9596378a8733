"""Whole runs on simulators that are hard for an emulator."""

import numpy as np
import pytest

import sale_botorch as sale
from sale_botorch.likelihoods import Gaussian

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
