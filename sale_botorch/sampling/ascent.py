"""Local ascent within a region."""

from collections.abc import Callable

import torch
from torch import Tensor

from sale_botorch._minimise import minimise
from sale_botorch.models.domain import Mask

_TOLERANCE = 1e-6
_RETREAT_POINTS = 33


def ascend(
    function: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    scale: Tensor,
    inside: Mask,
    iterations: int,
) -> Tensor:
    """Climb by L-BFGS-B in the unit cube, and retreat towards `start` if that leaves `inside`.

    Args:
        function: Gives the `m` values and `m x d` gradients at `m x d` points.
        start: A point that is inside.
        scale: `d` typical distances, to precondition the search.
        inside: The region.
        iterations: The most steps to take.
    """
    if iterations == 0:
        return start
    scale = scale.clamp_min(1e-9)

    def loss(z: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = function((start + scale * z).unsqueeze(0))
        return -value[0], -scale * gradient[0]

    low, high = -start / scale, (1 - start) / scale
    top = start + scale * minimise(loss, torch.zeros_like(start), low, high, iterations, _TOLERANCE)
    steps = torch.linspace(0, 1, _RETREAT_POINTS, dtype=start.dtype, device=start.device)
    line = start.lerp(top.clamp(0, 1), steps.unsqueeze(-1))
    return line[function(line)[0].masked_fill(~inside(line), -torch.inf).argmax()]
