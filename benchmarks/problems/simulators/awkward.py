"""Simulators with synthetic data, each made to show one difficulty."""

from functools import partial

import numpy as np
from scipy import stats
from scipy.linalg import cholesky, solve_triangular
from scipy.special import expit, gammaln, xlogy

from benchmarks.problems import analytic
from benchmarks.problems.base import Problem
from benchmarks.problems.simulators.base import BuiltIn, SimulatorProblem, composed
from benchmarks.problems.tempering import tempered_reference
from benchmarks.problems.terms import (
    chain_response,
    columns,
    deviance_residuals,
    log_box,
    normal_sum,
)

POPULATION, REPORTS, DAYS_A_REPORT, LOCKDOWN_DAY, LOCKDOWN_DAYS = 200_000, 50, 3, 50, 3
# Radians per unit of a parameter: hundreds of turns across the posterior.
PHASE_RATE = 200


def _reported_cases(X: np.ndarray) -> np.ndarray:
    """An SIR epidemic with a lockdown, by Runge-Kutta steps of a day on log S and log I."""
    r0, days, log_seed, lockdown, reported = X.T
    state = np.array([np.zeros(len(X)), log_seed - np.log(POPULATION)])

    def slope(z: np.ndarray, t: float) -> np.ndarray:
        contact = r0 / days * (1 - lockdown * expit((t - LOCKDOWN_DAY) / LOCKDOWN_DAYS))
        susceptible, infectious = contact * np.exp(z)
        return np.array([-infectious, susceptible - 1 / days])

    cases = np.zeros((REPORTS, len(X)))
    for day in range(REPORTS * DAYS_A_REPORT):
        k1 = slope(state, day)
        k2 = slope(state + k1 / 2, day + 0.5)
        k3 = slope(state + k2 / 2, day + 0.5)
        change = (k1 + 2 * (k2 + k3) + slope(state + k3, day + 1)) / 6
        cases[day // DAYS_A_REPORT] -= np.exp(state[0]) * np.expm1(change[0])
        state = state + change
    return (POPULATION * reported * cases).T


def epidemic() -> SimulatorProblem:
    """Poisson counts from 0 to thousands, whose means span dozens of decades over the box."""
    truth = np.array([[2.2, 5, np.log(2), 0.35, 0.3]])
    counts = np.random.default_rng(0).poisson(_reported_cases(truth)[0])

    def batched(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        return (xlogy(counts, F) - F - gammaln(counts + 1)).sum(axis=1)

    box = {
        "r0": (1.2, 4),
        "infectious_days": (2.5, 10),
        **log_box(first_cases=(0.1, 100)),
        "lockdown": (0, 0.8),
        "reported": (0.05, 1),
    }
    return SimulatorProblem(
        "epidemic",
        Problem("epidemic", box, composed(_reported_cases, batched, 5), tempered_reference),
        _reported_cases,
        batched,
        residuals=lambda F, _: deviance_residuals(counts, F),
        built_in=BuiltIn(lambda likelihoods: likelihoods.Poisson(counts)),
    )


def ridge() -> SimulatorProblem:
    """A saturating curve seen only early: level times rate is known, up to the level's bound."""
    times = np.linspace(0.25, 5, 20)

    def outputs(X: np.ndarray) -> np.ndarray:
        level, rate, baseline = columns(X)
        return baseline - level * np.expm1(-rate * times)

    observed = np.random.default_rng(0).normal(outputs(np.array([[30, 0.07, 1]]))[0], 0.4)

    def batched(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        return normal_sum(observed, F, X[:, 3:])

    box = {"level": (1, 50), "rate": (0.01, 1), "baseline": (-5, 5), "sigma": (0.05, 2)}
    reference = partial(tempered_reference, sweeps=1000)
    return SimulatorProblem(
        "ridge",
        Problem("ridge", box, composed(outputs, batched, 3), reference),
        outputs,
        batched,
        residuals=lambda F, X: (F - observed) / X[:, 3:],
        nuisance=("sigma",),
        built_in=BuiltIn(lambda likelihoods: likelihoods.Gaussian(observed, sd="sigma")),
    )


def two_modes() -> SimulatorProblem:
    """A drug's concentration after a dose. Swapping absorption and elimination fits as well.

    The swap changes the volume, so only the volume's prior weighs the two modes.
    """
    times, dose, sd, volume_prior = np.geomspace(0.25, 16, 24), 100, 0.08, (np.log(12), 0.8)

    def outputs(X: np.ndarray) -> np.ndarray:
        absorption, elimination, volume = columns(np.exp(X))
        return dose * absorption / volume * chain_response(absorption, elimination, times)

    truth = np.log([[1.2, 0.25, 20]])
    observed = np.random.default_rng(0).lognormal(np.log(outputs(truth)[0]), sd)

    def residuals(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            errors = np.log(F / observed) / sd
        return np.hstack([errors, (X[:, 2:] - volume_prior[0]) / volume_prior[1]])

    def batched(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        return normal_sum(residuals(F, X), 0, 1) - np.log([*sd * observed, volume_prior[1]]).sum()

    box = log_box(absorption=(0.05, 5), elimination=(0.05, 5), volume=(1, 100))
    return SimulatorProblem(
        "two_modes",
        Problem("two_modes", box, composed(outputs, batched, 3), tempered_reference),
        outputs,
        batched,
        residuals,
        built_in=BuiltIn(
            lambda likelihoods: likelihoods.LogNormal(observed, sd=sd),
            prior={"log_volume": stats.norm(*volume_prior)},
        ),
    )


def rough_quartic() -> SimulatorProblem:
    """The 4D Quartic as a sum of eight squares, turned in pairs by phases that change fast."""
    scales = analytic.scales(4)
    factor = cholesky(analytic.banded_covariance(scales, 0.5), lower=True)
    waves = PHASE_RATE * np.random.default_rng(0).standard_normal((4, 4))

    def outputs(X: np.ndarray) -> np.ndarray:
        core = solve_triangular(factor, X.T, lower=True).T
        tails = np.sqrt(2 * analytic.TAIL_WEIGHT) * analytic.tail_excess(X)
        turned = (core + 1j * tails) * np.exp(1j * X @ waves)
        return np.hstack([turned.real, turned.imag])

    return SimulatorProblem(
        "rough_quartic",
        analytic.quartic(4),
        outputs,
        batched=lambda F, _: -0.5 * (F**2).sum(axis=1),
        residuals=lambda F, _: F,
        built_in=BuiltIn(lambda likelihoods: likelihoods.Gaussian(np.zeros(8), sd=1.0)),
    )
