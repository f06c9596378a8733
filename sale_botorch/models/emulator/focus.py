"""The part of the unit cube in which an emulator has to be accurate."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# Calls within this many radii of a core call count in full.
_REACH = 1.2
# A call whose outputs moved this many times further than its point did is as good as far away.
_BLOW_UP = 3.0
# No coordinate of the frame is thinner than this share of the others, while few calls are high.
_THINNEST = 0.3


def high_depth(dim: int) -> float:
    """Nats below the best value that hold all but a sliver of a posterior."""
    return 10.0 + 2 * dim


@dataclass(frozen=True)
class Focus:
    """The calls that matter most, and the frame that they span.

    Args:
        core: Their `c` indices, in the order of the calls.
        points: The `c x k` calls.
        centre: `k`, their mean.
        radius: `k` lengths that put a typical one of them at distance 1 from the centre.
    """

    core: Tensor
    points: Tensor
    centre: Tensor
    radius: Tensor

    @classmethod
    def of(cls, U: Tensor, depth: Tensor | None, dim: int) -> "Focus":
        """The high calls and those nearest to the best one, or all calls if no depths are given.

        Args:
            U: `n x k` calls.
            depth: How far each one's log density lies below the best.
            dim: The number of parameters of that density.
        """
        count, k = U.shape
        base = U.std(0, correction=0)
        base = torch.where(base > 1e-12, base, 0.3)
        if depth is None:
            return cls(torch.arange(count, device=U.device), U, U.mean(0), base * math.sqrt(k))
        chosen = depth <= high_depth(dim)
        floor = _THINNEST / (1 + int(chosen.sum()) / (k + 1))
        distances = ((U - U[depth.argmin()]) / base).norm(dim=-1)
        chosen[distances.argsort(stable=True)[: k + 3]] = True
        points = U[chosen]
        shares = points.std(0, correction=0) / base
        shares = shares.clamp_min(floor * shares.median()).clamp_min(1e-3 * shares.max() + 1e-9)
        return cls(chosen.nonzero()[:, 0], points, points.mean(0), base * shares * math.sqrt(k))

    def remoteness(self, U: Tensor) -> Tensor:
        """How many radii `... x k` points lie beyond the reach of the core."""
        A, B = (U - self.centre) / self.radius, (self.points - self.centre) / self.radius
        nearest = (B.square().sum(-1) - 2 * A @ B.mT).amin(-1) + A.square().sum(-1)
        return (nearest.clamp_min(_REACH**2).sqrt() - _REACH).clamp_min(0)

    def wildness(self, U: Tensor, Z: Tensor) -> Tensor:
        """For `n` calls with their modelled outputs, how far the outputs have blown up."""
        moves = (Z - Z[self.core].median(0).values).abs_()
        typical = moves[self.core].quantile(0.7, 0, interpolation="lower")
        size = moves.div_(typical.masked_fill(typical == 0, torch.inf)).norm(dim=-1)
        size = size / size[self.core].median().clamp_min(1e-300)
        distance = ((U - self.centre) / self.radius).norm(dim=-1).clamp_min(1)
        return (size / _BLOW_UP - distance).nan_to_num(0).clamp(0, 1e30)
