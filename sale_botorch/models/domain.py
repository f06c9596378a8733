"""The part of the unit cube where a density may be positive."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.special import log_ndtr

from sale_botorch.models.feasibility import Feasibility, learn_feasibility
from sale_botorch.models.frozen import FrozenGP
from sale_botorch.models.observations import Observations

Mask = Callable[[Tensor], Tensor]

# A value lies beyond a cliff if it is this many times deeper than the high points reach, where the
# GP's mean is still high. It takes a few such values to make an edge.
_CLIFF_DEPTH, _CLIFF_POINTS = 20, 2


@dataclass(frozen=True)
class Domain:
    """The unit cube, less what is ruled out in advance or has been learned to be infeasible."""

    allowed: Mask | None = None
    feasibility: Feasibility | None = None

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
        """The log probability that the density is positive at each point."""
        if self.feasibility is None:
            inside = torch.zeros_like(U[..., 0])
        else:
            inside = log_ndtr(self.feasibility.margin(U))
        return inside.masked_fill(~self.permits(U), -math.inf)


def learn_domain(observations: Observations, gp: FrozenGP, allowed: Mask | None) -> Domain:
    """The domain that the observations show, given the GP of their finite values.

    A penalty such as -1e10 is finite, so the GP all but ignores it as noise and carries on
    smoothly. Where that leaves mass on such values, they count as zero density.
    """
    depth = gp.y.max() - gp.noise.level
    deep = gp.y < gp.noise.level - _CLIFF_DEPTH * depth
    if gp.noise.slope > 0 and (deep & (gp.fitted > gp.noise.level)).sum() >= _CLIFF_POINTS:
        # The GP's rows are the finite observations, in order.
        y, beyond = observations.y.clone(), deep & (gp.fitted > gp.y / 2)
        y[y.isfinite().nonzero().squeeze(-1)[beyond]] = -math.inf
        observations = replace(observations, y=y)
    return Domain(allowed, learn_feasibility(observations))
