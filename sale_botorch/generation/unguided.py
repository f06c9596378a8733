"""Parts that each switch off some of SALE's guidance, for baselines and ablations."""

from dataclasses import dataclass, fields
from functools import cached_property

import torch
from botorch.models.model import Model
from torch import Tensor

from sale_botorch._checks import check_count, check_part, check_range
from sale_botorch._runtime import uniform
from sale_botorch.generation.region import SearchRegion
from sale_botorch.generation.situation import Branch, Situation

# Uniform draws among which to look for one that the domain contains.
_TRIES = 256


@dataclass(frozen=True)
class FixedAllocation:
    """A BO probability that never changes: 1 for the BO branch alone, 0 for the UR branch alone.

    Args:
        probability: From 0 to 1.
    """

    probability: float

    def __post_init__(self) -> None:
        check_range(self, 0, 1, "probability")

    def __call__(self, model: Model) -> float:
        return float(self.probability)


class _Unrestricted(Situation):
    @cached_property
    def region(self) -> SearchRegion:
        # A single point varies in no direction, so its region is the whole cube.
        point = self.sample[:1]
        return SearchRegion(point, torch.cat([torch.zeros_like(point), torch.ones_like(point)]))


@dataclass(frozen=True)
class WholeBox:
    """Run a branch with the whole box as its search region.

    Args:
        branch: The branch.
        points: Also replace the expected-posterior sample, from which the branch takes its starts
            or candidates, by a fresh Latin hypercube of this size.

    Example:
        >>> gp_ucb = WholeBox(ConfidenceBoundSearch(), points=8)
    """

    branch: Branch
    points: int | None = None

    def __post_init__(self) -> None:
        check_part(self, "branch", "choose")
        if self.points is not None:
            check_count(self, 2, "points")

    def choose(self, situation: Situation) -> Tensor | None:
        state = {field.name: getattr(situation, field.name) for field in fields(situation)}
        if self.points is not None:
            like = situation.sample
            ranks, jitter = uniform(like, situation.generator, 2, self.points, like.shape[-1])
            state["sample"] = (ranks.argsort(0) + jitter) / self.points
        return self.branch.choose(_Unrestricted(**state))


@dataclass(frozen=True)
class RandomInterleaving:
    """Give every second call to a uniform point of the box, as GP-UCB+ does.

    Failed and pending calls count, so a batch alternates too.

    Args:
        branch: Chooses the other calls: those made after an even number.
    """

    branch: Branch

    def __post_init__(self) -> None:
        check_part(self, "branch", "choose")

    def choose(self, situation: Situation) -> Tensor | None:
        if len(situation.taken) % 2 == 0:
            return self.branch.choose(situation)
        points = uniform(situation.sample, situation.generator, _TRIES, situation.sample.shape[-1])
        return next(iter(points[situation.domain.contains(points)]), None)
