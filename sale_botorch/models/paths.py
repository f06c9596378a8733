"""Sample paths of a GP posterior, by random Fourier features and Matheron's rule."""

import math
from functools import lru_cache

import numpy as np
import torch
from scipy import stats
from torch import Generator, Tensor

from sale_botorch._runtime import normal, uniform
from sale_botorch.models.frozen import FrozenGP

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
        self._frequencies, self._phases = gp.X.new_zeros(dim, 0), gp.X.new_zeros(0)
        self._amplitudes = gp.X.new_zeros(0)
        if features and generator is not None:
            radii, shares = (gp.X.new_tensor(a) for a in _radial_rule(dim, kernel.nu, features))
            directions = normal(gp.X, generator, dim, features)
            self._frequencies = directions * (radii / directions.norm(dim=0).clamp_min(1e-30))
            self._phases = 2 * math.pi * uniform(gp.X, generator, features)
            self._amplitudes = (2 * kernel.variance * shares).sqrt()
        trend, sections = gp.mean_weights
        self._sizes = [len(trend), features, len(sections)]
        self.mean_weights = torch.cat([trend, torch.zeros_like(self._phases), sections])
        self._at_data = (gp.embedded[0] @ self._frequencies + self._phases).cos()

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
        return torch.cat([trend + trend_update, waves, sections], -1)

    def weights(self, latent: Tensor) -> Tensor:
        """The `b x F` coefficients of the paths with these latent states."""
        return self.mean_weights + self.deviations(latent)

    def __call__(self, U: Tensor) -> Tensor:
        """The `... x F` values of the basis functions at `... x d` points."""
        return torch.cat(self._blocks(U)[0], -1)

    def value(self, U: Tensor, weights: Tensor) -> Tensor:
        """Each point's value on its own path. `weights` broadcasts against `... x F`."""
        return self._combine(self._blocks(U)[0], weights)

    def value_and_gradient(self, U: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """`value`, and its `... x d` gradient in closed form."""
        prior, data = self.gp.prior, self.gp.embedded[0]
        blocks, coordinates, angles = self._blocks(U)
        trend, waves, sections = weights.split(self._sizes, -1)
        pull = prior.kernel.slope(coordinates, data, blocks[2]) * sections
        slope = pull @ data - pull.sum(-1, keepdim=True) * coordinates
        gradient = (slope - (angles.sin() * waves) @ self._frequencies.mT) @ prior.kernel.metric.mT
        if prior.trend is not None:
            gradient = gradient + prior.trend.gradient(prior.straighten(U), trend)
        if prior.bend is not None:
            gradient = gradient * prior.bend.slope(U - prior.centre)
        return self._combine(blocks, weights), gradient

    def _blocks(self, U: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
        coordinates, trend = self.gp.prior.embed(U)
        angles = coordinates @ self._frequencies + self._phases
        sections = self.gp.prior.kernel(coordinates, self.gp.embedded[0])
        return [trend, angles.cos(), sections], coordinates, angles

    def _combine(self, blocks: list[Tensor], weights: Tensor) -> Tensor:
        parts = weights.split(self._sizes, -1)
        trend, waves, sections = (
            torch.linalg.vecdot(block, part) for block, part in zip(blocks, parts, strict=True)
        )
        return trend + waves + sections


def mean_curvature(gp: FrozenGP, u: Tensor) -> Tensor:
    """Minus the `d x d` Hessian of the GP's mean at the point `u`."""
    basis = PathBasis(gp)
    with torch.enable_grad():
        copies = u.detach().expand(len(u), -1).clone().requires_grad_()
        gradient = basis.value_and_gradient(copies, basis.mean_weights)[1]
        (hessian,) = torch.autograd.grad(gradient.diagonal().sum(), copies)
    return -(hessian + hessian.mT) / 2
