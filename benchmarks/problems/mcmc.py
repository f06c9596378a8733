"""References for problems without an exact sampler: long MCMC, or draws published by others."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, stats

from benchmarks.problems.base import BatchDensity, Problem, Reference
from benchmarks.problems.proposal import Proposal, effective_size, log_mean_weight

ADAPTATION_ROUNDS, ADAPTATION_DRAWS = 6, 3000
# While the proposal is poor, its weights are flattened until this many draws per parameter count.
EFFECTIVE_DRAWS_PER_PARAMETER = 25
CHAINS, BURN_IN_SWEEPS = 32, 20
# A sweep is this many independence moves and one random-walk move, and yields one draw.
INDEPENDENCE_MOVES = 4
# Half the textbook 2.38: the walk's job is to leave corners that the proposal covers thinly.
WALK_SCALE = 1.2
# Finite-difference step of the Hessian, as a share of the box.
HESSIAN_STEP = 1e-4
EVIDENCE_DRAWS = 30_000
# A reference that misses one of these is refused.
MAX_R_HAT, MIN_ESS, MAX_EVIDENCE_SD = 1.01, 4000, 0.01


def chain_diagnostics(chains: np.ndarray) -> dict[str, float]:
    """The worst rank-normalised split R-hat and bulk ESS of `chains x length x d` draws."""
    length, dim = chains.shape[1] // 2, chains.shape[2]
    ranks = stats.rankdata(chains[:, : 2 * length].reshape(-1, dim), axis=0)
    halves = stats.norm.ppf((ranks - 0.375) / (len(ranks) + 0.25)).reshape(-1, length, dim)
    means = halves.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(halves - means, 2 * length, axis=1)) ** 2
    autocovariance = np.fft.irfft(power, axis=1)[:, :length].mean(axis=0) / length
    within = autocovariance[0] * length / (length - 1)
    total = autocovariance[0] + means.var(axis=0, ddof=1)[0]
    correlation = 1 - (within - autocovariance) / total
    correlation[0] = 1
    # Geyer's rule: sum pairs of lags for as long as they are positive.
    pairs = correlation[: length // 2 * 2].reshape(-1, 2, dim).sum(axis=1)
    correlation_time = 2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(axis=0) - 1
    return {
        "r_hat": float(np.sqrt(total / within).max()),
        "ess": float(len(ranks) / correlation_time.max()),
    }


def curvature_covariance(
    log_density: BatchDensity, mode: np.ndarray, bounds: np.ndarray
) -> np.ndarray:
    """The covariance of a Laplace approximation at `mode`, by finite differences in the box."""
    low, high = bounds
    width, dim = high - low, len(mode)
    centre = np.clip((mode - low) / width, 3 * HESSIAN_STEP, 1 - 3 * HESSIAN_STEP)
    steps = HESSIAN_STEP * np.eye(dim)
    hessian = np.zeros((dim, dim))
    for a, b in ((1, 1), (1, -1), (-1, 1), (-1, -1)):
        points = (centre + a * steps[:, None] + b * steps).reshape(-1, dim)
        hessian += a * b * log_density(low + width * points).reshape(dim, dim)
    curvatures, axes = np.linalg.eigh(-hessian / (2 * HESSIAN_STEP) ** 2)
    # No direction is wider than a uniform law on the box, whose variance is 1/12.
    return axes / np.maximum(curvatures, 12) @ axes.T * np.outer(width, width)


def _laplace(problem: Problem, start: ArrayLike) -> Proposal:
    """A first proposal from the curvature at the mode nearest to `start`."""
    low, high = problem.bounds
    width, dim = high - low, problem.dim
    mode = optimize.minimize(
        lambda u: -problem.log_density(low + width * u),
        (np.asarray(start) - low) / width,
        bounds=[(3 * HESSIAN_STEP, 1 - 3 * HESSIAN_STEP)] * dim,
    ).x
    mode = low + width * mode
    return Proposal.around(
        mode, curvature_covariance(problem.log_density_batch, mode, problem.bounds)
    )


def _adapt(problem: Problem, first: Proposal, rng: np.random.Generator) -> Proposal:
    """Refit the proposal in rounds, each time to all the draws so far."""
    proposals, X, log_p = [first], np.empty((0, problem.dim)), np.empty(0)
    for _ in range(ADAPTATION_ROUNDS):
        fresh = proposals[-1].draw(rng, ADAPTATION_DRAWS)
        values = problem.log_density_batch(fresh)
        possible = values > -np.inf
        X, log_p = np.vstack([X, fresh[possible]]), np.append(log_p, values[possible])
        log_weights = log_p - np.logaddexp.reduce([q.log_density(X) for q in proposals])
        wanted = min(EFFECTIVE_DRAWS_PER_PARAMETER * problem.dim, len(X) / 2)
        while effective_size(log_weights) < wanted:
            log_weights *= 0.8
        proposals.append(Proposal.fit(X, log_weights, rng))
    return proposals[-1]


def _run_chains(
    problem: Problem, proposal: Proposal, sweeps: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Returns `CHAINS x sweeps x d` states and the log weights of all independence proposals."""
    shape = (sweeps, INDEPENDENCE_MOVES, CHAINS)
    candidates = proposal.draw(rng, int(np.prod(shape)))
    log_p = problem.log_density_batch(candidates)
    log_q = proposal.log_density(candidates)
    # Rows of (x, log p, log q), so that one assignment moves all three.
    offers = np.column_stack([candidates, log_p, log_q])
    state = offers[log_p > -np.inf][-CHAINS:]

    def move(offer: np.ndarray, independent: bool) -> None:
        gain = offer[:, -2:] - state[:, -2:]
        log_acceptance = gain[:, 0] - gain[:, 1] if independent else gain[:, 0]
        accepted = -rng.exponential(size=CHAINS) < log_acceptance
        state[accepted] = offer[accepted]

    step = WALK_SCALE / np.sqrt(problem.dim) * proposal.factor.T
    chains = np.empty((CHAINS, sweeps, problem.dim))
    for sweep, sweep_offers in enumerate(offers.reshape(*shape, -1)):
        for offer in sweep_offers:
            move(offer, independent=True)
        X = state[:, :-2] + rng.standard_normal((CHAINS, problem.dim)) @ step
        walk = np.column_stack([X, problem.log_density_batch(X), proposal.log_density(X)])
        move(walk, independent=False)
        chains[:, sweep] = state[:, :-2]
    return chains, log_p - log_q


def checked_reference(
    problem: Problem, method: str, chains: np.ndarray, log_weights: np.ndarray
) -> Reference:
    """Pool `chains x length x d` draws, or refuse them if they have not converged."""
    found = chain_diagnostics(chains)
    log_evidence, error = log_mean_weight(log_weights)
    if not (found["r_hat"] < MAX_R_HAT and found["ess"] > MIN_ESS and error < MAX_EVIDENCE_SD):
        raise ValueError(
            f"The reference of {problem.name} has not converged: R-hat {found['r_hat']:.3f}, "
            f"ESS {found['ess']:.0f}, evidence error {error:.3f}. It needs more sweeps, or "
            "draws that belong to this model and data."
        )
    draws = chains.reshape(-1, problem.dim)
    return Reference(
        draws[problem.contains(draws)], log_evidence, error, {"method": method} | found
    )


def chain_reference(
    problem: Problem, first: Proposal, sweeps: int, rng: np.random.Generator
) -> Reference:
    """Adapt the proposal `first`, fix it, and keep `sweeps` draws from each chain."""
    proposal = _adapt(problem, first, rng)
    chains, log_weights = _run_chains(problem, proposal, BURN_IN_SWEEPS + sweeps, rng)
    return checked_reference(problem, "MCMC", chains[:, BURN_IN_SWEEPS:], log_weights)


def mcmc_reference(
    problem: Problem, rng: np.random.Generator, *, start: ArrayLike, sweeps: int = 1000
) -> Reference:
    """Run Metropolis-Hastings chains on the true density, with a proposal that is then fixed.

    Args:
        problem: The target.
        rng: The source of randomness.
        start: A point in the basin of the main mode.
        sweeps: The number of draws kept from each chain.
    """
    return chain_reference(problem, _laplace(problem, start), sweeps, rng)


def stan_reference(problem: Problem, rng: np.random.Generator, *, draws: np.ndarray) -> Reference:
    """Keep Stan's `n x d` draws that lie in the box, and importance-sample the evidence."""
    proposal = Proposal.fit(draws, np.zeros(len(draws)), rng)
    X = proposal.draw(rng, EVIDENCE_DRAWS)
    log_weights = problem.log_density_batch(X) - proposal.log_density(X)
    return checked_reference(problem, "Stan", draws[None], log_weights)
