"""Exact reference draws by rejection sampling."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from benchmarks.problems.base import BatchDensity, Problem, Reference

# The acceptance rate then gives the log evidence to within 1 / sqrt(POOL_SIZE) = 0.005.
POOL_SIZE = 40_000
ROUNDING = 1e-8


@dataclass(frozen=True)
class Envelope:
    """A function that lies above a density and can be sampled.

    Attributes:
        log_height: Its log, at `n x d` points.
        log_mass: The log of its integral.
        draw: Maps a generator and `n` to `n x d` draws in proportion to it.
    """

    log_height: BatchDensity
    log_mass: float
    draw: Callable[[np.random.Generator, int], np.ndarray]

    def reference(self, problem: Problem, rng: np.random.Generator) -> Reference:
        """Sample `problem` exactly. Its evidence is the mass times the acceptance rate."""
        batches: list[np.ndarray] = []
        while sum(map(len, batches)) < POOL_SIZE:
            X = self.draw(rng, POOL_SIZE)
            X = X[problem.contains(X)]
            log_acceptance = problem.log_density_batch(X) - self.log_height(X)
            if not (log_acceptance <= ROUNDING).all():
                raise ValueError(f"The density of {problem.name} rises above its envelope.")
            batches.append(X[-rng.exponential(size=len(X)) < log_acceptance])
        draws = np.concatenate(batches)
        rate = len(draws) / (len(batches) * POOL_SIZE)
        return Reference(
            draws=draws[:POOL_SIZE],
            log_evidence=float(self.log_mass + np.log(rate)),
            log_evidence_sd=float(np.sqrt((1 - rate) / len(draws))),
            diagnostics={"method": "exact"},
        )


def gaussian_envelope(mean: np.ndarray, covariance: np.ndarray, log_peak: float = 0.0) -> Envelope:
    """A Gaussian bump whose log height at `mean` is `log_peak`."""
    normal = stats.multivariate_normal(mean, covariance)
    log_mass = log_peak - normal.logpdf(mean)
    return Envelope(
        log_height=lambda X: np.atleast_1d(normal.logpdf(X)) + log_mass,
        log_mass=log_mass,
        draw=lambda rng, n: normal.rvs(n, random_state=rng),
    )


def sum_of_envelopes(first: Envelope, second: Envelope) -> Envelope:
    """The envelope of a mixture, from those of its two components."""
    log_mass = np.logaddexp(first.log_mass, second.log_mass)

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        from_first = rng.random((n, 1)) < np.exp(first.log_mass - log_mass)
        return np.where(from_first, first.draw(rng, n), second.draw(rng, n))

    return Envelope(
        lambda X: np.logaddexp(first.log_height(X), second.log_height(X)), log_mass, draw
    )
