"""From a simulator's calls to the emulator of a field."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sale_botorch.likelihoods.base import Likelihood
from sale_botorch.models.fields.emulator import Components, FieldEmulator
from sale_botorch.models.fields.kernel import Kernel
from sale_botorch.models.fields.likelihood import ReducedLikelihood
from sale_botorch.space.scores import NormalScores

# Steps of the kernel's fit from nothing, and from the last fit.
_COLD_STEPS, _WARM_STEPS = 12, 3
# The emulator is centred on the calls that fit the data best: this share, and at least so many.
_CORE_SHARE, _CORE = 0.3, 25
# A step of the fit is cubic in the calls, so it takes only the latest.
_FIT_CALLS = 2000


@dataclass(frozen=True)
class FieldCalls:
    """The calls that gave outputs.

    Args:
        scores: The map of the parameters.
        inputs: The scores that move the outputs.
        Z, F: The calls' `n x d` scores and `n x m` outputs.
        merit: `n` numbers that are higher for calls that fit the data better.
        likelihood: Says which errors matter. Without it, each counts against its output's spread.
    """

    scores: NormalScores
    inputs: list[int]
    Z: Tensor
    F: Tensor
    merit: Tensor
    likelihood: Likelihood | None = None

    @cached_property
    def core(self) -> Tensor:
        count = max(_CORE, int(_CORE_SHARE * len(self.Z)))
        return self.merit.argsort(descending=True, stable=True)[:count]

    def features(self, Z: Tensor) -> Tensor:
        """The emulator's inputs at `s x d` scores."""
        return self.scores.features(Z)[0][:, self.inputs]

    def emulator(self, memory: dict[str, Tensor]) -> FieldEmulator:
        """The emulator with the hyperparameters that `fit` returned, or with initial ones."""
        W = self.features(self.Z)
        centre = W[self.core].mean(0)
        if memory:
            kernel, logged = (
                Kernel(*(memory[name] for name in Kernel._fields)),
                memory["logged"] > 0,
            )
        else:
            kernel, logged = Kernel.initial(self._sizes, W - centre), self.F[0].isnan()
        components, C = Components.of(self.F, self.core, logged)
        return FieldEmulator(kernel, components, centre, W - centre, C)

    def reduced(self, emulator: FieldEmulator) -> ReducedLikelihood:
        assert self.likelihood is not None
        seen, anchor = torch.stack(self.F.aminmax(dim=0)), self.Z[self.core[:1]]
        return ReducedLikelihood(self.likelihood, self.scores, emulator.components, seen, anchor)

    def fit(self, memory: dict[str, Tensor]) -> dict[str, Tensor]:
        """New hyperparameters, from earlier ones if there are any."""
        for _ in range(1 if memory else _COLD_STEPS // _WARM_STEPS):
            emulator = self.emulator(memory)
            logged = {"logged": emulator.better_logged(self.F).to(self.F)}
            emulator = self.emulator(emulator.kernel._asdict() | logged)
            kernel, W, Y = emulator.kernel, emulator.W, self._weighted(emulator)
            for _ in range(_WARM_STEPS):
                kernel = kernel.improved(W[-_FIT_CALLS:], Y[-_FIT_CALLS:], self._sizes)
            memory = kernel._asdict() | logged
        return memory

    @property
    def _sizes(self) -> Tensor:
        return self.scores.sizes.to(self.Z)[self.inputs]

    def _weighted(self, emulator: FieldEmulator) -> Tensor:
        if self.likelihood is None:
            return emulator.C
        likelihood, C = self.reduced(emulator), emulator.C
        root = likelihood.curvature_root(likelihood.arguments(0 * C[:1], likelihood.anchor)[0])
        return C @ root[:, : C.shape[1]].mT
