"""Tests of residuals that should be independent and standard normal.

Each takes `n x k` residuals, a row for each posterior draw. If the model is right, those at any one
draw are standard normal whatever was fitted (Johnson, 2007), so no degrees of freedom are counted.
A test's p-value is the median over the draws.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

# No pattern can be told from chance in fewer data.
FEWEST = 5
# The bulk of the residuals is this share of them, so that outliers do not hide each other.
BULK = 0.8
# Its root mean square varies like that of this many times as many normal residuals, by simulation.
BULK_EFFICIENCY = 0.45


class Test(NamedTuple):
    """The probability of so extreme a result under a right model, and the size of the effect."""

    p: float
    effect: float


def size(Z: np.ndarray) -> Test:
    """Whether the root mean square, which is the effect, differs from 1."""
    k = Z.shape[1]
    squares = np.median(np.square(Z).sum(1))
    p = 2 * min(stats.chi2.sf(squares, k), stats.chi2.cdf(squares, k))
    return Test(float(p), float(np.sqrt(squares / k)))


def correlation(Z: np.ndarray, linked: np.ndarray) -> Test:
    """Whether neighbours are alike, where `linked` says that they are of one series.

    The test is on ranks, which one outlier does not sway. The effect is the lag-1 correlation,
    or that of the ranks if outliers have moved it far.
    """
    k, pairs = Z.shape[1], int(linked.sum())
    if pairs < FEWEST - 1:
        return Test(1.0, 0.0)

    def lagged(values: np.ndarray) -> float:
        unit = _standardised(values)
        return float(np.median((unit[:, 1:] * unit[:, :-1])[:, linked].mean(1)))

    of_ranks, plain = lagged(_scores(Z)) + 1 / (k - 1), lagged(Z)
    effect = of_ranks if abs(plain - of_ranks) > abs(of_ranks) / 2 else plain
    return Test(_two_sided(of_ranks * np.sqrt(pairs)), effect)


def spread(Z: np.ndarray, level: np.ndarray) -> Test:
    """Whether the residuals' size changes with `level`, which broadcasts against them.

    The effect is their mean size in the highest third over that in the lowest.
    """
    k, ranks = Z.shape[1], np.broadcast_to(stats.rankdata(level, axis=-1), Z.shape)
    if k < FEWEST:
        return Test(1.0, 1.0)
    # The score for a trend in the log variance, with the residuals' ranks for their values.
    squares = stats.chi2.ppf(np.arange(1, 2 * k + 1) / (2 * k + 2), 1)
    squares = squares[(2 * stats.rankdata(np.abs(Z), axis=1)).astype(int) - 1]
    trend = np.median((_standardised(squares) * _standardised(ranks)).mean(1))
    ordered = np.abs(np.take_along_axis(Z, ranks.argsort(1, kind="stable"), 1))
    low, high = (
        np.median(part.mean(1)) for part in (ordered[:, : k // 3], ordered[:, -(k // 3) :])
    )
    return Test(_two_sided(trend * np.sqrt(k - 1)), float(high / max(low, 1e-300)))


def outliers(Z: np.ndarray) -> np.ndarray:
    """For each datum, the probability that any of the `k` would lie as far out.

    A datum must stand out from the likelihood's errors and also from the other residuals, or else
    errors that are all too large would read as outliers.
    """
    k, sizes = Z.shape[1], np.abs(Z)
    if k < FEWEST:
        return np.minimum(2 * k * special.ndtr(-np.median(sizes, 0)), 1)
    kept = int(BULK * k)
    expected = special.ndtri((1 + (np.arange(kept) + 0.625) / (k + 0.25)) / 2)
    bulk = np.sqrt(np.square(np.sort(sizes, 1)[:, :kept]).sum(1) / np.square(expected).sum())
    among = np.median(sizes / np.maximum(bulk, 1e-300)[:, None], 0)
    # Where sd is a parameter, an outlier inflates it and hides, but not from the bulk.
    beside_bulk = stats.t.sf(among, BULK_EFFICIENCY * k)
    beside_law = special.ndtr(-np.minimum(np.median(sizes, 0), among))
    return np.minimum(2 * k * np.minimum(beside_bulk, beside_law), 1)


def _scores(Z: np.ndarray) -> np.ndarray:
    return special.ndtri(stats.rankdata(Z, axis=1) / (Z.shape[1] + 1))


def _standardised(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(1, keepdims=True)
    sd = centred.std(1, keepdims=True)
    return centred / np.where(sd > 0, sd, 1)


def _two_sided(z: float) -> float:
    return float(2 * special.ndtr(-abs(z)))
