"""Models that come with packages on PyPI: PyBaMM's battery and spotpy's river."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

from benchmarks.files import package_file
from benchmarks.problems.base import Problem
from benchmarks.problems.mcmc import mcmc_reference
from benchmarks.problems.ridges import ridge_reference
from benchmarks.problems.simulators import cell
from benchmarks.problems.simulators.base import (
    BatchOutputs,
    Box,
    BuiltIn,
    SimulatorProblem,
    composed,
)
from benchmarks.problems.simulators.compiled import SOURCES, c_array, compile_outputs
from benchmarks.problems.terms import columns, normal_sum

VOLTAGE_SD = 0.005
HYMOD_BOX = {
    "cmax": (1.0, 500.0),
    "bexp": (0.1, 2.0),
    "alpha": (0.1, 0.99),
    "Ks": (0.001, 0.1),
    "Kq": (0.1, 0.99),
}
# Where three runs of differential evolution over the whole box all ended, for each model of errors.
HYMOD_MODE = (195, 0.101, 0.44, 0.046, 0.525, 0.875)
HYMOD_AR1_MODE = (106, 0.213, 0.323, 0.0035, 0.63, 0.8, 0.716, 0.93)
# The first year only fills the stores. A millimetre a day on 1.783 square kilometres is this flow.
WARM_UP, LITRES_PER_SECOND = 366, 1.783e6 / 86_400


def _log_uniform(**ranges: tuple[float, float]) -> tuple[Box, dict]:
    """The box of the log10 of these parameters, and the priors that a user would give for it."""
    box = {f"log10_{name}": tuple(np.log10(ends).tolist()) for name, ends in ranges.items()}
    return box, {name: stats.loguniform(*np.power(10, box[f"log10_{name}"])) for name in ranges}


def battery() -> SimulatorProblem:
    """A cell's discharge. Two exchange currents and a resistance trade off on a curved ridge."""
    diffusivity, factor = (1e-16, 1e-12), (0.03, 30)
    box, prior = _log_uniform(
        Dn=diffusivity, Dp=diffusivity, kn=factor, kp=factor, R=(1e-4, 0.1), sigma=(1e-3, 0.1)
    )
    observed = cell.voltage(cell.TRUE_POINT[None])[0]
    observed += VOLTAGE_SD * np.random.default_rng(1).standard_normal(len(observed))

    def batched(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        return normal_sum(observed, F, 10 ** X[:, 5:])

    return SimulatorProblem(
        "battery",
        Problem("battery", box, composed(cell.voltage, batched, 5), ridge_reference),
        cell.voltage,
        batched,
        residuals=lambda F, X: (F - observed) / 10 ** X[:, 5:],
        nuisance=("log10_sigma",),
        built_in=BuiltIn(
            lambda likelihoods: likelihoods.Gaussian(observed, sd="sigma"), prior, tuple(box)
        ),
    )


def battery_pybamm() -> SimulatorProblem:
    """The same, with every call made by PyBaMM itself."""
    return replace(battery(), name="battery_pybamm", costly=cell.pybamm_voltage)


def _catchment() -> tuple[BatchOutputs, np.ndarray]:
    """HYMOD under five years of weather, and the measured discharge of the last four."""
    path = package_file("spotpy", "hymod_input.csv")
    rain, demand, flow = np.loadtxt(path, delimiter=";", skiprows=1, usecols=(1, 2, 3)).T
    source = (
        f"#define DAYS {len(rain)}\n#define WARM_UP {WARM_UP}\n"
        f"#define LITRES_PER_SECOND {LITRES_PER_SECOND!r}\n"
        f"{c_array('RAIN', rain)}{c_array('DEMAND', demand)}{(SOURCES / 'hymod.c').read_text()}"
    )
    return compile_outputs(source, len(flow) - WARM_UP), flow[WARM_UP:]


def hymod() -> SimulatorProblem:
    """A river's daily discharge, with independent errors of unknown size."""
    outputs, observed = _catchment()
    scale, prior = _log_uniform(sigma=(0.1, 100))

    def batched(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        return normal_sum(observed, F, 10 ** X[:, 5:])

    reference = partial(mcmc_reference, start=HYMOD_MODE, sweeps=500)
    return SimulatorProblem(
        "hymod",
        Problem("hymod", {**HYMOD_BOX, **scale}, composed(outputs, batched, 5), reference),
        outputs,
        batched,
        residuals=lambda F, X: (F - observed) / 10 ** X[:, 5:],
        nuisance=tuple(scale),
        built_in=BuiltIn(
            lambda likelihoods: likelihoods.Gaussian(observed, sd="sigma"), prior, tuple(scale)
        ),
    )


def hymod_ar1() -> SimulatorProblem:
    """The same river, with errors that grow with the flow and persist from day to day."""
    outputs, observed = _catchment()
    errors = {"a": (0.01, 10.0), "b": (0.0, 2.0), "phi": (0.0, 0.99)}

    def whitened(F: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Independent standard residuals, and the log determinant of the covariance's root."""
        a, b, phi = columns(X[:, 5:])
        sd, innovation = a + b * np.abs(F), np.sqrt(1 - phi**2)
        z = (F - observed) / sd
        z[:, 1:] = (z[:, 1:] - phi * z[:, :-1]) / innovation
        return z, np.log(sd).sum(axis=1) + (len(observed) - 1) * np.log(innovation[:, 0])

    def batched(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        z, log_determinant = whitened(F, X)
        return normal_sum(z, 0, 1) - log_determinant

    reference = partial(mcmc_reference, start=HYMOD_AR1_MODE, sweeps=500)
    return SimulatorProblem(
        "hymod_ar1",
        Problem("hymod_ar1", HYMOD_BOX | errors, composed(outputs, batched, 5), reference),
        outputs,
        batched,
        residuals=lambda F, X: whitened(F, X)[0],
        nuisance=tuple(errors),
        built_in=BuiltIn(
            lambda likelihoods: likelihoods.Gaussian(
                observed, sd="a", relative="b", correlation="phi"
            )
        ),
    )
