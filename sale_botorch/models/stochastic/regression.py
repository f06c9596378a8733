"""The mean of noisy outputs: a GP in weight space, with one kernel for all of them.

The kernel is linear, plus quadratic, plus two squared exponentials in Nyström's form. The four
amplitudes maximise the evidence (MacKay, 1992), so curvature that the calls do not show costs no
variance. A prediction takes the same time however many calls there are.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from sale_botorch._runtime import even_rows

# Inducing points, and the lengths in units of the calls' root mean square radius.
_CENTRES, _LENGTHS = 40, (1.5, 0.6)
# Above this many parameters, products of two are too many, and only squares are kept.
_MOST_CROSSED = 16
_ITERATIONS = 10
# The range of a term's prior variance, as a multiple of the noise's.
_LEAST, _MOST = 1e-6, 1e7


@dataclass(frozen=True)
class Basis:
    """The kernel's features, in coordinates that whiten the calls."""

    centre: Tensor
    whitening: Tensor
    pairs: Tensor
    inducing: Tensor
    projections: tuple[Tensor, ...]

    @classmethod
    def of(cls, U: Tensor) -> Self:
        centre, size = U.mean(0), U.shape[-1]
        spread = (U - centre).square().mean(0).sqrt().clamp_min(1e-12)
        scaled = (U - centre) / spread
        values, axes = torch.linalg.eigh(scaled.mT @ scaled / len(U))
        whitening = (axes * values.clamp_min(1e-10).rsqrt()) @ axes.mT / spread.unsqueeze(-1)
        pairs = torch.triu_indices(size, size, device=U.device)
        pairs = pairs if size <= _MOST_CROSSED else pairs[:, pairs[0] == pairs[1]]
        inducing, projections = (U[even_rows(U, _CENTRES)] - centre) @ whitening, []
        for kernel in _kernels(inducing, inducing):
            values, axes = torch.linalg.eigh(kernel)
            kept = values > 1e-6 * values[-1]
            projections.append(axes[:, kept] * values[kept].rsqrt())
        return cls(centre, whitening, pairs, inducing, tuple(projections))

    def whiten(self, U: Tensor) -> Tensor:
        return (U - self.centre) @ self.whitening

    def terms(self, V: Tensor) -> list[Tensor]:
        """The features of each term of the kernel, at `n x k` whitened points."""
        first, second = self.pairs
        products = V[:, first] * V[:, second] - (first == second).to(V)
        local = [K @ P for K, P in zip(_kernels(V, self.inducing), self.projections, strict=True)]
        return [torch.ones_like(V[:, :1]), V, products / V.shape[-1], *local]


def _kernels(A: Tensor, B: Tensor) -> list[Tensor]:
    squares = (A.square().sum(-1, keepdim=True) + B.square().sum(-1) - 2 * A @ B.mT) / A.shape[-1]
    return [(squares / (-2 * length**2)).clamp_min(-100).exp() for length in _LENGTHS]


@dataclass(frozen=True)
class Smoother:
    """The posterior of the weights at `n` calls, but for their outputs.

    Args:
        root: `p x p`. Its square is the weights' covariance, in units of the noise variance.
        rows: `n x p`, the calls' features times `root`.
    """

    root: Tensor
    rows: Tensor

    @classmethod
    def fit(cls, terms: list[Tensor], Z: Tensor, least_variance: Tensor) -> Self:
        """From the features of the calls and their `n x m` outputs."""
        features, (count, size) = torch.cat(terms, -1), Z.shape
        owner = torch.cat([torch.full_like(t[0], i) for i, t in enumerate(terms)]).long()
        Z, eye = Z - Z.mean(0), torch.diag(torch.ones_like(features[0]))
        gram, moments = features.mT @ features, features.mT @ Z
        amplitudes = Z.new_tensor([_MOST, 10.0, 1.0, 1.0, 0.1])
        for _ in range(_ITERATIONS):
            prior = amplitudes[owner]
            factor = torch.linalg.cholesky_ex(gram + eye / prior).L
            inverse = torch.cholesky_inverse(factor)
            weights = inverse @ moments
            misses = torch.cat([Z - features @ weights, weights * prior.rsqrt().unsqueeze(-1)])
            sd = (misses.square().sum(0) / count + least_variance).sqrt()
            weights, misses = weights / sd, misses / sd
            if 3 * size < count:
                # A small bend matters in a direction in which the outputs hardly scatter.
                noise = misses.mT @ misses / count
                noise = noise + torch.diag(1 + size / count - noise.diagonal())
                lower = torch.linalg.cholesky_ex(noise).L
                weights = torch.linalg.solve_triangular(lower.mT, weights, upper=True, left=False)
            sizes, used = (
                torch.zeros_like(amplitudes).index_add(0, owner, part)
                for part in (weights.square().mean(-1), 1 - inverse.diagonal() / prior)
            )
            amplitudes[1:] = (sizes / used.clamp_min(1e-12)).clamp(_LEAST, _MOST)[1:]
        root = torch.linalg.solve_triangular(factor, eye, upper=False).mT
        return cls(root, features @ root)

    @property
    def leverage(self) -> Tensor:
        return self.rows.square().sum(-1).clamp_max(1 - 1e-9)

    def residuals(self, Z: Tensor) -> Tensor:
        """The error in predicting each call from the others, scaled to the noise's variance."""
        Z = Z - Z.mean(0)
        return (Z - self.rows @ (self.rows.mT @ Z)) * (1 - self.leverage).rsqrt().unsqueeze(-1)
