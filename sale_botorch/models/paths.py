"""Sample paths of a GP posterior, by random Fourier features and Matheron's rule."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Generator, Tensor
from torch.linalg import vecdot
from torch.nn.functional import linear

from sale_botorch._runtime import normal, uniform
from sale_botorch.models.frozen import FrozenGP
from sale_botorch.models.prior import pad

# The spectrum is followed until this share of the prior variance is left.
_SPECTRAL_TAIL = 1e-15


@lru_cache
def _radial_rule(dim: int, nu: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Radii of `count` frequencies, and the share of the spectrum that each stands for.

    Where the data have removed all but 1e-8 of the prior variance, the rest sits in frequencies
    that a plain draw would never reach. So half of the strata are spaced evenly in the spectrum's
    upper-tail probability, and half evenly in its logarithm.
    """
    tail = np.geomspace(_SPECTRAL_TAIL, 1.0, 20_000)
    rank = (tail + 1 - np.log(tail) / math.log(_SPECTRAL_TAIL)) / 2
    points = np.exp(np.interp(np.linspace(0, 1, 2 * count + 1), rank, np.log(tail)))
    if nu == math.inf:
        radii = stats.chi.isf(points[1::2], dim)
    else:
        share = stats.beta.ppf(points[1::2], nu, dim / 2)
        radii = np.sqrt(2 * nu * (1 - share) / share)
    return radii, np.diff(points[::2])


class _Terms(NamedTuple):
    """What a path is made of at some points."""

    coordinates: Tensor
    padded: Tensor
    trend: Tensor
    angles: Tensor
    correlation: Tensor


class PathBasis:
    """Functions whose linear combinations are the sample paths of one GP.

    A path is f(x) = φ(x)·w + k(x, X) (K + Σ)⁻¹ (y - Φw - ε), less the GP's offset. It is affine
    in the latent state z = (w, ε), which is standard normal and so open to pCN moves.
    `weights(z)` gives the path's coefficients on this basis.

    Args:
        gp: The GP.
        features: The number of Fourier features. With none, the basis serves the mean alone.
        generator: Draws the features' directions and phases.
    """

    def __init__(self, gp: FrozenGP, features: int = 0, generator: Generator | None = None) -> None:
        self.gp, kernel, dim = gp, gp.prior.kernel, gp.X.shape[-1]
        self._frequencies, phases = gp.X.new_zeros(0, dim), gp.X.new_zeros(0)
        self._amplitudes = gp.X.new_zeros(0)
        if features and generator is not None:
            radii, shares = (gp.X.new_tensor(a) for a in _radial_rule(dim, kernel.nu, features))
            directions = normal(gp.X, generator, dim, features)
            self._frequencies = (directions * (radii / directions.norm(dim=0).clamp_min(1e-30))).mT
            phases = 2 * math.pi * uniform(gp.X, generator, features)
            self._amplitudes = (2 * kernel.variance * shares).sqrt()
        trend, sections = gp.mean_weights
        self._sizes = [len(trend), features, len(sections)]
        self.mean_weights = self.join(trend, torch.zeros_like(phases), sections)
        # Takes padded coordinates to the features' angles.
        self._turns = torch.cat([self._frequencies.mT, torch.stack([0 * phases, phases])])
        self._at_data = gp.prior.gained((pad(gp.embedded[0]) @ self._turns).cos_(), gp.embedded[1])

    def join(self, trend: Tensor, waves: Tensor, sections: Tensor) -> Tensor:
        """Coefficients from the weights on the trend, the Fourier features and k(x, X)."""
        return torch.cat([trend, waves, sections * self.gp.section_scales], -1)

    def latent(self, count: int, generator: Generator) -> Tensor:
        """`count` standard normal latent states."""
        return normal(self.gp.X, generator, count, len(self.mean_weights))

    def deviations(self, latent: Tensor) -> Tensor:
        """The coefficients of paths less those of the mean: linear in `b x F` latent states."""
        gp = self.gp
        trend, waves, noise = latent.split(self._sizes, -1)
        trend, waves = trend * gp.prior.trend_sd, waves * self._amplitudes
        drawn = trend @ gp.embedded[1].mT + waves @ self._at_data.mT + noise * gp.variances.sqrt()
        trend_update, sections = gp.weights_for(-drawn)
        return self.join(trend + trend_update, waves, sections)

    def weights(self, latent: Tensor) -> Tensor:
        """The `b x F` coefficients of the paths with these latent states."""
        return self.mean_weights + self.deviations(latent)

    def mirrored(self, count: int, generator: Generator) -> Tensor:
        """The coefficients of `count` paths, in pairs that mirror each other about the mean."""
        half = self.deviations(self.latent(-(-count // 2), generator))
        return torch.cat([self.mean_weights + half, self.mean_weights - half])[:count]

    def __call__(self, U: Tensor) -> Tensor:
        """The `... x F` values of the basis functions at `... x d` points."""
        terms = self.terms(U)
        basis = torch.cat([terms.trend, terms.angles.cos_(), terms.correlation], -1)
        if self.gp.prior.gain is not None:
            basis[..., self._sizes[0] :] *= terms.trend[..., :1]
        return basis

    def value(self, U: Tensor, weights: Tensor) -> Tensor:
        """Each point's value on its own path. `weights` broadcasts against `... x F`."""
        return self._combine(self.terms(U), weights)

    def value_and_gradient(self, U: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """`value` and `gradient` together."""
        terms = self.terms(U)
        gradient = self.gradient(U, weights, terms)
        return self._combine(terms, weights), gradient

    def gradient(self, U: Tensor, weights: Tensor, terms: _Terms | None = None) -> Tensor:
        """The `... x d` gradient of `value`, in closed form. Pass `terms(U)` if it is at hand."""
        gp, prior = self.gp, self.gp.prior
        coordinates, padded, features, angles, correlation = terms or self.terms(U)
        trend, waves, sections = weights.split_with_sizes(self._sizes, -1)
        pull = prior.kernel.slope(padded, gp.lifted, correlation) * sections
        slope = torch.addcmul(pull @ gp.embedded[0], pull.sum(-1, True), coordinates, value=-1)
        gradient = linear(slope - (angles.sin() * waves) @ self._frequencies, prior.kernel.metric)
        if prior.trend is None:
            return gradient
        monomials, own = prior.trend.sizes[0], sum(prior.trend.sizes)
        quadratic, centred = trend[..., :monomials], U - prior.centre
        gradient = prior.gained(gradient, features) + prior.trend.gradient(
            prior.straighten(U), prior.gained(quadratic, features), trend[..., monomials:own]
        )
        if prior.bend is not None:
            gradient = gradient * prior.bend.slope(centred)
        if prior.gain is None:
            return gradient
        smooth = (vecdot(angles.cos(), waves) + pull.sum(-1)) * features[..., 0]
        multiplied = (smooth + vecdot(features[..., :monomials], quadratic)).unsqueeze(-1)
        return gradient + prior.gain.gradient(centred, trend[..., own:], multiplied)

    def terms(self, U: Tensor) -> _Terms:
        """The parts that values and gradients at `... x d` points share."""
        coordinates, trend = self.gp.prior.embed(U)
        padded = pad(coordinates)
        correlation = self.gp.prior.kernel.correlation(padded, self.gp.lifted)
        return _Terms(coordinates, padded, trend, padded @ self._turns, correlation)

    def _combine(self, terms: _Terms, weights: Tensor) -> Tensor:
        """The values. This uses up `terms`, since fresh memory costs more than the arithmetic."""
        trend, waves, sections = weights.split_with_sizes(self._sizes, -1)
        value = _dot(terms.angles.cos_(), waves) + _dot(terms.correlation, sections)
        if self.gp.prior.gain is not None:
            value = value * terms.trend[..., 0]
        return value if self.gp.prior.trend is None else value + vecdot(terms.trend, trend)


def _dot(block: Tensor, weights: Tensor) -> Tensor:
    if block.shape == weights.shape and not (block.requires_grad or weights.requires_grad):
        return block.mul_(weights).sum(-1)
    return vecdot(block, weights)


def mean_curvature(gp: FrozenGP, u: Tensor) -> Tensor:
    """Minus the `d x d` Hessian of the GP's mean at the point `u`."""
    basis = PathBasis(gp)
    with torch.enable_grad():
        copies = u.detach().expand(len(u), -1).clone().requires_grad_()
        gradient = basis.gradient(copies, basis.mean_weights)
        (hessian,) = torch.autograd.grad(gradient.diagonal().sum(), copies)
    return -(hessian + hessian.mT) / 2
