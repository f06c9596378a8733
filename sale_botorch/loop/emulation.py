"""From a simulator's outputs to a surrogate: the emulator, or the scalar GP if that is better."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from sale_botorch.diagnostics import far_outputs
from sale_botorch.diagnostics.verdict import Checks
from sale_botorch.loop.config import Config
from sale_botorch.loop.learning import Learner, Memory
from sale_botorch.loop.refresh import GrowingRefresh
from sale_botorch.models.domain import Mask
from sale_botorch.models.observations import Observations
from sale_botorch.models.outputs.calls import Calls, gave_outputs
from sale_botorch.models.outputs.emulator import fit_emulator
from sale_botorch.models.outputs.model import OutputGP
from sale_botorch.models.outputs.surrogate import OutputSurrogate, working_region
from sale_botorch.models.outputs.target import Target
from sale_botorch.models.scalar.cliff_fit import without_cliff
from sale_botorch.models.surrogate import SurrogateModel
from sale_botorch.search.landscape import Landscape

_EVERY_CALL = GrowingRefresh(min_interval=1, share=0)
_SCALAR = "scalar."
# Both are cross-validated each time the calls have grown by this factor, on every fourth call.
_GROWTH, _FOLD = 1.25, 4
# Errors are relative to a call's depth. Below the first they make no difference, and below the
# second no rival is fitted.
_NEGLIGIBLE, _GOOD_ENOUGH = 0.02, 0.1
# The emulator gains more from each further call, so the scalar GP must be this much better to lead.
_HEAD_START = 0.5


@dataclass(frozen=True)
class OutputLearner(Learner):
    """Fits an emulator under the likelihood `target`."""

    target: Target = field(kw_only=True)
    allowed: Mask | None = field(default=None, kw_only=True)
    always_searches: ClassVar[bool] = True

    @property
    def initial_size(self) -> int:
        return self.config.initial_points or len(self.target.simulated) + 4

    def ready(self, data: Observations) -> bool:
        if data.outputs is None or not data.y.isfinite().any():
            return False
        needed = min(len(self.target.simulated) + 2, self.initial_size)
        return int(gave_outputs(data).sum()) >= needed

    def fit(self, data: Observations, memory: Memory) -> tuple[SurrogateModel, Memory]:
        calls, scalar = Calls.of(self.target, data), _scalar_part(memory)
        judged, leads = memory["contest"].tolist() if memory else (0, False)
        due = len(calls.y) >= max(self.config.initial_size(self.dim), _GROWTH * judged)
        if due or not leads:
            start = _emulator_part(memory, calls) if memory else None
            theta, logged = _fit(calls, start)
            memory = memory | {"theta": theta, "logged": logged.to(theta)}
        if due:
            advantage, scalar = self._cross_validate(data, memory, scalar)
            judged, leads = len(calls.y), advantage > (0 if leads else _HEAD_START)
        if leads:
            surrogate, scalar = super().fit(_values_only(data), scalar)
        else:
            surrogate = self._emulated(data, calls, memory)
        kept = {name: memory[name] for name in ("theta", "logged")}
        kept["contest"] = calls.y.new_tensor([judged, leads])
        return surrogate, kept | {_SCALAR + name: value for name, value in scalar.items()}

    def _cross_validate(
        self, data: Observations, memory: Memory, scalar: Memory
    ) -> tuple[float, Memory]:
        """The mean log of the emulator's error over the scalar GP's, on calls that neither saw."""
        rows = data.y.isfinite().nonzero()[:, 0]
        hidden = torch.zeros_like(data.y, dtype=torch.bool)
        hidden[rows[rows != data.y.nan_to_num(-torch.inf).argmax()].flip(0)[::_FOLD]] = True
        seen, unseen = data[~hidden], data[hidden]
        if len(unseen) < 3 or not super().ready(seen):
            return 0.0, scalar
        depth = data.y[rows].max() - unseen.y

        def misses(surrogate: SurrogateModel) -> Tensor:
            guess = (
                surrogate.mean(unseen.X)
                - surrogate.domain(seen, None).drop(unseen.X)
                + surrogate.offset
            )
            error = (guess - unseen.y).abs().clamp_max(1e6 + depth)
            return (error / (1 + depth) + _NEGLIGIBLE).log().mean()

        ours = misses(self._emulated(seen, Calls.of(self.target, seen), memory))
        if ours < math.log(_GOOD_ENOUGH):
            return 0.0, scalar
        rival, new = Learner(self.dim, self.config).fit(_values_only(seen), without_cliff(scalar))
        return float(ours - misses(rival)), scalar | without_cliff(new)

    def restore(self, data: Observations, memory: Memory) -> SurrogateModel:
        if memory["contest"][1]:
            return super().restore(_values_only(data), _scalar_part(memory))
        return self._emulated(data, Calls.of(self.target, data), memory)

    def _emulated(self, data: Observations, calls: Calls, memory: Memory) -> SurrogateModel:
        return OutputSurrogate.of(
            calls, _emulator_part(memory, calls), working_region(data, self.allowed)
        )

    def model(self, data: Observations, memory: Memory, bounds: Tensor | None = None) -> Any:
        """The `OutputGP`, unless the scalar GP leads."""
        if "contest" not in memory:
            return super().model(data, memory, bounds)
        if memory["contest"][1]:
            return super().model(_values_only(data), _scalar_part(memory), bounds)
        return self.outputs(data, memory, bounds)

    def outputs(
        self,
        data: Observations,
        memory: Memory | None = None,
        bounds: Tensor | None = None,
    ) -> OutputGP:
        """The emulator over all d columns of the unit cube, or of `bounds`."""
        calls = Calls.of(self.target, data)
        fitted, F = _emulator_part(memory, calls) if memory else None, calls.F
        if calls.coordinates is not None and data.outputs is not None:
            # The kernel that suits the coordinates suits the outputs, and is quicker to fit.
            F = data.outputs[gave_outputs(data)]
            fitted = (fitted or _fit(calls, None))[0], F[0].isnan()
        cube = torch.stack([torch.zeros_like(data.X[0]), torch.ones_like(data.X[0])])
        box = cube if bounds is None else bounds.to(cube)
        X, columns = torch.lerp(box[0], box[1], calls.X), self.target.simulated
        return OutputGP(X, F, box, log_density=-calls.depth, columns=columns, _fitted=fitted)

    def landscape(self, allowed: Mask) -> Landscape:
        return Landscape(self.target, allowed)

    def checks(self, surrogate: SurrogateModel) -> Checks:
        emulated = isinstance(surrogate, OutputSurrogate)
        return far_outputs.CHECKS if emulated else super().checks(surrogate)

    def parts(self, surrogate: SurrogateModel) -> Config:
        if not isinstance(surrogate, OutputSurrogate):
            return super().parts(surrogate)
        own = self.config.emulation
        ssmcmc, refresh = own.ssmcmc, own.refresh
        if surrogate.climbing:
            # In a climb every call outdates the fit, and the sample is of little use.
            ssmcmc, refresh = replace(ssmcmc, steps=2, warmup=0), _EVERY_CALL
        return replace(self.config, ssmcmc=ssmcmc, policy=own.policy, refresh=refresh)


def _fit(calls: Calls, start: tuple[Tensor, Tensor] | None) -> tuple[Tensor, Tensor]:
    logs = calls.coordinates is None
    return fit_emulator(calls.U, calls.F, calls.local, calls.slopes, start, logs)


def _emulator_part(memory: Memory, calls: Calls) -> tuple[Tensor, Tensor]:
    """Coordinates of the outputs change with the calls, and are never logged."""
    unreduced = calls.coordinates is None
    return memory["theta"], memory["logged"] > 0 if unreduced else calls.F[0].isnan()


def _scalar_part(memory: Memory) -> Memory:
    return {k.removeprefix(_SCALAR): v for k, v in memory.items() if k.startswith(_SCALAR)}


def _values_only(data: Observations) -> Observations:
    return replace(data, outputs=None)
