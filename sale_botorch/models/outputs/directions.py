"""Very many outputs, as their coordinates in the few directions in which the calls differ.

A Gaussian likelihood reads only the length of its whitened residuals. The emulator's predictions
are linear combinations of the calls, so in an orthonormal basis of those it gives the same values
at a cost that does not grow with the outputs.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from scipy import fft
from torch import Tensor

from sale_botorch.likelihoods import Gaussian
from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.models.outputs.target import Reduced, Target
from sale_botorch.space import Space

# Fewer outputs are emulated one by one, which lets each have a log scale of its own.
MANY_OUTPUTS = 5000
# A direction is left out if it holds under a millionth of each call's distance from the best one.
_NEGLIGIBLE = 1e-12


class _Part(NamedTuple):
    """A data set, whose whitened residuals are `origin + c @ basis` for coordinates c.

    Attributes:
        along, across: The coordinates of `origin`, and the squared length of the rest of it.
        constant: The log likelihood with no residual, and with an inferred sd at 1.
    """

    term: Gaussian
    origin: Tensor
    basis: Tensor
    along: Tensor
    across: Tensor
    constant: Tensor

    def log_prob(self, C: Tensor, X: Tensor) -> Tensor:
        squares = (C + self.along).square().sum(-1) + self.across
        if not self.term.inferred:
            return self.constant - squares / 2
        sd = self.term.setting("sd", C, X)[:, 0]
        return self.constant - len(self.origin) * sd.log() - squares / (2 * sd.square())


@dataclass(frozen=True)
class Reduction:
    """What `Target.reduce` does for a run's likelihood."""

    space: Space
    comparison: Comparison

    def __call__(self, F: Tensor, best: int) -> Reduced | None:
        """For `n x m` outputs, unless they are few or the likelihood is of another kind."""
        terms = [
            t
            for t in self.comparison.likelihood.terms
            if isinstance(t, Gaussian) and _is_quadratic(t)
        ]
        if F.shape[1] <= MANY_OUTPUTS or len(terms) < len(self.comparison.likelihood.terms):
            return None
        ones = F.new_ones(1, self.space.dim)
        parts, coordinates = zip(*(_part(term, F, best, ones) for term in terms), strict=True)
        target = Target(partial(_log_density, self.space, parts), self.comparison.axes)
        return Reduced(target, torch.cat(coordinates, -1), partial(_coordinates, parts, ones))


def _is_quadratic(term: Gaussian) -> bool:
    """Whether its errors have a fixed covariance, or one that a parameter only scales."""
    if term.arguments.keys() & {"relative", "censored"}:
        return False
    scaled = term.inferred.keys() == {"sd"} and not (term.has("jitter") or term.has("discrepancy"))
    return scaled or not term.inferred


def _whitened(term: Gaussian, F: Tensor, ones: Tensor) -> Tensor:
    return term.innovations(term.at_data(term.select(F)), ones)[0]


def _part(term: Gaussian, F: Tensor, best: int, ones: Tensor) -> tuple[_Part, Tensor]:
    moves = _whitened(term, F, ones)
    origin = moves[best].clone()
    lengths = moves.sub_(origin).norm(dim=-1, keepdim=True).clamp_min(1e-300)
    # At unit length, a call that is far away cannot hide the directions of those nearby.
    squares, axes = torch.linalg.eigh(moves.div_(lengths) @ moves.mT)
    count = max(int((squares > _NEGLIGIBLE).sum()), 1)
    sizes, axes = squares[-count:].clamp_min(_NEGLIGIBLE).sqrt(), axes[:, -count:]
    # Each coordinate mixes all the principal components, so that it behaves like an output.
    mixing = F.new_tensor(fft.dct(torch.eye(count, device="cpu").double().numpy(), norm="ortho"))
    basis = (axes / sizes @ mixing).mT @ moves
    along, total = basis @ origin, origin.square().sum()
    constant = term.forward(F[best, None], ones)[0] + total / 2
    part = _Part(term, origin, basis, along, total - along.square().sum(), constant)
    return part, lengths * axes * sizes @ mixing


def _coordinates(parts: tuple[_Part, ...], ones: Tensor, F: Tensor) -> Tensor:
    return torch.cat([(_whitened(p.term, F, ones) - p.origin) @ p.basis.mT for p in parts], -1)


def _log_density(space: Space, parts: tuple[_Part, ...], C: Tensor, U: Tensor) -> Tensor:
    X = space.from_unit(U.detach().cpu())
    value, each = (space.log_prior(X) + space.log_warp(X)).to(C), [len(p.basis) for p in parts]
    for part, own in zip(parts, C.split(each, -1), strict=True):
        value = value + part.log_prob(own, X.to(C))
    return value.nan_to_num(-math.inf, -math.inf, -math.inf)
