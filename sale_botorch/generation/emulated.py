"""The allocation rule and the branches for an emulator of a simulator's outputs."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sale_botorch._checks import check_range
from sale_botorch.generation.reduction import VarianceReduction
from sale_botorch.generation.situation import Branch, Situation
from sale_botorch.models.outputs.surrogate import OutputSurrogate

_RETREAT_POINTS = 16


def _emulated(surrogate: Any) -> OutputSurrogate:
    if not isinstance(surrogate, OutputSurrogate):
        raise TypeError("This part needs an emulator of a simulator's outputs. Choose another.")
    return surrogate


@dataclass(frozen=True)
class PromiseAllocation:
    """The BO probability tanh²(g / s), where the emulator expects to gain g nats on the best call.

    Args:
        scale: s is this times 1 + d / 8, since a draw lies about d / 2 nats below the mode.
    """

    scale: float = 2.5

    def __post_init__(self) -> None:
        check_range(self, 1e-6, 1e6, "scale")

    def __call__(self, surrogate: Any) -> float:
        surrogate = _emulated(surrogate)
        return (
            math.tanh(
                surrogate.predicted_improvement / (self.scale * (1 + surrogate.X.shape[-1] / 8))
            )
            ** 2
        )


@dataclass(frozen=True)
class PathClimb:
    """The annealed objective at its cold end: the top of one path, climbed from the incumbent.

    A path's outputs stray from the data where the emulator is unsure, so the step stays within
    what the calls support. Its random slope sends it along the directions that they have not tried.
    """

    def choose(self, situation: Situation) -> Tensor | None:
        surrogate = _emulated(situation.surrogate)
        inputs, start = surrogate.calls.target.inputs, surrogate.X[surrogate.y.argmax()]
        top = surrogate.climb(surrogate.path(situation.generator), surrogate.incumbent).point
        # A failed call teaches the emulator nothing, so the step retreats from those by itself.
        steps = torch.linspace(1, 0, _RETREAT_POINTS, dtype=top.dtype, device=top.device)
        line, radius = start.lerp(top, steps[:-1, None] ** 2), surrogate.emulator.local.radius
        gaps, nearest = torch.cdist(inputs(line) / radius, inputs(situation.taken) / radius).min(-1)
        worked = nearest < len(surrogate.emulator.gp.X)
        return next(iter(line[worked & (gaps > 1e-4) & situation.domain.contains(line)]), None)


@dataclass(frozen=True)
class Scouting:
    """A part that released configs name. `search/` has taken over all but its `branch`."""

    branch: Branch = VarianceReduction(tilt=0.0)
    known: float = 0.08

    def choose(self, situation: Situation) -> Tensor | None:
        return self.branch.choose(situation)
