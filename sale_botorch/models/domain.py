"""The part of the unit cube where a density may be positive."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from sale_botorch.models.feasibility import Feasibility
from sale_botorch.models.scalar.cliff import Cliff

Mask = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Domain:
    """The unit cube, less what is ruled out in advance or has been learned to be infeasible.

    Beyond a `cliff` the density is not zero, but lower than the surrogate's by `drop`.
    """

    allowed: Mask | None = None
    feasibility: Feasibility | None = None
    cliff: Cliff | None = None

    @property
    def whole(self) -> bool:
        """Whether nothing in the cube is ruled out."""
        return self.allowed is None and self.feasibility is None

    def permits(self, U: Tensor) -> Tensor:
        """Whether `... x d` points pass all that is known for certain."""
        inside = (U.clamp(0, 1) == U).all(-1)
        return inside if self.allowed is None else inside & self.allowed(U).to(U.device)

    def contains(self, U: Tensor) -> Tensor:
        """Whether points are permitted, and more likely feasible than not."""
        inside = self.permits(U)
        return inside if self.feasibility is None else inside & self.feasibility.contains(U)

    def log_probability(self, U: Tensor) -> Tensor:
        """The log probability that the density is positive at each point, less a likely drop."""
        if self.feasibility is None:
            inside = torch.zeros_like(U[..., 0])
        else:
            inside = log_ndtr(self.feasibility.margin(U))
        if self.cliff is not None:
            inside = inside + self.cliff.log_share(U)
        return inside.masked_fill(~self.permits(U), -math.inf)

    def drop(self, U: Tensor) -> Tensor:
        """How far the log density lies below the surrogate's at each point."""
        return torch.zeros_like(U[..., 0]) if self.cliff is None else self.cliff.depth(U)

    def aside(self, failed: Tensor) -> Tensor:
        """The evaluated points that the surrogate does not rest on, given those with no value."""
        return failed if self.cliff is None else torch.cat([failed, self.cliff.aside])

    def doubt(self, U: Tensor) -> Tensor:
        """The share of each of `s x d` draws that a wrong edge or cliff may have put astray."""
        doubt = torch.zeros_like(U[..., 0]) if self.cliff is None else self.cliff.doubt(U)
        if self.feasibility is None:
            return doubt
        margin = self.feasibility.margin(U)
        return doubt + ndtr(-margin.abs()) / ndtr(margin).clamp_min(0.1)
