"""A factor on a GP prior, which makes a log density steeper in one place than in another.

A model with an unknown noise scale σ has f = -Q(x) / 2σ² - n log σ + log prior, and a hierarchy has
the same form. That is a plain quadratic times a power of one parameter, plus that factor's
logarithm. A Student t has it too, with a factor that falls with the distance from the mode.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

# The factor stays within this many powers of e, so that its square is far from overflow.
_REACH = 25.0


@dataclass(frozen=True)
class Gain:
    """log w(x) = Σ_j slope_j log(1 + κ_j x_j) / κ_j - tail · log(1 + |(x - peak) @ radial|²).

    Points are `... x d`, less the prior's centre.

    Args:
        slope: `d` slopes of log w at the centre.
        nearness: `d` values κ. Each term is a power law about a pole at -1 / κ, outside the box,
            and an exponential as κ goes to 0.
        tail: The power of the radial term.
        peak, radial: Its `d`-dim middle and `d x d` metric.
        spread: `d` units for the features.
    """

    slope: Tensor
    nearness: Tensor
    tail: Tensor
    peak: Tensor
    radial: Tensor
    spread: Tensor

    def log(self, X: Tensor) -> Tensor:
        """log w, as `... x 1`."""
        powers = (self._steps(X).log1p() * (self.slope / self.nearness)).sum(-1, keepdim=True)
        radii = ((X - self.peak) @ self.radial).square().sum(-1, keepdim=True)
        return (powers - self.tail * radii.log1p()).clamp(-_REACH, _REACH)

    def log_gradient(self, X: Tensor) -> Tensor:
        """The gradient of `log`, wherever that is within its reach."""
        Z = (X - self.peak) @ self.radial
        pull = 2 * self.tail / (1 + Z.square().sum(-1, keepdim=True))
        return self.slope / (1 + self._steps(X)) - pull * Z @ self.radial.mT

    def features(self, X: Tensor, log: Tensor) -> Tensor:
        """What is not multiplied by w: 1, log w, and a parabola in each parameter for its prior."""
        S = X / self.spread
        return torch.cat([torch.ones_like(log), log, S, S * S], -1)

    def gradient(self, X: Tensor, weights: Tensor, multiplied: Tensor) -> Tensor:
        """The gradient of `features` under `weights`, plus that of w h at a fixed h.

        `multiplied` holds the `... x 1` values of w h.
        """
        _, log, linear, squares = weights.split([1, 1, X.shape[-1], X.shape[-1]], -1)
        parabolas = (linear + 2 * squares * X / self.spread) / self.spread
        return parabolas + (multiplied + log) * self.log_gradient(X)

    def pulled_back(self, scale: Tensor) -> "Gain":
        """The same factor as a function of x / scale."""
        return replace(
            self,
            slope=self.slope * scale,
            nearness=self.nearness * scale,
            peak=self.peak / scale,
            radial=self.radial * scale.unsqueeze(-1),
            spread=self.spread / scale,
        )

    def _steps(self, X: Tensor) -> Tensor:
        # The clamp acts only outside the box, and keeps values there finite.
        return (self.nearness * X).clamp_min(1e-12 - 1)
