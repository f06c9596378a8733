"""Three simulators with real data: Planck's spectra, lynx and hare pelts, and bus engines."""

from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.linalg import cholesky, solve_triangular
from scipy.special import expit, log_expit

from benchmarks.problems import bus as rust
from benchmarks.problems import posteriordb
from benchmarks.problems.base import Problem
from benchmarks.problems.bus_data import read_bus_data
from benchmarks.problems.mcmc import mcmc_reference
from benchmarks.problems.simulators import planck_data
from benchmarks.problems.simulators.base import BuiltIn, SimulatorProblem, composed
from benchmarks.problems.terms import columns, deviance_residuals, normal_sum, predator_prey

PLANCK_BOX = {
    "ombh2": (0.02, 0.025),
    "omch2": (0.09, 0.15),
    "H0": (55, 80),
    "logA": (2.7, 3.4),
    "ns": (0.9, 1.05),
    "tau": (0.01, 0.15),
    "A": (0.98, 1.02),
}
# The stand-in's log density may differ from CAMB's by this sd, on calls that it has not seen.
# That moves the posterior by a TV of about 0.4 times as much.
MAX_STAND_IN_ERROR = 0.05


def stand_in_error(problem: SimulatorProblem, data_dir: str | Path | None) -> float:
    """The sd of the stand-in's error in the log density, over CAMB calls that it has not seen."""
    calls = planck_data.reference_calls(planck_data.BandPowers.read(data_dir))
    X, F = (part[planck_data.FIT_CALLS :] for part in calls)
    whole = np.column_stack([X, np.ones(len(X))])
    return float(np.std(problem.batched(problem.outputs(X), whole) - problem.batched(F, whole)))


def planck(data_dir: str | Path | None) -> SimulatorProblem:
    """Six cosmological parameters through CAMB, and a calibration that costs no call.

    `simulate` is CAMB. The reference and the scores use a cubic that holds near the posterior.
    """
    data = planck_data.BandPowers.read(data_dir)
    X, F = planck_data.reference_calls(data)
    outputs = planck_data.cubic_through(X[: planck_data.FIT_CALLS], F[: planck_data.FIT_CALLS])
    factor = cholesky(data.covariance, lower=True)
    prior_mean, prior_sd = np.transpose([planck_data.TAU_PRIOR, planck_data.CALIBRATION_PRIOR])
    log_scale = np.log(factor.diagonal()).sum() + np.log(prior_sd).sum()

    def residuals(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        errors = F / X[:, 6:] ** 2 - data.observed
        white = solve_triangular(factor, errors.T, lower=True, check_finite=False).T
        return np.hstack([white, (X[:, 5:] - prior_mean) / prior_sd])

    def batched(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        return normal_sum(residuals(F, X), 0, 1) - log_scale

    reference = partial(mcmc_reference, start=np.append(planck_data.CENTRE, 1), sweeps=400)
    problem = SimulatorProblem(
        "planck",
        Problem("planck", PLANCK_BOX, composed(outputs, batched, 6), reference),
        outputs,
        batched,
        residuals,
        nuisance=("A",),
        # No built-in scales its outputs by a parameter, so there A goes through the simulator.
        built_in=BuiltIn(
            lambda likelihoods: likelihoods.Gaussian(data.observed, cov=data.covariance),
            prior={
                "tau": stats.norm(*planck_data.TAU_PRIOR),
                "A": stats.norm(*planck_data.CALIBRATION_PRIOR),
            },
            arrange=lambda powers, x: powers / x[6] ** 2,
            simulated=("A",),
        ),
        costly=data.camb,
    )
    if (error := stand_in_error(problem, data_dir)) > MAX_STAND_IN_ERROR:
        raise ValueError(f"The cubic misses CAMB by {error:.2f} nats. Check the data files.")
    return problem


def lynx_hare(data_dir: str | Path | None) -> SimulatorProblem:
    """The populations themselves: 21 years of hares, then 21 of lynxes."""
    data, _ = posteriordb.read(data_dir, "lynx_hare")
    scalar, times = posteriordb.lynx_hare(data_dir), np.append(0, data["ts"])
    hares, lynxes = pelts = np.vstack([data["y_init"], data["y"]]).T
    log_pelts = np.log(pelts).ravel()
    rate_mean, rate_sd = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])

    def outputs(X: np.ndarray) -> np.ndarray:
        path = predator_prey(np.exp(X[:, :4]), X[:, 4:], times, posteriordb.LYNX_HARE_STEP)
        return np.exp(path).reshape(len(X), -1)

    def residuals(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", divide="ignore"):
            errors = (np.log(F) - log_pelts) / np.repeat(np.exp(X[:, 6:]), len(times), axis=1)
        rates = (np.exp(X[:, :4]) - rate_mean) / rate_sd
        return np.hstack([errors, rates, X[:, 4:6] - np.log(10), X[:, 6:] + 1])

    def batched(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        log_scales = len(times) * X[:, 6:].sum(axis=1) + np.log(rate_sd).sum()
        jacobians = X[:, :4].sum(axis=1) - log_pelts.sum()
        return normal_sum(residuals(F, X), 0, 1) - log_scales + jacobians

    built_in = BuiltIn(
        lambda likelihoods: (
            likelihoods.LogNormal(hares, sd="sigma_hares", output="hares")
            + likelihoods.LogNormal(lynxes, sd="sigma_lynxes", output="lynxes")
        ),
        prior={
            **dict(zip("abge", map(stats.norm, rate_mean, rate_sd), strict=True)),
            **dict.fromkeys(["hares", "lynxes"], stats.lognorm(1, scale=10)),
            **dict.fromkeys(["sigma_hares", "sigma_lynxes"], stats.lognorm(1, scale=np.exp(-1))),
        },
        natural=scalar.names,
        arrange=lambda both, _: dict(zip(["hares", "lynxes"], np.split(both, 2), strict=True)),
    )
    return SimulatorProblem(
        "lynx_hare", scalar, outputs, batched, residuals, scalar.names[6:], built_in=built_in
    )


def bus(data_dir: str | Path | None) -> SimulatorProblem:
    """The log odds of replacement at each mileage that a bus was seen at.

    The law of the monthly mileage needs no Bellman equation, so it is part of the likelihood.
    """
    data = read_bus_data(data_dir)
    replaced, kept, advanced = rust.tallies(data)
    seen = np.flatnonzero(replaced + kept)
    replaced, kept = replaced[seen], kept[seen]

    def outputs(X: np.ndarray) -> np.ndarray:
        return np.array([rust.replacement_log_odds(x)[seen] for x in X])

    def steps(X: np.ndarray) -> np.ndarray:
        return rust.increment_probabilities(*columns(np.exp(X[:, 4:])))

    def batched(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        choices = log_expit(-F) @ (kept + replaced) + F @ replaced
        return choices + np.log(steps(X)) @ advanced + normal_sum(X, rust.PRIOR_MEAN, rust.PRIOR_SD)

    def residuals(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        return np.hstack(
            [
                deviance_residuals(replaced, (kept + replaced) * expit(F)),
                deviance_residuals(kept, (kept + replaced) * expit(-F)),
                deviance_residuals(advanced, advanced.sum() * steps(X)),
                (X - rust.PRIOR_MEAN) / rust.PRIOR_SD,
            ]
        )

    scalar = rust.bus_problem(data)
    # The expected counts of the steps have a fixed sum, so Poisson terms make their multinomial.
    built_in = BuiltIn(
        lambda likelihoods: (
            likelihoods.Binomial(replaced, kept + replaced, log_odds=True, output="log_odds")
            + likelihoods.Poisson(advanced, output="steps")
        ),
        prior=dict(zip(scalar.names, map(stats.norm, rust.PRIOR_MEAN, rust.PRIOR_SD), strict=True)),
        arrange=lambda odds, x: {"log_odds": odds, "steps": advanced.sum() * steps(x[None])[0]},
    )
    return SimulatorProblem("bus", scalar, outputs, batched, residuals, built_in=built_in)
