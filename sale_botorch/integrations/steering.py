"""A score in the shape that a gradient optimiser can climb, with the order of its values kept.

L-BFGS-B and SLSQP start from random points, take their first steps in the user's units, and stop
by absolute tolerances. On a smooth score of a narrow posterior, or of parameters in unlike units,
they stall hundreds of widths away. So the score is left as it is only on the slopes below a good
batch that is known beforehand. Above that batch it has no gradient, so they stop. Far below
it is a staircase, tilted into a round bowl about that batch, whose bottom they reach in a step.
"""

from collections.abc import Callable

import torch
from torch import Tensor

# From `b x q x d` points of the unit cube to their `b` values and, if asked, their gradients.
Slope = Callable[[Tensor, bool], tuple[Tensor, Tensor]]

# Nats. The height of a stair, and the gain over one width of the posterior that is not worth a
# step. Closer to a peak than that, a line search fails in the rounding errors of the variance.
_STAIR, _FLAT = 0.01, 0.05
# Nats for each point, from the known batch down to the bowl. This slope leads to the best that a
# constraint allows. Where a start would stall on it, there is none.
_SLOPE = 400.0
# A start stalls if one of the posterior's widths is this many times another, or this many units.
_UNLIKE = 300.0
# No start lies on a slope that covers less than this share of the box.
_RARE = 1e-3


def steered(
    slope: Slope, X: Tensor, bounds: Tensor, factor: Tensor, good: Tensor, level: Tensor
) -> Tensor:
    """The `b` values of `b x q x d` points, with first derivatives.

    Args:
        slope: The score.
        X: Points in the coordinates of `bounds`.
        bounds: `2 x d`.
        factor: A `d x d` root of the posterior's covariance on the unit cube.
        good: `q x d` points of the unit cube.
        level: Their score.
    """
    box = bounds[1] - bounds[0]
    U = (X - bounds[0]) / box
    wanted = X.requires_grad and torch.is_grad_enabled()
    value, gradient = slope(U.detach(), wanted)
    stairs = _STAIR * (value / _STAIR).floor()
    above = value > level - _STAIR
    if wanted:
        # A gradient that points out of the box moves nothing.
        free = gradient.masked_fill((U <= 0) & (gradient < 0) | (U >= 1) & (gradient > 0), 0)
        flat = (free @ factor).square().sum(-1).mean(-1) < _FLAT**2
        gradient = gradient.masked_fill((flat | above).view(-1, 1, 1), 0)
        value = value + ((U - U.detach()) * gradient).sum((-2, -1))
    edge = level - (_STAIR if _starts_stall(box, factor) else _SLOPE * len(good))
    # With a curvature of 1 the first step is exact. A small box needs more, to beat tolerances.
    curvature = box.max().clamp_max(1) ** -2
    bowl = curvature * ((U - good) * box).square().sum((-2, -1)) / 2
    depth = curvature * len(good) * box.square().sum() / 2
    below = edge + (stairs - edge) * (1 + depth / _STAIR) - bowl
    return torch.where(value < edge, below, value)


def _starts_stall(box: Tensor, factor: Tensor) -> bool:
    widths = torch.linalg.svdvals(box.unsqueeze(-1) * factor)
    share = (2 * (2 * _SLOPE) ** 0.5 * torch.linalg.svdvals(factor)).clamp_max(1).prod()
    return bool(widths.max() > _UNLIKE * widths.min().clamp_max(1) and share > _RARE)
