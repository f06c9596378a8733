"""The allocation rule and the branches for an emulator of a simulator's outputs."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from sale_botorch._checks import check_part, check_range
from sale_botorch.generation.reduction import VarianceReduction
from sale_botorch.generation.situation import Branch, Situation
from sale_botorch.models.outputs.scouting import searching
from sale_botorch.models.outputs.surrogate import OutputSurrogate

_RETREAT_POINTS = 16
# After this many high calls for each simulated parameter, other modes are sought however poorly
# the present one is known. It may be a plateau that no number of calls would pin down.
_LONG_STAY = 8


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
        worked = nearest < len(surrogate.X) + len(surrogate.pending)
        return next(iter(line[worked & (gaps > 1e-4) & situation.domain.contains(line)]), None)


@dataclass(frozen=True)
class Scouting:
    """Reduce uncertainty until the bulk is known, then look for other modes until none is likely.

    Args:
        branch: Chooses the other calls.
        known: The bulk is known once the log density's mean sd over it is below this many nats.
    """

    branch: Branch = VarianceReduction(tilt=0.0)
    known: float = 0.08

    def __post_init__(self) -> None:
        check_part(self, "branch", "choose")
        check_range(self, 0, 1e6, "known")

    def choose(self, situation: Situation) -> Tensor | None:
        surrogate = _emulated(situation.surrogate)
        high, k = int(surrogate.calls.high.sum()), surrogate.calls.U.shape[-1]
        known = high >= k + 3 and surrogate.sd(situation.sample).clamp_max(1).mean() < self.known
        stays = high / (_LONG_STAY * (k + 2))
        # A survey is dear, so one that has found nothing is repeated ever more rarely.
        turn = len(situation.taken) % (2 * max(int(stays), 1) ** 2) == 0
        due = (known and (turn or searching(surrogate.calls))) or (stays > 1 and turn)
        lead = surrogate.lead if due else None
        if lead is not None and situation.domain.contains(lead[None]) and situation.is_new(lead):
            return lead
        return self.branch.choose(situation)
