"""References for posteriors whose modes are not known beforehand."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from benchmarks.problems.base import Problem, Reference
from benchmarks.problems.mcmc import chain_reference
from benchmarks.problems.proposal import Proposal, effective_size

PARTICLES, MOVES = 3000, 10
# Each rise in the inverse temperature keeps this share of the particles effective.
KEPT_SHARE = 0.6
# A move adds a multiple of the difference of two particles. A multiple of 1 jumps between modes.
MULTIPLES = (0.03, 0.1, 0.3, 0.6, 1.0)


def temperature_rise(log_p: np.ndarray, most: float) -> float:
    """The rise in the inverse temperature, up to `most`, that keeps enough particles effective."""

    def surplus(rise: float) -> float:
        return effective_size(rise * log_p) - KEPT_SHARE * len(log_p)

    return most if surplus(most) > 0 else brentq(surplus, 0, most, xtol=1e-300, rtol=1e-3)


def tempered_draws(problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """Draws by sequential Monte Carlo from the uniform law on the box."""
    X = rng.uniform(*problem.bounds, size=(PARTICLES, problem.dim))
    log_p, remaining = problem.log_density_batch(X), 1.0
    X, log_p = X[log_p > -np.inf], log_p[log_p > -np.inf]
    while remaining > 0:
        rise = temperature_rise(log_p, remaining)
        remaining -= rise
        kept = rng.choice(len(X), PARTICLES, p=softmax(rise * log_p))
        X, log_p = X[kept], log_p[kept]
        for _ in range(MOVES):
            differences = rng.permutation(X) - rng.permutation(X)
            offers = X + rng.choice(MULTIPLES, (PARTICLES, 1)) * differences
            values = problem.log_density_batch(offers)
            accepted = -rng.exponential(size=PARTICLES) < (1 - remaining) * (values - log_p)
            X[accepted], log_p[accepted] = offers[accepted], values[accepted]
    return X


def tempered_reference(
    problem: Problem, rng: np.random.Generator, *, sweeps: int = 600
) -> Reference:
    """Find the mass by tempering, then run chains with a proposal fitted to it."""
    proposal = Proposal.fit(tempered_draws(problem, rng), np.zeros(PARTICLES), rng)
    return chain_reference(problem, proposal, sweeps, rng)
