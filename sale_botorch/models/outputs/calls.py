"""A simulator's calls under a likelihood, and how that likelihood feels an emulator's errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from sale_botorch.models.frame import high_depth
from sale_botorch.models.observations import Observations
from sale_botorch.models.outputs.emulator import Emulator
from sale_botorch.models.outputs.local import LocalSet
from sale_botorch.models.outputs.target import Target

# The likelihood is probed at this many calls, by steps of this share of a held-out error.
_ANCHORS, _PROBE = 10, 0.2
# Stands for -inf among the values, which must be finite for the samplers.
_DEEPEST = 1e18


class Sensitivity(NamedTuple):
    """An error of variance κ moves the log density by √(slope · κ), and lowers it by fall · κ."""

    slope: Tensor
    fall: Tensor

    def sd(self, variance: Tensor) -> Tensor:
        """The root mean square of both together, in nats."""
        return (self.slope * variance + (self.fall * variance).square()).sqrt()


def gave_outputs(data: Observations) -> Tensor:
    """`n` flags of the calls that did not fail, whose outputs are then all finite."""
    assert data.outputs is not None
    return data.outputs[:, 0].isfinite()


@dataclass(frozen=True)
class Calls:
    """The calls that gave outputs: `n x d` points, `n x m` outputs and `n` finite values.

    `searched` flags those of the local searches, and `differences` their short moves for a slope.
    With `coordinates`, which maps a call's outputs to a few numbers, `F` and `target` are of those.
    """

    target: Target
    X: Tensor
    F: Tensor
    y: Tensor
    searched: Tensor
    differences: Tensor
    coordinates: Callable[[Tensor], Tensor] | None = None

    @classmethod
    def of(cls, target: Target, data: Observations) -> "Calls":
        """From all the evaluations, failed ones too. At least one value must be finite."""
        assert data.outputs is not None
        good = gave_outputs(data)
        X, F, y = data.X[good], data.outputs if good.all() else data.outputs[good], data.y[good]
        y = y.nan_to_num(-torch.inf, neginf=-torch.inf)
        coordinates = None
        if reduced := target.reduce and target.reduce(F, int(y.argmax())):
            target, F, coordinates = reduced
        X, y = target.profiled(X, F, y, torch.stack(F.aminmax(dim=0)))
        notes = replace(data, outputs=None)[good].notes
        searched = notes.made_for("search")
        differences = searched & notes.mean.isnan() & (notes.group >= 0)
        return cls(
            target, X, F, y.clamp_min(y.max() - _DEEPEST), searched, differences, coordinates
        )

    def as_modelled(self, outputs: Tensor) -> Tensor:
        """`n x m` outputs of the simulator, in the form of `F`."""
        return outputs if self.coordinates is None else self.coordinates(outputs)

    def joined(self, x: Tensor, outputs: Tensor, value: Tensor) -> "Calls":
        """These calls and one more, given with a leading dimension of 1."""
        pairs = (
            (self.X, x),
            (self.F, outputs),
            (self.y, value),
            (self.searched, value.isnan()),
            (self.differences, value.isnan()),
        )
        X, F, y, searched, differences = map(torch.cat, pairs)
        return replace(self, X=X, F=F, y=y, searched=searched, differences=differences)

    @cached_property
    def U(self) -> Tensor:
        """The `n x k` points as the simulator saw them."""
        return self.target.inputs(self.X)

    @cached_property
    def high(self) -> Tensor:
        """Whether each call lies in the posterior, as far as that has been found."""
        return self.depth <= high_depth(self.X.shape[-1])

    @cached_property
    def local(self) -> LocalSet:
        return LocalSet.of(self.U, self.depth, self.X.shape[-1])

    @cached_property
    def depth(self) -> Tensor:
        """How far each call lies below the best, as the local set judges it.

        A search leaves many calls in lesser modes and on plateaus, which would stretch the set over
        the whole box. So its calls count only if they are as high as a draw. Its differences
        lie at infinity, which `LocalSet` takes to mean that they should not be fitted exactly.
        """
        depth = self.y.max() - self.y
        low = self.searched & (depth > high_depth(self.X.shape[-1]) / 3)
        depth = torch.where(low, depth + _DEEPEST, depth)
        return depth.masked_fill(self.differences & (depth > 0), torch.inf)

    @cached_property
    def _anchors(self) -> Tensor:
        """The latest calls that are as high as a typical draw, or else the highest."""
        height = self.y.clamp_max(self.y.max() - self.X.shape[-1]).flip(0)
        count = min(_ANCHORS, self.U.shape[-1] + 3, max(int(self.high.sum()), 3))
        return len(height) - 1 - height.argsort(descending=True, stable=True)[:count]

    def nudged(self, emulator: Emulator, rows: Tensor, changes: Tensor) -> Tensor:
        """`r x a`: how `a` calls' values move under each of `r x m` changes of modelled outputs."""
        Z, count = emulator.scales.forward(self.F[rows]), len(rows)
        index = torch.arange(len(changes) * count, device=Z.device)
        change, call = index // count, index % count

        def outputs(part: slice) -> Tensor:
            return emulator.scales.inverse(Z[call[part]] + changes[change[part]])

        values = self.target(outputs, self.X[rows][call], emulator.seen)
        return values.view(-1, count) - self.y[rows]

    def slopes(self, emulator: Emulator, changes: Tensor) -> Tensor:
        """The slope of the log density along each change, at calls spread over the posterior."""
        step = _PROBE * emulator.held_out_sd[emulator.loo_rows].median()
        return self.nudged(emulator, self._anchors, step * changes).nan_to_num(0, 0, 0)

    def sensitivity(self, emulator: Emulator) -> Sensitivity:
        """How much this emulator's errors matter in the posterior."""
        errors, rows = emulator.errors, self._anchors
        step = _PROBE * emulator.held_out_sd[emulator.loo_rows].median() * len(errors) ** 0.5
        moves = self.nudged(emulator, rows, step * torch.cat([errors, -errors]))
        up, down = moves.nan_to_num(torch.nan, torch.nan, torch.nan).chunk(2)
        slope = ((up - down) / (2 * step)).square().nansum(0)
        fall = ((up + down) / (2 * step**2)).abs().nansum(0)
        return Sensitivity(slope.median().clamp_min(1e-30), fall.median().clamp_min(1e-30))
