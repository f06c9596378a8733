"""What a branch of the policy is given."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Generator, Tensor

from sale_botorch.generation.region import SearchRegion
from sale_botorch.models.domain import Domain
from sale_botorch.models.frozen import FrozenGP
from sale_botorch.models.surrogate import SurrogateModel

# Points closer than this share of the sample's spread are the same call.
_SAME_POINT = 1e-6


@dataclass(frozen=True)
class Situation:
    """The state in which one point is chosen, all on the unit cube.

    Args:
        surrogate: The surrogate, with pending points taken as evaluated.
        sample: `s x d` expected-posterior draws.
        taken: `t x d` points evaluated, failed or pending.
        domain: Where the density may be positive.
        bo_probability: The allocation rule's answer.
        trim: The search region's trimming level.
        generator: On the surrogate's device.
    """

    surrogate: SurrogateModel
    sample: Tensor
    taken: Tensor
    domain: Domain
    bo_probability: float
    trim: float
    generator: Generator

    @property
    def belief(self) -> SurrogateModel:
        """The released name of `surrogate`, which users' own branches read."""
        return self.surrogate

    @property
    def gp(self) -> FrozenGP:
        """The surrogate, for a branch that needs it to be a GP of the log density."""
        if not isinstance(self.surrogate, FrozenGP):
            raise TypeError("This branch needs a GP of the log density. Choose another.")
        return self.surrogate

    @cached_property
    def region(self) -> SearchRegion:
        """The BO branch's search region."""
        cube = torch.stack([torch.zeros_like(self.sample[0]), torch.ones_like(self.sample[0])])
        return SearchRegion(self.sample, cube, self.trim)

    @cached_property
    def spread(self) -> Tensor:
        """The sample's `d` standard deviations."""
        return (self.sample - self.sample.mean(0)).square().mean(0).sqrt()

    def searchable(self, U: Tensor) -> Tensor:
        """Whether points lie in both the search region and the domain, and not beyond a cliff."""
        inside = self.region.contains(U)
        if self.domain.cliff is not None:
            inside = inside & self.domain.cliff.edge.contains(U)
        return inside if self.domain.whole else inside & self.domain.contains(U)

    def is_new(self, u: Tensor) -> bool:
        """Whether a call at `u` would not repeat one."""
        apart = _SAME_POINT * self.spread + 1e-14
        return bool(((self.taken - u).abs() > apart).any(-1).all())

    def best_new(self, candidates: Tensor, scores: Tensor) -> Tensor | None:
        """The candidate with the highest score, above -inf, that would not repeat a call."""
        order = scores.argsort(descending=True, stable=True)
        order = order[scores[order] > -torch.inf]
        return next((candidates[row] for row in order if self.is_new(candidates[row])), None)


class Branch(Protocol):
    """A way to choose the next point."""

    def choose(self, situation: Situation) -> Tensor | None:
        """A point of the unit cube, or None if this branch has none to offer."""
