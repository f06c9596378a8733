"""SALE's choice of one point: allocate, then ask a branch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from sale_botorch._checks import check_part, check_range
from sale_botorch._runtime import normal, uniform
from sale_botorch.generation.edge import choose_on_edge
from sale_botorch.generation.reduction import VarianceReduction
from sale_botorch.generation.situation import Branch, Situation
from sale_botorch.generation.trust import ClimbAllocation, TrustClimb
from sale_botorch.models.domain import Domain
from sale_botorch.models.surrogate import SurrogateModel


class Choice(NamedTuple):
    """A point of the unit cube, the branch that chose it, and the BO probability then."""

    point: Tensor
    branch: str
    bo_probability: float


@dataclass(frozen=True)
class Policy:
    """The parts that choose a point.

    Args:
        allocation: Maps a model to the probability of the BO branch.
        optimisation: The BO branch.
        calibration: The UR branch.
        trim: The search region's trimming level α.
    """

    allocation: Callable[[Any], float] = ClimbAllocation()
    optimisation: Branch = TrustClimb()
    calibration: Branch = VarianceReduction()
    trim: float = 0.1

    def __post_init__(self) -> None:
        check_part(self, "allocation", "__call__")
        check_part(self, "optimisation", "choose")
        check_part(self, "calibration", "choose")
        check_range(self, 0, 0.99, "trim")

    def choose(
        self,
        gp: SurrogateModel,
        sample: Tensor,
        pending: Tensor,
        failed: Tensor,
        domain: Domain,
        generator: Generator,
    ) -> Choice:
        """A point that repeats no call. All points are on the unit cube.

        Args:
            gp: The surrogate about the log density.
            sample: `s x d` expected-posterior draws.
            pending: `m x d` points whose values have not come back.
            failed: `f x d` points that gave no finite value.
            domain: Where the density may be positive.
            generator: On its device.
        """
        probability, taken = self.allocation(gp), torch.cat([gp.X, pending, failed])
        situation = Situation(
            gp.believing(pending), sample, taken, domain, probability, self.trim, generator
        )
        if uniform(sample, generator, 1) < probability:
            point = self.optimisation.choose(situation)
            if point is not None and situation.is_new(point):
                return Choice(point, "bo", probability)
        for branch in (choose_on_edge, self.calibration.choose, _nearby):
            point = branch(situation)
            if point is not None and situation.is_new(point):
                return Choice(point, "ur", probability)
        raise RuntimeError("No permitted point is left to evaluate. Check the constraints.")


def _nearby(situation: Situation) -> Tensor | None:
    """The last resort, once every point of the sample is taken: one close to the incumbent."""
    surrogate, generator, count = situation.surrogate, situation.generator, 256
    centre = surrogate.incumbent.clamp(0, 1)
    sizes = 10 ** (-6 * uniform(centre, generator, count, 1))
    points = centre + sizes * normal(centre, generator, count, len(centre))
    points = points[situation.domain.permits(points)]
    return situation.best_new(points, surrogate.mean(points) + surrogate.sd(points).log())
