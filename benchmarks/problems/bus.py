"""The paper's seven-parameter extension of Rust's bus-engine replacement model."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.lapack import dtbtrs
from scipy.special import betainc, expit, gammaln, log_expit

from benchmarks.problems.base import Problem
from benchmarks.problems.bus_data import BusData, read_bus_data
from benchmarks.problems.mcmc import mcmc_reference
from benchmarks.problems.terms import log_box, normal_sum

# The paper's K, J_max and beta, its box, and its normal priors on the logs.
STATES, MAX_INCREMENT, DISCOUNT = 800, 24, 0.9999
BOX = log_box(
    replacement_cost=(2, 50),
    c1=(0.01, 50),
    c2=(0.0025, 20),
    c3=(0.0025, 10),
    mu=(0.2, 15),
    r=(0.5, 120),
    omega=(3e-4, 0.95),
)
PRIOR_MEAN = np.append(np.log([10, 5, 2, 1, 2, 5]), -1)
PRIOR_SD = np.array([1, 1.5, 1.5, 1.5, 1, 1, 2])
# Values reach 1e5, so rounding alone leaves a Bellman residual near 1e-11.
BELLMAN_TOLERANCE = 1e-9
MAX_NEWTON_STEPS = 100


def increment_probabilities(mu: Any, r: Any, omega: Any) -> np.ndarray:
    """The zero-inflated negative binomial on 0 to `MAX_INCREMENT`, its tail in the last entry.

    The parameters are numbers, or `n x 1` columns for `n` laws.
    """
    j, odds = np.arange(MAX_INCREMENT), mu / (mu + r)
    log_ways = gammaln(j + r) - gammaln(r) - gammaln(j + 1)
    body = np.exp(log_ways + r * np.log1p(-odds) + j * np.log(odds))
    probabilities = (1 - omega) * np.hstack([body, betainc(MAX_INCREMENT, r, odds)])
    probabilities[..., :1] += omega
    return probabilities


def solve_bellman(
    costs: np.ndarray, replacement_cost: float, increments: np.ndarray, discount: float = DISCOUNT
) -> np.ndarray:
    """Solve the Bellman equation by Newton steps, which converge from any start.

    With P the transitions of a kept engine, a step solves a system in
    I - beta diag(keep) P - beta replace P[0]. Mileage only grows, so the first two terms are a
    triangular band, and the Sherman-Morrison formula adds the third.

    Args:
        costs: The cost of keeping the engine in each of `K` states.
        replacement_cost: The cost of replacing it.
        increments: The probabilities of advancing 0, 1, ... states; at most `K` of them.
        discount: The discount factor beta.

    Returns:
        The `K` log odds of replacement, Q_1 - Q_0.
    """
    count, width = len(costs), len(increments)
    step = discount * increments
    ahead = np.minimum(np.arange(count + width - 1), count - 1)
    # Row j lists -beta P[i, j] for i = j - width + 1, ..., j: LAPACK's band storage, transposed.
    band = np.tile(-step[::-1], (count, 1))
    band[-1] = band[-1].cumsum()
    padded_keep = np.zeros(count + width - 1)
    keep_in_band = sliding_window_view(padded_keep, width)
    value = np.zeros(count)
    for _ in range(MAX_NEWTON_STEPS):
        future = np.correlate(value[ahead], step)
        if_kept, if_replaced = future - costs, future[0] - replacement_cost
        log_odds = if_replaced - if_kept
        residual = np.logaddexp(if_kept, if_replaced) - value
        # A constant added to the values changes no choice, so only the spread matters.
        if residual.max() - residual.min() < BELLMAN_TOLERANCE:
            return log_odds
        replace = expit(log_odds)
        padded_keep[width - 1 :] = 1 - replace
        system = band * keep_in_band
        system[:, -1] += 1
        direct, response = dtbtrs(system.T, np.array([residual, replace]).T)[0].T
        value += direct + response * (step @ direct[:width]) / (1 - step @ response[:width])
    raise RuntimeError(f"The Bellman equation is unsolved after {MAX_NEWTON_STEPS} Newton steps.")


def replacement_log_odds(x: np.ndarray) -> np.ndarray:
    """The log odds of replacement in each mileage state, given the seven log parameters."""
    replacement_cost, c1, c2, c3, *mileage = np.exp(x)
    z = np.linspace(0, 1, STATES)
    costs = z * (c1 + z * (c2 + z * c3))
    return solve_bellman(costs, replacement_cost, increment_probabilities(*mileage))


def tallies(data: BusData) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How often an engine was replaced and kept in each state, and how often each step was made."""
    if data.increments.max() > MAX_INCREMENT or (data.states + data.increments).max() >= STATES - 1:
        raise ValueError(
            f"The model takes increments up to {MAX_INCREMENT} and states below {STATES - 1}, but "
            f"the data reach {data.increments.max()} and {data.states.max()}. Check the files."
        )
    replaced = np.bincount(data.states[data.replaced], minlength=STATES)
    kept = np.bincount(data.states[~data.replaced], minlength=STATES)
    advanced = np.bincount(data.increments, minlength=MAX_INCREMENT + 1)
    return replaced, kept, advanced


def bus_problem(data: BusData) -> Problem:
    """The posterior of the seven log parameters, given a fleet's transitions."""
    replaced, kept, advanced = tallies(data)

    def log_likelihood(x: np.ndarray) -> float:
        log_odds = replacement_log_odds(x)
        choices = (kept + replaced) @ log_expit(-log_odds) + replaced @ log_odds
        return choices + advanced @ np.log(increment_probabilities(*np.exp(x[4:])))

    def model(X: np.ndarray) -> np.ndarray:
        return np.array([log_likelihood(x) for x in X]) + normal_sum(X, PRIOR_MEAN, PRIOR_SD)

    return Problem("bus", BOX, model, partial(mcmc_reference, start=PRIOR_MEAN, sweeps=900))


def bus(data_dir: str | Path | None) -> Problem:
    """The model on Rust's data."""
    return bus_problem(read_bus_data(data_dir))
