"""A reference for a posterior that is a thin sheet across its box.

The data then fix a few parameters once the rest are given. So the rest are proposed uniformly, and
those few from a Student t law at their conditional least-squares fit. This reaches every part of
the sheet equally well, where a chain that has to walk along it stalls.
"""

from collections.abc import Callable

import numpy as np
from scipy import stats

from benchmarks.problems.base import Problem, Reference
from benchmarks.problems.mcmc import checked_reference

CHAINS, MOVES, BURN_IN = 8, 5000, 100
DEGREES_OF_FREEDOM = 5
# Gauss-Newton steps are in decades, and end once they are under a tenth of a conditional sd.
MOST_STEPS, LONGEST_STEP, DIFFERENCE_STEP, SETTLED = 20, 0.3, 1e-4, 0.1


def _conditional_fits(
    residuals: Callable[[np.ndarray], np.ndarray], X: np.ndarray, fitted: list[int], box: np.ndarray
) -> np.ndarray:
    """Move the columns `fitted` of `X` to their least squares. Returns the precisions there."""
    precisions, rows = np.empty((len(X), len(fitted), len(fitted))), np.arange(len(X))
    shifts = DIFFERENCE_STEP * np.eye(X.shape[1])[fitted]
    for _ in range(MOST_STEPS):
        here = residuals(X[rows])
        slopes = np.stack([residuals(X[rows] + s) - here for s in shifts], 1) / DIFFERENCE_STEP
        # Where the data say nothing, the proposal is a decade wide.
        precisions[rows] = slopes @ slopes.mT + np.eye(len(fitted))
        steps = -np.linalg.solve(precisions[rows], slopes @ here[..., None])[..., 0]
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / LONGEST_STEP, 1)
        before = X[np.ix_(rows, fitted)]
        X[np.ix_(rows, fitted)] = after = np.clip(before + steps, *box[:, fitted])
        moved = np.einsum("ni,nij,nj->n", after - before, precisions[rows], after - before)
        rows = rows[moved > SETTLED**2]
    return precisions


def sheet_reference(
    problem: Problem,
    rng: np.random.Generator,
    *,
    residuals: Callable[[np.ndarray], np.ndarray],
    fitted: list[int],
    guess: Callable[[np.ndarray], np.ndarray],
) -> Reference:
    """Independence Metropolis-Hastings chains.

    Args:
        problem: The target.
        rng: The source of randomness.
        residuals: Maps `n x d` points to their standardised residuals.
        fitted: The parameters that the data fix.
        guess: Maps `n x d` points to first values of those, from the other columns alone.
    """
    X = rng.uniform(*problem.bounds, size=(CHAINS * MOVES, problem.dim))
    X[:, fitted] = guess(X)
    factors = np.linalg.cholesky(_conditional_fits(residuals, X, fitted, problem.bounds))
    law = stats.multivariate_t(shape=np.eye(len(fitted)), df=DEGREES_OF_FREEDOM)
    Z = law.rvs(len(X), random_state=rng).reshape(len(X), -1)
    X[:, fitted] += np.linalg.solve(factors.mT, Z[..., None])[..., 0]
    log_volume = np.log(np.delete(np.ptp(problem.bounds, axis=0), fitted)).sum()
    log_q = law.logpdf(Z) + np.log(np.einsum("nii->ni", factors)).sum(axis=1) - log_volume
    log_weights = problem.log_density_batch(X) - log_q
    states = np.arange(len(X)).reshape(MOVES, CHAINS)
    for before, offers in zip(states[:-1], states[1:], strict=True):
        stays = log_weights[offers] + rng.exponential(size=CHAINS) < log_weights[before]
        offers[stays] = before[stays]
    return checked_reference(problem, "MCMC", X[states[BURN_IN:].T], log_weights)
