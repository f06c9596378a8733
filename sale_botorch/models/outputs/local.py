"""The part of the unit cube in which an emulator has to be accurate."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sale_botorch.models.frame import high_depth

# Calls within this many radii of a core call count in full.
_REACH = 1.2
# A call whose outputs moved this many times further than its point did is as good as far away.
_BLOW_UP = 3.0
# No coordinate of the frame is thinner than this share of the others, while few calls are high.
_THINNEST = 0.3
# Added to the core's scatter, whose thinnest axes a few calls say little about.
_RIDGE = 0.01
# The core reaches this many times as deep as the posterior, to hold the slopes around it.
_SHOULDERS = 2.0
# A call at infinite depth counts as this remote, at least. A cluster of exact differences would pin
# down slopes that the kernel cannot join up, and make it ring across the whole posterior.
_COARSE = 1.5


@dataclass(frozen=True)
class LocalSet:
    """The calls that matter most, and the frame that they span.

    Args:
        core: Their `c` indices, in the order of the calls.
        points: The `c x k` calls.
        centre: `k`, their mean.
        radius: `k` lengths that put a typical one of them at distance 1 from the centre.
        axes, log_widths: The eigenvectors of their scatter in radii, and half its log eigenvalues.
        high: Which of all `n` calls have values so high that their outputs cannot have blown up.
        coarse: The least remoteness of each of the `n` calls.
    """

    core: Tensor
    points: Tensor
    centre: Tensor
    radius: Tensor
    axes: Tensor
    log_widths: Tensor
    high: Tensor
    coarse: Tensor | float = 0.0

    @classmethod
    def of(cls, U: Tensor, depth: Tensor | None, dim: int) -> "LocalSet":
        """The high calls and those nearest to the best one, or all calls if no depths are given.

        Args:
            U: `n x k` calls.
            depth: How far each one's log density lies below the best.
            dim: The number of parameters of that density.
        """
        k = U.shape[-1]
        base = U.std(0, correction=0)
        base = torch.where(base > 1e-12, base, 0.3)
        if depth is None:
            everywhere = U[:, 0].isfinite()
            return cls._around(U, everywhere, base * math.sqrt(k), ~everywhere)
        high = depth <= _SHOULDERS * high_depth(dim)
        chosen, floor = high.clone(), _THINNEST / (1 + int(high.sum()) / (k + 1))
        distances = ((U - U[depth.argmin()]) / base).norm(dim=-1)
        chosen[distances.argsort(stable=True)[: k + 3]] = True
        shares = U[chosen].std(0, correction=0) / base
        shares = shares.clamp_min(floor * shares.median()).clamp_min(1e-3 * shares.max() + 1e-9)
        local = cls._around(U, chosen, base * shares * math.sqrt(k), high)
        return replace(local, coarse=_COARSE * depth.isinf().to(U))

    @classmethod
    def _around(cls, U: Tensor, chosen: Tensor, radius: Tensor, high: Tensor) -> "LocalSet":
        points = U[chosen]
        centre, (count, k) = points.mean(0), points.shape
        Z = (points - centre) / radius
        squares, axes = torch.linalg.eigh(Z.mT @ Z * (k / count))
        squares = squares.clamp_min(0) + _RIDGE * min((k + 1) / count, 1) ** 2
        widths = (squares / squares.mean()).log() / 2
        return cls(chosen.nonzero()[:, 0], points, centre, radius, axes, widths, high)

    def rotation(self, share: Tensor) -> Tensor:
        """The symmetric map that takes out this share of the core's correlation, at equal size."""
        gains = (-share * self.log_widths).exp()
        gains = gains / (gains * self.log_widths.exp()).square().mean().sqrt()
        return (self.axes * gains) @ self.axes.mT

    def remoteness(self, U: Tensor) -> Tensor:
        """How many radii `... x k` points lie beyond the reach of the core."""
        A, B = (U - self.centre) / self.radius, (self.points - self.centre) / self.radius
        nearest = (B.square().sum(-1) - 2 * A @ B.mT).amin(-1) + A.square().sum(-1)
        return (nearest.clamp_min(_REACH**2).sqrt() - _REACH).clamp_min(0)

    def wildness(self, U: Tensor, Z: Tensor) -> Tensor:
        """For `n` calls with their modelled outputs, how far the outputs have blown up."""
        moves = (Z - Z[self.core].median(0).values).abs_()
        typical = moves[self.core].kthvalue(math.ceil(0.7 * len(self.core)), 0).values
        size = moves.div_(typical.masked_fill(typical == 0, torch.inf)).norm(dim=-1)
        usual = torch.maximum(size[self.core].median(), size.masked_fill(~self.high, 0).max() / 2)
        size = size / usual.clamp_min(1e-300)
        distance = ((U - self.centre) / self.radius).norm(dim=-1).clamp_min(1)
        wild = (size / _BLOW_UP - distance).nan_to_num(0).clamp(0, 1e30).masked_fill(self.high, 0)
        return wild.clamp_min(self.coarse)
