"""Parameters whose two ends are one point: wrapping, summaries, and where to cut the circle."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

# A circle is cut at one of this many places, so that the last bit of a value cannot move the cut.
PLACES = 32
# The concentration of the von Mises kernel that measures how near the high points lie to a cut.
# A point counts 1 on the cut, 0.14 a quarter turn away, and 0.02 opposite.
CONCENTRATION = 2.0
# Each move costs a refit. So the cut stays unless the high points are within about a quarter turn
# of it, and another place is several times better; and it is reviewed only as the record grows.
NEAR, GAIN, REVIEW_GROWTH = 0.1, 2.0, 1.15


def wrap(x: Tensor, low: float, high: float) -> Tensor:
    """Move values into [low, high] by whole periods. Those already there keep every bit."""
    outside = ((x < low) | (x > high)) & x.isfinite()
    return torch.where(outside, (low + (x - low) % (high - low)).clamp(low, high), x)


def mean_and_sd(x: Tensor, low: float, high: float) -> tuple[float, float]:
    """The circular mean of a vector, within the bounds, and its circular sd, sqrt(-2 log R).

    Both are in the units of `x`. The sd is the usual one for a narrow law, and grows without limit
    as the law becomes uniform.
    """
    radian = (high - low) / math.tau
    angles = (x - low) / radian
    direction = math.atan2(float(angles.sin().mean()), float(angles.cos().mean()))
    # 1 - R, in a form that keeps its digits for a narrow law.
    deficit = float(2 * ((angles - direction) / 2).sin().square().mean())
    sd = math.sqrt(-2 * math.log1p(-deficit)) if deficit < 1 else math.inf
    return low + radian * (direction % math.tau), radian * sd


def choose_cuts(turns: np.ndarray, y: np.ndarray, dim: int) -> np.ndarray:
    """Where to cut each of `k` circles, so that the high points lie away from the cuts.

    Every past review is replayed, so the answer follows from the record alone.

    Args:
        turns: `n x k` coordinates as shares of a turn, in order of arrival.
        y: Their `n` log densities, which need not be finite.
        dim: The number of free parameters.

    Returns:
        `k` shares of a turn.
    """
    places = np.arange(PLACES) / PLACES
    turns, order = turns[np.isfinite(y)], np.flatnonzero(np.isfinite(y))
    nearness = np.exp(CONCENTRATION * (np.cos(math.tau * (turns[..., None] - places)) - 1))
    circles, cuts = np.arange(turns.shape[1]), np.zeros(turns.shape[1], dtype=int)
    for count in _reviews(dim + 2, len(y)):
        values = y[order[order < count]]
        if len(values) < dim + 2:
            continue
        # Tempered so that a few points count even while one stands far above the others.
        depths = values.max() - values
        weights = np.exp(-depths / max(1.0, np.partition(depths, dim + 1)[dim + 1] / 2))
        costs = np.tensordot(weights / weights.sum(), nearness[: len(values)], axes=1)
        current = costs[circles, cuts]
        move = (current > NEAR) & (current > GAIN * costs.min(axis=1))
        cuts = np.where(move, costs.argmin(axis=1), cuts)
    return places[cuts]


def _reviews(first: int, last: int) -> Iterator[int]:
    count = first
    while count <= last:
        yield count
        count = math.ceil(REVIEW_GROWTH * count)
