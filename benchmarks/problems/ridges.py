"""References for posteriors with long, curved ridges: tempering, then MCMC that follows them.

A mixture of many Student t laws is fitted along the ridges. A move picks a component by its
share of the mixture's density at the point, and takes a preconditioned Crank-Nicolson step within
it (Cotter et al., 2013). That leaves the mixture invariant, so the acceptance ratio is that of an
independence sampler, while a short step needs the mixture to be right only locally.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, softmax

from benchmarks.problems.base import Problem, Reference
from benchmarks.problems.mcmc import MAX_R_HAT, MIN_ESS, chain_diagnostics
from benchmarks.problems.proposal import log_mean_weight
from benchmarks.problems.tempering import temperature_rise

PARTICLES, MOVES, EM_STEPS = 2000, 8, 12
# A component gets at least this many draws for each parameter, to fix its covariance.
DRAWS_PER_PARAMETER, MOST_COMPONENTS = 25, 40
# The mixture is refitted this many times, each to all the moves of all particles since the last.
ADAPTATIONS, ADAPTATION_MOVES, ADAPTATION_THINNING = 8, 24, 4
CHAINS, KEPT_PER_CHAIN = 64, 600
# Chains that have not converged only serve to refit the mixture, and longer ones follow.
THINNINGS = (4, 8, 16, 32, 64, 128)
SHORTEST_STEP = 0.15
# Heavy tails carry the chains to the ends of a ridge that the mixture does not reach, and back.
DEGREES_OF_FREEDOM = 8
# In a refit a state counts by the root of its importance weight, up to this times the median.
MOST_EMPHASIS = 30
EVIDENCE_DRAWS = 50_000


def _log_sum(terms: np.ndarray) -> np.ndarray:
    """SciPy's `logsumexp` of each row, without the checks that cost more than a small batch."""
    top = terms.max(axis=1)
    return top + np.log(np.exp(terms - top[:, None]).sum(axis=1))


@dataclass(frozen=True)
class Mixture:
    """Student t laws with `k` weights, `k x d` means and `k x d x d` Cholesky factors."""

    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray
    inverses: np.ndarray

    @classmethod
    def fit(cls, X: np.ndarray, rng: np.random.Generator) -> "Mixture":
        """Expectation-maximisation, from a split around random points."""
        n, dim = X.shape
        count = int(np.clip(n / (DRAWS_PER_PARAMETER * dim), 1, MOST_COMPONENTS))
        Z = X / X.std(axis=0)
        centres = Z[rng.choice(n, count, replace=False)]
        claims = np.eye(count)[((centres**2).sum(axis=1) - 2 * Z @ centres.T).argmin(axis=1)]
        for _ in range(EM_STEPS):
            claims = claims[:, claims.sum(axis=0) > 2 * dim]
            sizes = claims.sum(axis=0)
            means = claims.T @ X / sizes[:, None]
            spreads = np.array(
                [(X - m).T * claim @ (X - m) for m, claim in zip(means, claims.T, strict=True)]
            )
            # One draw's worth of the mean covariance keeps a component from collapsing.
            spreads = (spreads + spreads.sum(axis=0) / n) / (sizes[:, None, None] + 1)
            factors = np.linalg.cholesky(spreads)
            mixture = cls(sizes / sizes.sum(), means, factors, np.linalg.inv(factors))
            claims = softmax(mixture.terms(mixture.distances(X)), axis=1)
        return mixture

    def distances(self, X: np.ndarray) -> np.ndarray:
        """The `n x k` squared Mahalanobis distances from the components."""
        count, dim = self.means.shape
        shifts = np.einsum("kij,kj->ki", self.inverses, self.means)
        Z = (X @ self.inverses.reshape(-1, dim).T).reshape(-1, count, dim) - shifts
        return np.einsum("nki,nki->nk", Z, Z)

    def terms(self, distances: np.ndarray) -> np.ndarray:
        """The logs of each component's weight times its density, at these distances."""
        nu, dim = DEGREES_OF_FREEDOM, self.means.shape[1]
        constant = gammaln((nu + dim) / 2) - gammaln(nu / 2) - dim / 2 * np.log(nu * np.pi)
        heights = np.log(self.weights) - np.log(np.einsum("kii->ki", self.factors)).sum(axis=1)
        return constant + heights - (nu + dim) / 2 * np.log1p(distances / nu)

    def log_density(self, X: np.ndarray) -> np.ndarray:
        """The normalised log density of `n x d` points."""
        return _log_sum(self.terms(self.distances(X)))

    def offsets(self, components: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """A centred Gaussian draw with the shape of each of these components."""
        noise = rng.standard_normal((len(components), self.means.shape[1]))
        return np.einsum("nij,nj->ni", self.factors[components], noise)

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """`n x d` independent draws."""
        components = rng.choice(len(self.weights), n, p=self.weights)
        scales = np.sqrt(DEGREES_OF_FREEDOM / rng.chisquare(DEGREES_OF_FREEDOM, (n, 1)))
        return self.means[components] + scales * self.offsets(components, rng)


def _offers(
    X: np.ndarray, mixture: Mixture, kind: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray | float]:
    """Proposed points and their log Hastings ratios. The four kinds take turns."""
    n, dim = X.shape
    steps = SHORTEST_STEP ** rng.random((n, 1))
    if kind == 0:
        # A random walk leaves the places that the mixture covers too thinly.
        components = rng.choice(len(mixture.weights), n, p=mixture.weights)
        return X + 2.38 / np.sqrt(dim) * steps * mixture.offsets(components, rng), 0.0
    distances = mixture.distances(X)
    terms = mixture.terms(distances)
    if kind == 2:
        offers = mixture.draw(rng, n)
    else:
        components = (terms + rng.gumbel(size=terms.shape)).argmax(axis=1)
        means = mixture.means[components]
        offers = means + np.sqrt(1 - steps**2) * (X - means)
        # A t law is a Gaussian of random scale. This draws the scale, given the point.
        variances = DEGREES_OF_FREEDOM + distances[np.arange(n), components]
        variances /= rng.chisquare(DEGREES_OF_FREEDOM + dim, n)
        offers += steps * np.sqrt(variances)[:, None] * mixture.offsets(components, rng)
    return offers, _log_sum(terms) - mixture.log_density(offers)


@dataclass
class _Walkers:
    problem: Problem
    X: np.ndarray
    log_p: np.ndarray
    rng: np.random.Generator

    def keep(self, rows: np.ndarray) -> None:
        self.X, self.log_p = self.X[rows], self.log_p[rows]

    def run(self, mixture: Mixture, moves: int, thinning: int, power: float = 1.0) -> np.ndarray:
        """Move under the density to this power. Returns `walkers x kept` rows of (x, log p)."""
        kept = []
        for move in range(1, moves + 1):
            offers, log_hastings = _offers(self.X, mixture, move % 4, self.rng)
            values = self.problem.log_density_batch(offers)
            log_acceptance = power * (values - self.log_p) + log_hastings
            accepted = -self.rng.exponential(size=len(offers)) < log_acceptance
            self.X[accepted], self.log_p[accepted] = offers[accepted], values[accepted]
            if move % thinning == 0:
                kept.append(np.column_stack([self.X, self.log_p]))
        return np.stack(kept, axis=1)


def _tempered(problem: Problem, rng: np.random.Generator) -> _Walkers:
    """Sequential Monte Carlo from the uniform law on the box."""
    X = rng.uniform(*problem.bounds, size=(PARTICLES, problem.dim))
    walkers, remaining = _Walkers(problem, X, problem.log_density_batch(X), rng), 1.0
    walkers.keep(walkers.log_p > -np.inf)
    while remaining > 0:
        rise = temperature_rise(walkers.log_p, remaining)
        remaining -= rise
        walkers.keep(rng.choice(len(walkers.X), PARTICLES, p=softmax(rise * walkers.log_p)))
        walkers.run(Mixture.fit(walkers.X, rng), MOVES, MOVES, 1 - remaining)
    return walkers


def _refit(mixture: Mixture, states: np.ndarray, rng: np.random.Generator) -> Mixture:
    """Fit to rows of (x, log p), with more weight where this mixture is too thin."""
    X, log_p = states[:, :-1], states[:, -1]
    excess = (log_p - mixture.log_density(X)) / 2
    emphasis = softmax(np.minimum(excess, np.median(excess) + np.log(MOST_EMPHASIS)))
    return Mixture.fit(X[rng.choice(len(X), len(X), p=emphasis)], rng)


def ridge_reference(problem: Problem, rng: np.random.Generator) -> Reference:
    """Temper, adapt the mixture, fix it, and run chains until R-hat and the ESS are good."""
    walkers = _tempered(problem, rng)
    mixture = Mixture.fit(walkers.X, rng)
    for _ in range(ADAPTATIONS):
        states = walkers.run(mixture, ADAPTATION_MOVES, ADAPTATION_THINNING)
        mixture = _refit(mixture, np.concatenate(states), rng)
    walkers.keep(rng.choice(PARTICLES, CHAINS, replace=False))
    for thinning in THINNINGS:
        states = walkers.run(mixture, KEPT_PER_CHAIN * thinning, thinning)
        chains = states[..., :-1]
        found = chain_diagnostics(chains)
        if found["r_hat"] < MAX_R_HAT and found["ess"] > MIN_ESS:
            break
        mixture = _refit(mixture, np.concatenate(states), rng)
    else:
        raise ValueError(
            f"The reference of {problem.name} has not converged in {KEPT_PER_CHAIN * thinning:,} "
            f"moves a chain: R-hat {found['r_hat']:.3f}, ESS {found['ess']:.0f}."
        )
    X = mixture.draw(rng, EVIDENCE_DRAWS)
    log_evidence, error = log_mean_weight(problem.log_density_batch(X) - mixture.log_density(X))
    diagnostics: dict[str, str | float] = {
        "method": "tempering, MCMC",
        "moves": CHAINS * KEPT_PER_CHAIN * thinning,
    }
    return Reference(chains.reshape(-1, problem.dim), log_evidence, error, diagnostics | found)
