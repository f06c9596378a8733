"""Calls at the rim of a posterior, which plain draws seldom test. Points are `k x d`.

A GP's mean falls away beyond the calls, so it may cut a ridge short, and draws from a posterior
that is too narrow all come out as predicted. Or the mean runs on smoothly past a step that no call
has crossed.
"""

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import choose_rows, uniform
from sale_botorch.generation.audit import Audit

# Where a ridge is cut short, the truth has been seen to lie this many sds above the mean.
_HOPE = 5.0
# Nats. A tip is unsure by at least the first, and the search for one ends at the second.
_TIP_SDS = (0.3, 1.0)
# The search moves so many draws so many times, by up to this share of the way between two others.
_SEEKERS, _ROUNDS, _STEP = 96, 10, 0.3
# A call is high if it is above this quantile of the draws. A lower one may lie past a step.
_HIGH = 0.1


def tips(audit: Audit, most: int, generator: Generator) -> Tensor:
    """The posterior's least known ends, where it could still be as high as at a typical draw."""
    typical, (least, enough) = audit.heights.median(), _TIP_SDS

    def merit(U: Tensor) -> Tensor:
        sd = audit.surrogate.sd(U)
        shortfall = (typical - audit.predict(U) - _HOPE * sd).clamp_min(0)
        value = enough - (sd - enough).abs() - shortfall
        return value.masked_fill(~audit.domain.contains(U), -torch.inf)

    scores, rows = merit(audit.sample).topk(min(_SEEKERS, len(audit.sample)))
    U = audit.sample[rows]
    for _ in range(_ROUNDS):
        first, second = (choose_rows(audit.sample, len(U), generator) for _ in range(2))
        moved = (U + _STEP * uniform(U, generator, len(U), 1) * (first - second)).clamp(0, 1)
        scores, better = torch.stack([scores, merit(moved)]).max(0)
        U = torch.where(better.bool().unsqueeze(-1), moved, U)
    U = U[scores > least]
    Z, heights, points = audit.whiten(U), audit.predict(U), [U[:0]]
    while len(points) <= most and len(U):
        row = heights.argmax()
        points.append(U[row].unsqueeze(0))
        apart = (Z - Z[row]).norm(dim=-1) > Z[row].norm()
        U, Z, heights = U[apart], Z[apart], heights[apart]
    return torch.cat(points)


def open_side(audit: Audit, mass: float) -> Tensor:
    """A draw from the fullest half-space with no high call, if it holds over `mass`."""
    Z, X = audit.whiten(audit.sample), audit.data.X
    calls = audit.whiten(X[audit.predict(X) > audit.heights.quantile(_HIGH)])
    # The planes that are tried face a draw, or either end of a parameter.
    axes = torch.linalg.lstsq(Z, audit.sample - audit.sample.mean(0)).solution.mT
    normals = torch.cat([Z, axes, -axes])
    reached = (normals @ torch.cat([calls, 0 * Z[:1]]).mT).amax(-1, keepdim=True)
    beyond = normals @ Z.mT > reached
    beyond = beyond[beyond.sum(-1).argmax()]
    if beyond.sum() <= mass * len(Z):
        return audit.sample[:0]
    distances = (Z[beyond] - Z[beyond].mean(0)).norm(dim=-1)
    return audit.sample[beyond][distances.argmin(0, keepdim=True)]
