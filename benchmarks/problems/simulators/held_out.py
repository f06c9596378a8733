"""Two simulators with synthetic data that are kept out of all tuning."""

import numpy as np
from scipy import stats

from benchmarks.problems.base import Problem
from benchmarks.problems.simulators.base import BuiltIn, SimulatorProblem, composed
from benchmarks.problems.tempering import tempered_reference
from benchmarks.problems.terms import columns, log_box, normal_sum

# From Danby's start, Newton's method solves Kepler's equation to rounding for e up to 0.8.
KEPLER_STEPS = 6
DEGREES_OF_FREEDOM = 4


def orbit() -> SimulatorProblem:
    """A star's radial velocity under one eccentric planet, on 40 nights over three orbits."""
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(-60, 60, 40))

    def outputs(X: np.ndarray) -> np.ndarray:
        period, amplitude, e, periastron, longitude, offset = columns(X)
        mean = 2 * np.pi * times / period + longitude - periastron
        eccentric = mean + 0.85 * e * np.sign(np.sin(mean))
        for _ in range(KEPLER_STEPS):
            eccentric -= (eccentric - e * np.sin(eccentric) - mean) / (1 - e * np.cos(eccentric))
        true = np.arctan2(np.sqrt(1 - e**2) * np.sin(eccentric), np.cos(eccentric) - e)
        return offset + amplitude * (np.cos(true + periastron) + e * np.cos(periastron))

    observed = rng.normal(outputs(np.array([[41, 25, 0.35, 2.4, 3.6, -4]]))[0], 4)

    def batched(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        return normal_sum(observed, F, X[:, 6:])

    box = {
        "period": (30, 55),
        "amplitude": (1, 60),
        "eccentricity": (0, 0.8),
        "periastron": (0, 2 * np.pi),
        "longitude": (0, 2 * np.pi),
        "offset": (-30, 30),
        "jitter": (1, 20),
    }
    return SimulatorProblem(
        "orbit",
        Problem("orbit", box, composed(outputs, batched, 6), tempered_reference, held_out=True),
        outputs,
        batched,
        residuals=lambda F, X: (F - observed) / X[:, 6:],
        nuisance=("jitter",),
        built_in=BuiltIn(lambda likelihoods: likelihoods.Gaussian(observed, sd="jitter")),
    )


def impedance() -> SimulatorProblem:
    """A battery's impedance at 36 frequencies, by a Randles circuit, with heavy-tailed errors."""
    s = 2j * np.pi * np.geomspace(0.01, 1e4, 36)

    def outputs(X: np.ndarray) -> np.ndarray:
        series, transfer, capacity, warburg, inductance = columns(np.exp(X[:, :5]))
        branch = transfer + warburg / np.sqrt(s)
        milliohms = 1e3 * (series + inductance * s + 1 / (1 / branch + capacity * s ** X[:, 5:]))
        return np.hstack([milliohms.real, milliohms.imag])

    truth = np.append(np.log([0.02, 0.035, 0.8, 0.006, 1e-7]), 0.8)
    errors = np.random.default_rng(0).standard_t(DEGREES_OF_FREEDOM, 2 * len(s))
    observed = outputs(truth[None])[0] + 0.8 * errors

    def batched(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        return stats.t.logpdf(observed, DEGREES_OF_FREEDOM, F, X[:, 6:]).sum(axis=1)

    def residuals(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        z = (F - observed) / X[:, 6:]
        return np.sign(z) * np.sqrt((DEGREES_OF_FREEDOM + 1) * np.log1p(z**2 / DEGREES_OF_FREEDOM))

    box = log_box(
        series=(0.002, 0.2),
        transfer=(0.002, 0.2),
        capacity=(0.05, 20),
        warburg=(5e-4, 0.05),
        inductance=(1e-8, 1e-6),
    ) | {"exponent": (0.5, 1), "sigma": (0.1, 5)}
    return SimulatorProblem(
        "impedance",
        Problem("impedance", box, composed(outputs, batched, 6), tempered_reference, held_out=True),
        outputs,
        batched,
        residuals,
        nuisance=("sigma",),
        built_in=BuiltIn(
            lambda likelihoods: likelihoods.StudentT(observed, sd="sigma", df=DEGREES_OF_FREEDOM)
        ),
    )
