"""A damped Newton ascent that needs only batches of values.

A user's likelihood has no gradient, but a batch costs little more than one point. So a whole
Hessian by differences is cheaper here than the many small steps of L-BFGS.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# The step of the differences, in units of `scale`.
_STEP = 1e-3
# The search ends when a step gains less than this, or this share of all that was gained.
_SMALL_GAIN, _SMALL_SHARE = 0.01, 0.005


class Summit(NamedTuple):
    """A local maximum in the unit cube, its value, and minus the `d x d` Hessian close by."""

    point: Tensor
    value: Tensor
    curvature: Tensor


def newton(
    function: Callable[[Tensor], Tensor],
    start: Tensor,
    scale: Tensor,
    iterations: int = 12,
    project: Callable[[Tensor], Tensor] | None = None,
) -> Summit:
    """Climb from `start` within the unit cube, trying many dampings at each step.

    Args:
        function: Maps `m x d` points to `m` log densities, which may be -inf.
        start: A `d`-dim point.
        scale: `d` typical distances.
        iterations: The most steps.
        project: Moves `m x d` points into a smaller region, such as a trust region.
    """
    dim, eye = len(start), torch.diag(torch.ones_like(start))
    rows, columns = torch.triu_indices(dim, dim, 1, device=start.device)
    width = _STEP * scale
    stencil = torch.cat([0 * eye[:1], eye, -eye, eye[rows] + eye[columns]]) * width
    dampings = torch.logspace(-8, 3, 23, dtype=start.dtype, device=start.device).unsqueeze(-1)
    x, gained = start, 0.0
    for _ in range(iterations):
        middle = x.clamp(width, 1 - width)
        values = function(torch.cat([x.unsqueeze(0), middle + stencil]))
        value, changes = values[0], values[2:] - values[1]
        up, down, both = changes.split([dim, dim, len(rows)])
        A = torch.diag(up + down)
        A[rows, columns] = A[columns, rows] = both - up[rows] - up[columns]
        A = A.nan_to_num(0, 0, 0) / -(_STEP**2)
        # Beside a place of zero density, the difference on the other side has to do.
        sides = torch.stack([up, -down]).nan_to_num(torch.nan, torch.nan, torch.nan)
        slope = sides.nanmean(0).nan_to_num(0) / _STEP - A @ ((x - middle) / scale)
        free = ~(((x <= 0) & (slope < 0)) | ((x >= 1) & (slope > 0)))
        size = (slope * free).norm()
        if not 0 < size < torch.inf:
            break
        stiffness, axes = torch.linalg.eigh(A / size * free * free.unsqueeze(-1))
        steps = ((slope * free / size) @ axes / (stiffness.abs() + dampings)) @ axes.mT * scale
        candidates = (x + torch.cat([steps, steps[:12:2] / 2])).clamp(0, 1)
        candidates = candidates if project is None else project(candidates)
        top, row = function(candidates).max(0)
        if not (gain := float(top - value)) > 0:
            break
        x, value, gained = candidates[row], top, gained + gain
        if gain < max(_SMALL_GAIN, _SMALL_SHARE * gained):
            break
    return Summit(x, value, A / scale / scale.unsqueeze(-1))
