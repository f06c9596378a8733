"""A likelihood as a function of the outputs' components and of normal scores, with its slopes."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sale_botorch.likelihoods.base import Likelihood
from sale_botorch.models.fields.emulator import Components
from sale_botorch.space.scores import NormalScores
from sale_botorch.space.values import STAND_IN

# Differences take steps of these sizes, in sds of an output over the calls and of the prior.
_SLOPE_STEP, _CURVATURE_STEP = 1e-6, 1e-3
# Outputs are made this many numbers at a time.
_BLOCK = 1_000_000


@dataclass(frozen=True)
class ReducedLikelihood:
    """ℓ(C, z). Its *arguments* are the `r` coefficients, and then the scores that it reads.

    Args:
        likelihood, scores, components: What it is made of.
        seen: `2 x m`, the range of the outputs. A prediction that it refuses is cut to that.
        anchor: The `1 x d` scores of a good call, whose coefficients are near 0.
    """

    likelihood: Likelihood
    scores: NormalScores
    components: Components
    seen: Tensor
    anchor: Tensor

    @cached_property
    def read(self) -> list[int]:
        """The scores on which it depends directly, as on those of nuisance parameters."""
        moves = torch.diag(torch.full_like(self.anchor[0], 0.5))
        X = self.scores.points(self.anchor + torch.cat([0 * moves[:1], moves]))
        F = self.components.outputs(0 * self.components.basis[None, :, 0])
        values = torch.cat([self._of(F.expand(len(x), -1), x) for x in X.split(self._rows)])
        same = torch.isclose(values[1:], values[0], rtol=1e-13, atol=0)
        return (~same).nonzero()[:, 0].tolist()

    @property
    def _rows(self) -> int:
        return max(_BLOCK // max(self.seen.shape[1], self.anchor.shape[1]), 1)

    @cached_property
    def _anchor_point(self) -> Tensor:
        return self.scores.points(self.anchor)

    @cached_property
    def _differentiable(self) -> bool:
        with torch.enable_grad():
            F = self.seen.mean(0, keepdim=True).requires_grad_()
            terms = self.likelihood.terms
            return all(term.forward(F, self._anchor_point).requires_grad for term in terms)

    def arguments(self, C: Tensor, Z: Tensor) -> Tensor:
        return torch.cat([C, Z[:, self.read]], -1)

    def _of(self, F: Tensor, X: Tensor) -> Tensor:
        values = self.likelihood.forward(F, X)
        if (refused := ~values.isfinite()).any():
            values = self.likelihood.forward(
                torch.where(refused[:, None], F.clamp(*self.seen), F), X
            )
        return values.masked_fill(~(values.abs() < -STAND_IN), -torch.inf)

    def __call__(self, A: Tensor) -> Tensor:
        """The values at `s x a` arguments, never NaN."""
        if len(A) > self._rows:
            return torch.cat([self(part) for part in A.split(self._rows)])
        count, X = len(self.components.basis), self._anchor_point.expand(len(A), -1)
        if self.read:
            X = self.scores.moved(self.anchor, self._anchor_point, self.read, A[:, count:])
        return self._of(self.components.outputs(A[:, :count]), X)

    def slope(self, A: Tensor) -> tuple[Tensor, Tensor]:
        """The values and their finite `s x a` slopes, by differences if autograd has none."""
        if len(A) > self._rows:
            values, slopes = zip(*map(self.slope, A.split(self._rows)), strict=True)
            return torch.cat(values), torch.cat(slopes)
        if self._differentiable:
            with torch.enable_grad():
                value = self(A := A.detach().requires_grad_())
                slope = torch.autograd.grad(value.sum(), A)[0]
        else:
            value, steps = self(A), torch.diag(torch.full_like(A[0], _SLOPE_STEP))
            parts = A.split(max(self._rows // len(steps), 1))
            moved = torch.cat([self((part[:, None] + steps).flatten(0, 1)) for part in parts])
            slope = (moved.view_as(A) - value[:, None]) / _SLOPE_STEP
        return value.detach(), slope.nan_to_num(0, 0, 0)

    def curvature_root(self, a: Tensor) -> Tensor:
        """R such that Rᵀ R is minus the Hessian at `a`, with its eigenvalues made positive."""
        steps = torch.diag(torch.full_like(a, _CURVATURE_STEP))
        above, below = self.slope(a + torch.cat([steps, -steps]))[1].chunk(2)
        hessian = (above - below) / (2 * _CURVATURE_STEP)
        curvatures, axes = torch.linalg.eigh((hessian + hessian.mT) / 2)
        return (axes * curvatures.abs().sqrt()).mT
