"""GPs of the principal components of a simulator's outputs, on one Cholesky factor."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from sale_botorch.models.fields.kernel import Kernel
from sale_botorch.models.outputs.scales import Scales

# Components are kept down to this share of the largest one's variance, up to this number.
_NEGLIGIBLE, _MOST_COMPONENTS = 1e-13, 400
# The latest calls, which are draws from the latest posteriors: this share, and at least so many.
_RECENT_SHARE, _RECENT = 0.25, 50


def recent(count: int) -> slice:
    """The latest of this many calls."""
    return slice(-max(_RECENT, int(_RECENT_SHARE * count)), None)


class Components(NamedTuple):
    """F = scales.inverse(origin + C @ basis), for `r` coefficients C of `m` outputs F."""

    scales: Scales
    origin: Tensor
    basis: Tensor

    @classmethod
    def of(cls, F: Tensor, core: Tensor, logged: Tensor) -> tuple[Self, Tensor]:
        """The components of `n x m` outputs about those of the rows `core`, and the `n x r` C."""
        scales = Scales.of(F, core, logged)
        Z = scales.forward(F)
        origin, spread = Z[core].mean(0), Z[core].std(0, correction=0)
        spread = torch.where(spread > 0, spread, Z.std(0, correction=0))
        Z = (Z - origin) / spread.masked_fill(spread == 0, torch.inf)
        # A wild call must not crowd out the directions in which the others vary.
        lengths = Z.norm(dim=1, keepdim=True)
        even = Z / lengths.clamp_min(lengths.median() + 1e-300)
        wide = Z.shape[1] > len(Z)
        squares, axes = torch.linalg.eigh(even @ even.mT if wide else even.mT @ even)
        count = min(max(int((squares > _NEGLIGIBLE * squares[-1]).sum()), 1), _MOST_COMPONENTS)
        axes = axes[:, -count:]
        if wide:
            axes = torch.linalg.qr(even.mT @ axes.flip(1)).Q
        return cls(scales, origin, axes.mT * spread), Z @ axes

    def outputs(self, C: Tensor) -> Tensor:
        return self.scales.inverse(C @ self.basis + self.origin)


@dataclass(frozen=True)
class FieldEmulator:
    """The coefficients C at `k` inputs w, with an error of covariance κ(w, w') · errorsᵀ errors.

    Args:
        kernel, components: The kernel of w less `centre`, and the outputs' components.
        centre: The mean of the inputs that fit the data best.
        W, C: The calls' `n x k` centred inputs, and their `n x r` coefficients.
    """

    kernel: Kernel
    components: Components
    centre: Tensor
    W: Tensor
    C: Tensor

    @cached_property
    def factor(self) -> Tensor:
        return self.kernel.factor(self.W)

    @cached_property
    def _weights(self) -> Tensor:
        return torch.cholesky_solve(self.C, self.factor)

    @cached_property
    def _linear_part(self) -> tuple[Tensor, Tensor]:
        """The `r` coefficients at the centre, and their `k x r` slopes there."""
        level = self.kernel.between(0 * self.W[:1], self.W) @ self._weights
        return level[0], (self.W * self.kernel.linear).mT @ self._weights

    @cached_property
    def held_out(self) -> tuple[Tensor, Tensor]:
        """The `n x r` errors in predicting each call from all the others, and κ for each."""
        variances = 1 / torch.cholesky_inverse(self.factor).diagonal()
        return self._weights * variances[:, None], variances

    @cached_property
    def errors(self) -> Tensor:
        """`h x r`, a root of the covariance of the recent calls' standardised held-out errors."""
        misses, variances = (part[recent(len(self.W))] for part in self.held_out)
        return torch.linalg.qr(misses / (len(misses) * variances[:, None]).sqrt(), mode="r").R

    @property
    def typical_variance(self) -> Tensor:
        """κ at a call like the recent ones."""
        return self.held_out[1][recent(len(self.W))].median()

    def mean(self, inputs: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """C at `s x k` inputs, and the map from `... x s x r` slopes in C to slopes in them."""
        kernel, W, (level, slopes) = self.kernel, inputs - self.centre, self._linear_part
        g = W * kernel.metric @ self.W.mT

        def pull_back(G: Tensor) -> Tensor:
            along = (G @ self._weights.mT).mul_(kernel.curved_slope(g))
            return along @ self.W * kernel.metric + G @ slopes.mT

        return kernel.curved(g) @ self._weights + W @ slopes + level, pull_back

    def _rows(self, W: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(
            self.factor, self.kernel.between(W, self.W).mT, upper=False
        )

    def variance(self, inputs: Tensor) -> Tensor:
        """κ at each of `s x k` inputs."""
        W = inputs - self.centre
        return (self.kernel.variance(W) - self._rows(W).square().sum(0)).clamp_min(1e-300)

    def covariance(self, inputs: Tensor) -> Tensor:
        """κ between all of `s x k` inputs."""
        W = inputs - self.centre
        rows, prior = self._rows(W), self.kernel.between(W, W)
        return prior.diagonal_scatter(self.kernel.variance(W)) - rows.mT @ rows

    def predict(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """The `s x m` outputs, and their sds."""
        F = self.components.outputs(self.mean(inputs)[0])
        sd = self.variance(inputs).sqrt()[:, None] * self._output_errors
        return F, sd * self.components.scales.slope(F)

    @cached_property
    def _output_errors(self) -> Tensor:
        return (self.errors @ self.components.basis).norm(dim=0)

    def linearisation_error(self, inputs: Tensor) -> Tensor:
        """A root of the `(1 + k)²` κ of the mean and the mean slopes over `s x k` draws."""
        kernel, W, count = self.kernel, inputs - self.centre, len(inputs)
        middle, scaled = W.mean(0, keepdim=True), W * kernel.metric
        g, to_calls = scaled @ W.mT, scaled @ self.W.mT

        def slopes_against(B: Tensor, g: Tensor) -> Tensor:
            return (
                B * (kernel.linear + kernel.curved_slope(g).mean(0)[:, None] * kernel.metric)
            ).mT

        prior = W.new_empty(1 + W.shape[1], 1 + W.shape[1])
        prior[0, 0] = kernel.between(middle, middle)[0, 0] + kernel.curved(g).mean()
        prior[0, 0] -= kernel.curved(kernel.radii(middle))[0]
        prior[0, 1:] = prior[1:, 0] = slopes_against(W, g).mean(1)
        prior[1:, 1:] = scaled.mT @ (2 + 6 * kernel.cubic * g) @ scaled / count**2
        prior[1:, 1:] += torch.diag(kernel.linear + kernel.curved_slope(g).mean() * kernel.metric)
        cross = torch.cat(
            [kernel.between(W, self.W).mean(0)[None], slopes_against(self.W, to_calls)]
        )
        rows = torch.linalg.solve_triangular(self.factor, cross.mT, upper=False)
        variances, axes = torch.linalg.eigh(prior - rows.mT @ rows)
        return axes * variances.clamp_min(0).sqrt()

    def better_logged(self, F: Tensor) -> Tensor:
        """Whether each of the `n x m` outputs is predicted better on the log scale."""
        rows, scales = recent(len(F)), self.components.scales
        inverse = torch.cholesky_inverse(self.factor)
        reading = inverse[rows] * inverse.diagonal()[rows, None].rsqrt()
        logs = Scales(torch.ones_like(scales.logged), scales.knee)
        plain, logged = (
            (reading @ (Z - Z[rows].mean(0))).norm(dim=0) for Z in (F, logs.forward(F))
        )
        gain = ((plain / logged).log() - logs.slope(F[rows]).log().mean(0)).nan_to_num(0, 3, -3)
        # A few calls say little about one output, so the others' evidence counts too.
        return (gain + gain.clamp(-1, 1).mean() > 0) & (plain > 0)
