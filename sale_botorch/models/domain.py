"""The part of the unit cube where a density may be positive."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import log_ndtr

from sale_botorch.models.feasibility import Feasibility

Mask = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Domain:
    """The unit cube, less what is ruled out in advance or has been learned to be infeasible."""

    allowed: Mask | None = None
    feasibility: Feasibility | None = None

    def permits(self, U: Tensor) -> Tensor:
        """Whether `... x d` points pass all that is known for certain."""
        inside = ((U >= 0) & (U <= 1)).all(-1)
        return inside if self.allowed is None else inside & self.allowed(U).to(U.device)

    def contains(self, U: Tensor) -> Tensor:
        """Whether points are permitted, and more likely feasible than not."""
        inside = self.permits(U)
        return inside if self.feasibility is None else inside & self.feasibility.contains(U)

    def log_probability(self, U: Tensor) -> Tensor:
        """The log probability that the density is positive at each point."""
        if self.feasibility is None:
            inside = torch.zeros_like(U[..., 0])
        else:
            inside = log_ndtr(self.feasibility.margin(U))
        return inside.masked_fill(~self.permits(U), -math.inf)
