"""One planet's pull on the star K2-24: 32 radial velocities, and three modes in the period."""

from functools import partial

import numpy as np

from benchmarks.files import package_file
from benchmarks.problems.base import Problem, Reference
from benchmarks.problems.exact import POOL_SIZE
from benchmarks.problems.simulators.base import SimulatorProblem, composed
from benchmarks.problems.terms import columns, normal_sum

BOX = {
    "log10_P": (float(np.log10(5)), 2.0),
    "K": (0.0, 20.0),
    "phase": (0.0, 2 * np.pi),
    "offset": (-10.0, 10.0),
    "jitter": (0.0, 10.0),
}
BATCH, PILOT_BATCHES = 20_000, 20
# The envelope lies this many nats above the highest value in the pilot. The sampler checks it.
MARGIN = 0.3
# The gaps in the period's marginal, in days, between which the three modes lie.
MODES = ((12.9, 16.6), (16.6, 22.4), (31.7, 63.8))
# A call is in a mode if it fits better than this share of the mode's own draws.
WORST_SHARE, MODE_DRAWS = 0.05, 2000


def _linear_part(data: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Given the rest of each point, the likelihood is Gaussian in K and the offset.

    Returns its `n x 2` means, its `n x 3` precisions (KK, K-offset, offset-offset), and the log of
    its integral over the plane.
    """
    errors, times, observed = data
    log_period, _, phase, _, jitter = columns(X)
    wave = np.cos(2 * np.pi * times / 10**log_period - phase)
    weights = 1 / (errors**2 + jitter**2)
    weighted = weights * wave
    kk, ko, oo = (weighted * wave).sum(axis=1), weighted.sum(axis=1), weights.sum(axis=1)
    by_k, by_offset, determinant = weighted @ observed, weights @ observed, kk * oo - ko**2
    K, offset = np.array([oo * by_k - ko * by_offset, kk * by_offset - ko * by_k]) / determinant
    misfit = weights @ observed**2 - K * by_k - offset * by_offset
    normalising = np.log(weights / (2 * np.pi)).sum(axis=1) - np.log(determinant / (2 * np.pi) ** 2)
    return np.column_stack([K, offset]), np.column_stack([kk, ko, oo]), (normalising - misfit) / 2


def _exact_reference(data: np.ndarray, problem: Problem, rng: np.random.Generator) -> Reference:
    """Rejection sampling of the period, phase and jitter, and then the linear part exactly."""

    def uniform() -> np.ndarray:
        return rng.uniform(*problem.bounds, size=(BATCH, problem.dim))

    top = MARGIN + max(_linear_part(data, uniform())[2].max() for _ in range(PILOT_BATCHES))
    batches: list[np.ndarray] = []
    while sum(map(len, batches)) < POOL_SIZE:
        X = uniform()
        means, precisions, log_mass = _linear_part(data, X)
        if log_mass.max() > top:
            raise ValueError(f"The density of {problem.name} rises above its envelope.")
        kept = -rng.exponential(size=BATCH) < log_mass - top
        X, means, (kk, ko, oo) = X[kept], means[kept], precisions[kept].T
        X[:, 1] = rng.normal(means[:, 0], (kk - ko**2 / oo) ** -0.5)
        X[:, 3] = rng.normal(means[:, 1] - ko / oo * (X[:, 1] - means[:, 0]), oo**-0.5)
        batches.append(X[problem.contains(X)])
    draws = np.concatenate(batches)
    rate, volume = len(draws) / (len(batches) * BATCH), np.ptp(problem.bounds, axis=0)[::2].prod()
    log_evidence, error = top + np.log(rate * volume), np.sqrt((1 - rate) / len(draws))
    return Reference(draws[:POOL_SIZE], float(log_evidence), float(error), {"method": "exact"})


def modes_visited(problem: SimulatorProblem, calls: np.ndarray) -> int:
    """How many of the three modes hold one of the `n x 3` calls."""
    draws = problem.scalar.truth.draws[:MODE_DRAWS]
    typical = np.median(draws, axis=0)

    def fit(X: np.ndarray) -> np.ndarray:
        return problem.batched(problem.outputs(X[:, :3]), np.tile(typical, (len(X), 1)))

    visited = 0
    for low, high in np.log10(MODES):
        ours, theirs = (X[(low < X[:, 0]) & (X[:, 0] < high)] for X in (calls, draws))
        visited += bool((fit(ours) > np.quantile(fit(theirs), WORST_SHARE)).any())
    return visited


def k2_24() -> SimulatorProblem:
    """A circular orbit. The offset and the jitter are read by the likelihood alone."""
    path = package_file("radvel", "epic203771098.csv")
    data = np.loadtxt(path, delimiter=",", skiprows=1, usecols=(1, 2, 3)).T
    errors, times, observed = data
    times -= times.mean()

    def outputs(X: np.ndarray) -> np.ndarray:
        log_period, K, phase = columns(X)
        return K * np.cos(2 * np.pi * times / 10**log_period - phase)

    def batched(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        return normal_sum(observed, F + X[:, [3]], np.hypot(errors, X[:, [4]]))

    return SimulatorProblem(
        "k2_24",
        Problem("k2_24", BOX, composed(outputs, batched, 3), partial(_exact_reference, data)),
        outputs,
        batched,
        residuals=lambda F, X: (F + X[:, [3]] - observed) / np.hypot(errors, X[:, [4]]),
        nuisance=("offset", "jitter"),
        periodic=("phase",),
    )
