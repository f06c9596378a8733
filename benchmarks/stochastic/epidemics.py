"""A chain-binomial epidemic, whose counts have an exact likelihood."""

from functools import partial

import numpy as np
from scipy import special, stats

from benchmarks.stochastic.tasks import Task

PEOPLE, STEPS, CHANGE, CELLS = 2000, 12, 5, 120
BOX = np.array([[1.2, 2.4], [0.4, 1.0]])


def _risk(X, step, cases):
    return -np.expm1(-X[..., 0] * (X[..., 1] if step >= CHANGE else 1) * cases / PEOPLE)


def reed_frost(first, x, seed):
    """New cases in each generation. From one on, contacts fall to the share x[1]."""
    rng, counts, left = np.random.default_rng(seed), [first], PEOPLE - first
    for step in range(STEPS):
        counts.append(rng.binomial(left, _risk(x, step, counts[-1])))
        left -= counts[-1]
    return np.array(counts[1:])


def exact_posterior(observed: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The middles of a grid's cells, and the posterior mass of each."""
    cells = (np.indices((CELLS, CELLS)).reshape(2, -1).T + 0.5) / CELLS
    X, counts, log_p = BOX[:, 0] + cells * np.ptp(BOX, axis=1), [first, *observed], 0.0
    for step, new in enumerate(observed):
        left, risk = PEOPLE - sum(counts[: step + 1]), _risk(X, step, counts[step])
        log_p = log_p + special.xlogy(new, risk) + (left - new) * np.log1p(-risk)
    return X, special.softmax(log_p)


def epidemic(number: int, first: int = 10) -> tuple[Task, np.ndarray]:
    """A data set from the prior that began with so many cases, and the truth."""
    rng = np.random.default_rng([number, first])
    truth, simulate = rng.uniform(*BOX.T), partial(reed_frost, first)
    priors = [stats.uniform(low, high - low) for low, high in BOX]
    return Task(simulate, priors, simulate(truth, rng.integers(2**31))), truth
