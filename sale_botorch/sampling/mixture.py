"""A Student t mixture: the adaptive proposal of the samplers."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import choose_rows, normal, uniform

# Degrees of freedom: tails that cover a slightly wrong fit, at little cost in acceptance.
_DOF = 10
_EM_STEPS = 6
# Coordinates on the unit cube resolve no width much below this.
_THINNEST = 1e-11


def covariance_factor(X: Tensor, ridge: float = 0.0) -> Tensor:
    """A lower Cholesky factor of the covariance of `n x d` points, even of degenerate ones."""
    centred = X - X.mean(0)
    return _factor(centred.mT @ centred / max(len(X) - 1, 1), ridge + 1e-12)


def _factor(covariance: Tensor, ridge: Tensor | float) -> Tensor:
    diagonal = covariance.diagonal(dim1=-2, dim2=-1) * ridge + _THINNEST**2
    return torch.linalg.cholesky_ex(covariance + torch.diag_embed(diagonal)).L


def gumbel(like: Tensor, generator: Generator, *shape: int) -> Tensor:
    """Standard Gumbel draws. Added to log weights, they make the largest a weighted choice."""
    return -(-uniform(like, generator, *shape).clamp_min(1e-300).log()).log()


def pick(log_weights: Tensor, generator: Generator) -> Tensor:
    """One index along the last dimension, with probability proportional to the weights."""
    return (log_weights + gumbel(log_weights, generator, *log_weights.shape)).argmax(-1)


@dataclass(frozen=True)
class Mixture:
    """`k` components, with `k` log weights, `k x d` means and `k x d x d` scale factors."""

    log_weights: Tensor
    means: Tensor
    factors: Tensor

    @classmethod
    def single(cls, mean: Tensor, factor: Tensor) -> "Mixture":
        """One component."""
        return cls(mean.new_zeros(1), mean.unsqueeze(0), factor.unsqueeze(0))

    @classmethod
    def cube(cls, like: Tensor) -> "Mixture":
        """One component that covers the unit cube of the point `like`."""
        return cls.single(torch.full_like(like, 0.5), torch.diag(torch.full_like(like, 0.3)))

    @classmethod
    def fit(
        cls, X: Tensor, components: int, generator: Generator, steps: int = _EM_STEPS
    ) -> "Mixture":
        """Fit at most `components` to `n x d` points, by a few steps of EM."""
        count, dim = X.shape
        centre, whole = X.mean(0), covariance_factor(X)
        components = min(components, count // (10 * (dim + 1)))
        if components <= 1:
            return cls.single(centre, whole)
        Z = torch.linalg.solve_triangular(whole.mT, X - centre, upper=True, left=False)
        seeds = choose_rows(Z, components, generator)
        shares = (100 * seeds @ Z.mT - 50 * seeds.square().sum(-1, keepdim=True)).softmax(0)
        # With these, one product gives the second moments of all components.
        squares = (Z.unsqueeze(-1) * Z.unsqueeze(-2)).flatten(1)
        for _ in range(steps):
            sizes = shares.sum(-1) + 1e-9
            shares = shares / sizes.unsqueeze(-1)
            means = shares @ Z
            scatter = (shares @ squares).view(-1, dim, dim) - means.unsqueeze(-1) * means[:, None]
            # A component with few points would collapse on them, so it is made rounder.
            ridge = (dim / sizes).clamp_max(1).square().unsqueeze(-1) + 1e-8
            scatter = scatter + torch.diag_embed(1e-4 * ridge.expand(-1, dim))
            fitted = cls((sizes / count).log(), means, _factor(scatter, ridge))
            shares = (fitted._log_scales - fitted._square_radii(Z) / 2).softmax(0)
            shares = shares.masked_fill(shares < 1e-30, 0.0)
        return cls(fitted.log_weights, centre + means @ whole.mT, whole @ fitted.factors)

    def blend(self, other: "Mixture", share: float) -> "Mixture":
        """This mixture, with `share` of the weight given to `other`."""
        weights = [self.log_weights + math.log1p(-share), other.log_weights + math.log(share)]
        means, factors = [self.means, other.means], [self.factors, other.factors]
        return Mixture(torch.cat(weights), torch.cat(means), torch.cat(factors))

    @cached_property
    def _whitening(self) -> tuple[Tensor, Tensor]:
        """The affine map that whitens a point for all components at once."""
        eye = torch.diag(torch.ones_like(self.means[0]))
        inverses = torch.linalg.solve_triangular(self.factors, eye, upper=False)
        return -(inverses @ self.means.unsqueeze(-1)).flatten(0, 1), inverses.flatten(0, 1)

    @cached_property
    def _log_scales(self) -> Tensor:
        """`k x 1`: each component's weighted log density at its mean."""
        dim = self.means.shape[-1]
        constant = math.lgamma((_DOF + dim) / 2) - math.lgamma(_DOF / 2)
        log_volumes = self.factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        log_scales = self.log_weights - log_volumes + constant - dim / 2 * math.log(_DOF * math.pi)
        return log_scales.unsqueeze(-1)

    @cached_property
    def _edges(self) -> Tensor:
        return self.log_weights.softmax(0).cumsum(0)[:-1].contiguous()

    def _square_radii(self, X: Tensor) -> Tensor:
        """`k x n`. With the points along the last dimension, torch's sums are vectorised."""
        whitened = torch.addmm(*self._whitening, X.mT)
        return whitened.square_().view(*self.means.shape, len(X)).sum(1)

    def log_joint(self, X: Tensor) -> Tensor:
        """The `n x k` log densities of a point and a component together."""
        falls = self._square_radii(X).div_(_DOF).log1p_()
        return torch.sub(self._log_scales, falls, alpha=(_DOF + X.shape[-1]) / 2).mT

    def log_prob(self, X: Tensor) -> Tensor:
        """The log density of `n x d` points."""
        return self.log_joint(X).logsumexp(-1)

    def spread(self, components: Tensor, generator: Generator) -> Tensor:
        """A Gaussian step shaped like each of the `n` given components."""
        noise = normal(self.means, generator, len(components), self.means.shape[-1], 1)
        return (self.factors.index_select(0, components) @ noise).squeeze(-1)

    def crank(self, X: Tensor, components: Tensor, sizes: Tensor, generator: Generator) -> Tensor:
        """A preconditioned Crank–Nicolson step of each point within its component.

        It leaves the mixture invariant if the components were drawn by their responsibilities
        (Cotter et al., 2013), so it is accepted as an independent draw is, and stays local.
        """
        (count, dim), means = X.shape, self.means[components]
        # A t law is a Gaussian of random scale. This draws the scale, given the point.
        squares = _DOF + self._square_radii(X).gather(0, components.unsqueeze(0)).mT
        scales = squares / normal(X, generator, count, _DOF + dim).square().sum(-1, keepdim=True)
        noise = sizes * scales.sqrt() * self.spread(components, generator)
        return means + (1 - sizes.square()).sqrt() * (X - means) + noise

    def sample(self, n: int, generator: Generator) -> Tensor:
        """`n x d` draws."""
        components = torch.bucketize(uniform(self.means, generator, n), self._edges)
        stretch = normal(self.means, generator, n, _DOF).square().mean(-1, keepdim=True).rsqrt()
        return self.means[components] + stretch * self.spread(components, generator)
