"""The posterior of a cheap model with no emulator, by adaptive importance sampling."""

from collections.abc import Callable

import numpy as np
from scipy import special, stats

# Draws in each round of adaptation and in the last one, and the proposal's degrees of freedom.
ROUND, FINAL, DF = 1000, 6000, 4
# Weights are tempered until this share of a round is effective. Untempered rounds must also pass.
EFFECTIVE, SETTLED, MOST_ROUNDS = 0.1, 3, 30
# The last round is repeated until this many draws are effective.
FEWEST = 200


def importance_sample(
    log_density: Callable[[np.ndarray], np.ndarray], box: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Points in the `2 x d` box and their normalised weights. The proposal is a t in the logits."""
    mean, shape = np.zeros(box.shape[1]), 2 * np.eye(box.shape[1])

    def weighed(n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        proposal = stats.multivariate_t(mean, shape, df=DF)
        V = proposal.rvs(n, random_state=rng)
        X = box[0] + special.expit(V) * (box[1] - box[0])
        jacobian = (special.log_expit(V) + special.log_expit(-V)).sum(1)
        return V, X, log_density(X) + jacobian - proposal.logpdf(V)

    settled = 0
    for _ in range(MOST_ROUNDS):
        (V, _, logs), power = weighed(ROUND), 1.0
        while effective(weights := special.softmax(power * logs)) < EFFECTIVE * ROUND:
            power *= 0.7
        mean, shape = weights @ V, np.cov(V.T, aweights=weights)
        if (settled := settled + (power == 1)) == SETTLED:
            break
    _, X, logs = weighed(FINAL)
    while effective(special.softmax(logs)) < FEWEST and len(X) < MOST_ROUNDS * FINAL:
        X, logs = (np.concatenate(pair) for pair in zip((X, logs), weighed(FINAL)[1:], strict=True))
    return X, special.softmax(logs)


def effective(weights: np.ndarray) -> float:
    """The effective number of draws."""
    return float(1 / np.square(weights).sum())
