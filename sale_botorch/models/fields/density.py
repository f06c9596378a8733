"""The emulated posterior over normal scores, with what HMC needs of it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from sale_botorch._runtime import even_rows
from sale_botorch.models.fields.emulator import FieldEmulator, recent
from sale_botorch.models.fields.fit import FieldCalls
from sale_botorch.models.fields.likelihood import ReducedLikelihood

# A polynomial invents fits far from its calls. So the density falls, by _WALL nats times the square
# of the excess, beyond this multiple of the largest squared distance of the best or latest calls.
_TRUST, _WALL = 2.0, 100.0
# An error of the emulator that is below this many sds of the data's own is left out of `slack`.
_SLIGHT = 0.2
# The Gauss-Newton precision is averaged over this many chains.
_LINEARISED = 12


@dataclass(frozen=True)
class FieldDensity:
    """log p(z, e) = ℓ(C(z) + e @ slack, z) - |z|² / 2 - |e|² / 2, inside a trust region.

    Without `slack` it is the plug-in posterior. With it, the standard normal e adds the emulator's
    error to the data's, so that a rough emulator moves the posterior only as far as it can tell.
    A *state* is `d` scores z, and then e.
    """

    calls: FieldCalls
    emulator: FieldEmulator
    likelihood: ReducedLikelihood
    slack: Tensor

    @classmethod
    def of(cls, calls: FieldCalls, emulator: FieldEmulator) -> Self:
        return cls(calls, emulator, calls.reduced(emulator), emulator.C[:0])

    @property
    def dim(self) -> int:
        return self.calls.Z.shape[1]

    def widened(self, Z: Tensor) -> Self:
        """The density with the emulator's error as it matters around these `s x d` scores."""
        errors = self.emulator.errors * self.emulator.typical_variance.sqrt()
        root = self.likelihood.curvature_root(self.arguments(Z).median(0).values)
        axes, sizes, _ = torch.linalg.svd(
            errors @ root[:, : errors.shape[1]].mT, full_matrices=False
        )
        return replace(self, slack=axes[:, sizes > _SLIGHT].mT @ errors)

    @cached_property
    def _radius(self) -> Tensor:
        radii = self.emulator.kernel.radii(self.emulator.W)
        known = torch.cat([radii[self.calls.core], radii[recent(len(radii))]])
        return _TRUST * known.max().clamp_min(1e-300)

    def remoteness(self, Z: Tensor) -> Tensor:
        """Each point's squared distance from the centre, which is 1 where the trust region ends."""
        emulator = self.emulator
        return emulator.kernel.radii(self.calls.features(Z) - emulator.centre) / self._radius

    def arguments(self, S: Tensor) -> Tensor:
        """The likelihood's arguments at states, or at scores alone."""
        Z, e = S[:, : self.dim], S[:, self.dim :]
        C = self.emulator.mean(self.calls.features(Z))[0]
        return self.likelihood.arguments(C + e @ self.slack[: e.shape[1]], Z)

    def log_likelihood(self, Z: Tensor) -> Tensor:
        """At `s x d` scores, with the fall beyond the trust region."""
        excess = (self.remoteness(Z) - 1).clamp_min(0)
        return self.likelihood(self.arguments(Z)) - _WALL * excess.square()

    def __call__(self, S: Tensor) -> tuple[Tensor, Tensor]:
        """The log density at states, with a normalised prior, and its slope."""
        emulator, inputs, Z = self.emulator, self.calls.inputs, S[:, : self.dim]
        W, stretch = self.calls.scores.features(Z)
        every = len(inputs) == self.dim
        W = W if every else W[:, inputs]
        C, pull_back = emulator.mean(W)
        arguments = self.likelihood.arguments(C + S[:, self.dim :] @ self.slack, Z)
        value, G = self.likelihood.slope(arguments)
        G, direct = G[:, : C.shape[1]], G[:, C.shape[1] :]
        outward = (W - emulator.centre) * (emulator.kernel.metric / self._radius)
        excess = ((outward * (W - emulator.centre)).sum(-1) - 1).clamp_min(0)
        through, slope = pull_back(G) - 4 * _WALL * excess[:, None] * outward, -S
        columns = slice(self.dim) if every else inputs
        slope[:, columns] += through * stretch[:, columns]
        slope[:, self.likelihood.read] += direct
        slope[:, self.dim :] += G @ self.slack.mT
        prior = -(S.square().sum(-1) + S.shape[1] * math.log(math.tau)) / 2
        return value + prior - _WALL * excess.square(), slope

    def allows(self, S: Tensor) -> Tensor:
        return self.calls.scores.allows(S[:, : self.dim])

    def jacobians(self, S: Tensor, root: Tensor) -> Tensor:
        """`s x q x` the size of a state: the slopes of `root @ arguments`, for a `q x a` root."""
        count, inputs = self.emulator.C.shape[1], self.calls.inputs
        W, stretch = self.calls.scores.features(S[:, : self.dim])
        G, J = root[:, None, :count].expand(-1, len(S), -1), S.new_zeros(len(root), *S.shape)
        J[..., inputs] = self.emulator.mean(W[:, inputs])[1](G) * stretch[:, inputs]
        J[..., self.likelihood.read] += root[:, None, count:]
        J[..., self.dim :] = G @ self.slack.mT
        return J.transpose(0, 1)

    def precision(self, S: Tensor) -> Tensor:
        """The Gauss-Newton approximation to minus the Hessian, averaged over some of the states."""
        S = S[even_rows(S, _LINEARISED)]
        root = self.likelihood.curvature_root(self.arguments(S).median(0).values)
        J = self.jacobians(S, root).flatten(0, 1).nan_to_num(0, 0, 0)
        precision = J.mT @ J / len(S)
        precision.diagonal().mul_(1 + 1e-12).add_(1)
        return precision
