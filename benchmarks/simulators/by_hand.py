"""What a user would do by hand: `scipy.optimize.least_squares`, then a Laplace approximation."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import stats
from scipy.optimize import approx_fprime, least_squares

from benchmarks.methods import Snapshot
from benchmarks.methods.meter import Meter
from benchmarks.metrics import GOOD_TV, SCORE_DRAWS, score
from benchmarks.problems.mcmc import curvature_covariance
from benchmarks.problems.simulators import SimulatorProblem

MOST_ITERATIONS = 60
# Steps of the finite differences, as shares of the box. A real simulator has numerical noise.
STEP, COSTLY_STEP = 1e-7, 1e-4
# The part of the log density that is no sum of squares, such as a noise scale's log, is lifted by
# this many nats and becomes one more residual. The solver then finds the posterior's mode.
LIFT = 3000.0
# The solver stops once a step gains less than this many nats.
LEAST_GAIN = 0.01
MOST_DRAWS = 100 * SCORE_DRAWS

Linear = Callable[[np.ndarray], np.ndarray]


def _climb(problem: SimulatorProblem, seed: int) -> list[tuple[int, np.ndarray, Linear]]:
    """For each iteration: the calls so far, the point, and the outputs made linear there.

    Only a change in the simulated parameters costs a call, so the nuisances are free here too.
    """
    low, high = problem.scalar.bounds
    k, width, meter = problem.simulated_dim, high - low, Meter(problem.simulate)
    simulate = cache(lambda *u: meter(low[:k] + width[:k] * np.array(u)))
    start = np.random.default_rng(seed).uniform(
        *np.transpose(list((problem.plausible or problem.bounds).values()))
    )

    def parts(F: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, float]:
        r = problem.residuals(F[None], x[None])[0]
        return r, -problem.batched(F[None], x[None])[0] - r @ r / 2

    offset = LIFT - parts(simulate(*((start - low) / width)[:k]), start)[1]

    def residuals(u: np.ndarray) -> np.ndarray:
        r, rest = parts(simulate(*u[:k]), low + width * u)
        return np.append(r, np.sqrt(2 * max(rest + offset, 0)))

    iterations: list[tuple[int, np.ndarray, Linear]] = []

    def jacobian(u: np.ndarray) -> np.ndarray:
        steps = (COSTLY_STEP if problem.costly else STEP) * np.where(u < 0.5, 1, -1)
        x, base = low + width * u, simulate(*u[:k])
        slopes = approx_fprime(u[:k], lambda v: simulate(*v), steps[:k]) / width[:k]
        iterations.append((meter.calls, x, lambda X: base + (X - x)[:, :k] @ slopes.T))
        return approx_fprime(u, residuals, steps)

    options = {"bounds": (0, 1), "ftol": LEAST_GAIN / LIFT, "max_nfev": MOST_ITERATIONS}
    least_squares(residuals, (start - low) / width, jacobian, **options)
    return iterations


def _laplace(problem: SimulatorProblem, x: np.ndarray, linear: Linear, seed: int) -> Snapshot:
    """Score the Gaussian with the Gauss-Newton curvature at `x`, cut to the box."""
    scalar = problem.scalar
    covariance = curvature_covariance(lambda X: problem.batched(linear(X), X), x, scalar.bounds)
    sd = np.sqrt(covariance.diagonal())
    normal = stats.multivariate_normal(cov=covariance / np.outer(sd, sd), allow_singular=True)
    draws = x + sd * normal.rvs(MOST_DRAWS, random_state=seed)
    inside = draws[scalar.contains(draws)][:SCORE_DRAWS]
    return score(scalar, inside, lambda X: normal.logpdf((X - x) / sd), seed)


def least_squares_laplace(problem: SimulatorProblem, seed: int) -> list[Snapshot]:
    """Score the last iteration, and the earlier ones for as long as they are good too."""
    snapshots = []
    for calls, x, linear in reversed(_climb(problem, seed)):
        snapshots.append({"calls": calls} | _laplace(problem, x, linear, seed))
        if snapshots[-1]["tv"] > GOOD_TV:
            break
    return snapshots[::-1]
