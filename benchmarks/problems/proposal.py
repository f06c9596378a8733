"""A heavy-tailed mixture fitted to a posterior, for importance and independence sampling."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import logsumexp, softmax

COMPONENTS = 8
EM_STEPS = 40
# Each component's covariance is shrunk towards the overall one with the weight of this many
# draws, so that none collapses on a few heavy points.
SHRINKAGE_DRAWS = 5
# Student t components: close to Gaussian in the bulk, with polynomial tails.
DEGREES_OF_FREEDOM = 12
# One more component, wide and heavy-tailed, bounds the importance weights.
DEFENSIVE_SHARE, DEFENSIVE_INFLATION, DEFENSIVE_DEGREES_OF_FREEDOM = 0.1, 2.0, 3


def effective_size(log_weights: np.ndarray) -> float:
    """Kish's effective sample size of importance weights."""
    return float(1 / (softmax(log_weights) ** 2).sum())


def log_mean_weight(log_weights: np.ndarray) -> tuple[float, float]:
    """The importance estimate of a log evidence, and its standard error."""
    n = len(log_weights)
    error = np.sqrt(max(1 / effective_size(log_weights) - 1 / n, 0))
    return float(logsumexp(log_weights) - np.log(n)), float(error)


def _moments(X: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = np.average(X, axis=0, weights=weights)
    return mean, (X - mean).T * weights @ (X - mean) / weights.sum()


@dataclass(frozen=True)
class Proposal:
    """A mixture of Student t laws over `z`, where `x = centre + factor @ z`."""

    centre: np.ndarray
    factor: np.ndarray
    shares: np.ndarray
    components: list

    @classmethod
    def around(cls, centre: np.ndarray, covariance: np.ndarray) -> "Proposal":
        """The defensive component alone."""
        wide = stats.multivariate_t(
            shape=DEFENSIVE_INFLATION * np.eye(len(centre)), df=DEFENSIVE_DEGREES_OF_FREEDOM
        )
        return cls(centre, np.linalg.cholesky(covariance), np.ones(1), [wide])

    @classmethod
    def fit(cls, X: np.ndarray, log_weights: np.ndarray, rng: np.random.Generator) -> "Proposal":
        """Place the components by weighted Gaussian EM on `n x d` points."""
        weights, size = softmax(log_weights), effective_size(log_weights)
        wide = cls.around(*_moments(X, weights))
        Z, identity = wide.whiten(X), np.eye(X.shape[1])
        # Use no more components than the sample has effective draws for their covariances.
        count = int(np.clip(size / (5 * identity.size), 1, COMPONENTS))
        shares = np.full(count, 1 / count)
        moments = [(mean, identity) for mean in rng.choice(Z, count, replace=False, p=weights)]
        for _ in range(EM_STEPS):
            fits = np.array([stats.multivariate_normal.logpdf(Z, *pair) for pair in moments])
            claims = softmax(fits + np.log(shares)[:, None], axis=0) * weights
            shares = claims.sum(axis=1)
            for k, claim in enumerate(claims):
                mean, covariance = _moments(Z, claim)
                shrinkage = SHRINKAGE_DRAWS / (SHRINKAGE_DRAWS + size * shares[k])
                moments[k] = mean, covariance + shrinkage * (identity - covariance)
        return cls(
            wide.centre,
            wide.factor,
            np.append((1 - DEFENSIVE_SHARE) * shares, DEFENSIVE_SHARE),
            [stats.multivariate_t(*pair, df=DEGREES_OF_FREEDOM) for pair in moments]
            + wide.components,
        )

    def whiten(self, X: np.ndarray) -> np.ndarray:
        """Map `n x d` points from `x` to `z`."""
        return np.linalg.solve(self.factor, (X - self.centre).T).T

    def draw(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """`n x d` independent draws."""
        pairs = zip(self.components, rng.multinomial(n, self.shares), strict=True)
        Z = [law.rvs(size, random_state=rng).reshape(size, law.dim) for law, size in pairs]
        return self.centre + rng.permutation(np.concatenate(Z)) @ self.factor.T

    def log_density(self, X: np.ndarray) -> np.ndarray:
        """The normalised log density of `n x d` points."""
        Z = self.whiten(X)
        terms = np.column_stack([law.logpdf(Z) for law in self.components])
        return logsumexp(terms + np.log(self.shares), axis=1) - np.log(self.factor.diagonal()).sum()
