"""The likelihood of the parameters, with the run behind the data integrated out.

If the data are that run, this is the synthetic likelihood of Wood (2010). If they have errors, it
is Laplace's approximation of the integral over the run, which is exact for Gaussian errors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import torch
from torch import Tensor

from sale_botorch.models.stochastic.law import Forecast, OutputLaw

# Maps `... x n x m` outputs after the power, and `n x d` points, to log likelihoods.
LogErrors = Callable[[Tensor, Tensor], Tensor]

# Differences are taken over this share of an sd.
_STEP = 0.2
_NEWTON_STEPS, _SETTLED = 8, 0.05
# Each point measures its own slope and curvature in this many directions, those best observed.
_PROBED = 12
# The most numbers in one batch of outputs.
_BLOCK = 1_000_000


class Marginal(Protocol):
    """The likelihood of the parameters."""

    def __call__(self, forecast: Forecast, U: Tensor) -> tuple[Tensor, Tensor]:
        """At `n` points: the log likelihoods, and the whitened residuals of the likeliest run."""

    def sensitivity(self, forecast: Forecast, residuals: Tensor, span: Tensor) -> Tensor:
        """The errors of those log likelihoods, as in `OutputLaw.sensitivity`."""


@dataclass(frozen=True)
class Observed:
    """The data are a run, whose outputs after the power are `Z`."""

    law: OutputLaw
    Z: Tensor
    log_jacobian: Tensor

    def __call__(self, forecast: Forecast, U: Tensor) -> tuple[Tensor, Tensor]:
        whitened = self.law.whitened(forecast, self.Z)
        return self.law.log_prob(forecast, whitened) + self.log_jacobian, whitened

    def sensitivity(self, forecast: Forecast, residuals: Tensor, span: Tensor) -> Tensor:
        return self.law.sensitivity(forecast, residuals, span)


@dataclass(frozen=True)
class Laplace:
    """The likeliest run at a reference point, and axes that decouple the integral about it.

    Args:
        law, log_errors: The two factors of the integrand.
        mode, sd: `m` each: that run, and the law's sds there.
        axes, inverse: `m x m`. Each row of `axes` is a step of one sd of the scatter.
        slope, curvature: Of `log_errors` along each, at the mode. The largest curvature is first.
        log_volume: The log determinant of `axes`.
    """

    law: OutputLaw
    log_errors: LogErrors
    mode: Tensor
    sd: Tensor
    axes: Tensor
    inverse: Tensor
    slope: Tensor
    curvature: Tensor
    log_volume: Tensor

    @classmethod
    def about(
        cls, law: OutputLaw, log_errors: LogErrors, forecast: Forecast, u: Tensor, start: Tensor
    ) -> Self:
        """Find the run by Newton's method from `start`, at one `1 x d` point with this forecast."""
        sd, z, correlation = forecast.sd[0], start, law.scatter.correlation
        eye = torch.diag(torch.ones_like(sd))
        root, whiten = correlation.times(eye, 0.5) * sd, correlation.times(eye, -0.5) / sd[:, None]
        lengths = 0.5 ** torch.arange(12, device=u.device).to(u).unsqueeze(-1)

        def errors(Z: Tensor) -> Tensor:
            return log_errors(Z.unsqueeze(-2), u)[..., 0]

        for _ in range(_NEWTON_STEPS):
            gradient, hessian = _derivatives(errors, z, _STEP * sd / 10)
            curvature, turn = torch.linalg.eigh(-root @ hessian @ root.mT)
            curvature, turn = curvature.flip(0).clamp_min(0), turn.flip(-1)
            axes, inverse, mode = turn.mT @ root, whiten @ turn, z
            step = (axes @ gradient - (z - forecast.mean[0]) @ inverse) / (1 + curvature)
            tried = torch.cat([z[None], z + lengths * step @ axes])
            values = errors(tried) - law.whitened(forecast, tried).square().sum(-1) / 2
            if not values.max() - values[0] > _SETTLED:
                break
            z = tried[values.argmax()]
        log_volume = sd.log().sum() + correlation.log_determinant / 2
        return cls(law, log_errors, mode, sd, axes, inverse, axes @ gradient, curvature, log_volume)

    def __call__(self, forecast: Forecast, U: Tensor) -> tuple[Tensor, Tensor]:
        size = max(_BLOCK // (2 * _PROBED * len(self.sd)), 1)
        parts = [
            self._integrate(Forecast(*part), points)
            for points, *part in zip(*(t.split(size) for t in (U, *forecast)), strict=True)
        ]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])

    def sensitivity(self, forecast: Forecast, residuals: Tensor, span: Tensor) -> Tensor:
        return self.law.sensitivity(forecast, residuals, span)

    def _integrate(self, forecast: Forecast, U: Tensor) -> tuple[Tensor, Tensor]:
        # The errors may be larger here, by a nuisance parameter, and so may the scatter.
        widths = (1 + self.curvature).rsqrt()
        across = _STEP * widths @ self.axes / len(widths) ** 0.5
        line = self.mode + across * U.new_tensor([[[0]], [[1]], [[-1]]])
        values = self.log_errors(line.expand(-1, len(U), -1), U)
        usual = (self.curvature * widths.square()).mean().clamp_min(1e-12) * _STEP**2
        sharper = ((2 * values[0] - values[1] - values[2]) / usual).nan_to_num(1, 1, 1)
        sharper = sharper.clamp(1e-6, 1e6).unsqueeze(-1)
        tighter = (2 * (self.sd / forecast.sd).log().mean(-1, keepdim=True)).exp()
        precision = sharper * self.curvature + tighter
        pull = sharper * self.slope + tighter * ((forecast.mean - self.mode) @ self.inverse)
        Z = self.mode + (pull / precision) @ self.axes
        # Then one Newton step along each of the first axes mends what that guess has missed.
        count = min(_PROBED, len(widths))
        steps = (_STEP * precision[:, :count].rsqrt()).mT.unsqueeze(-1) * self.axes[:count, None]
        runs = torch.cat([Z[None], Z + steps, Z - steps])
        whitened = self.law.whitened(forecast, runs)
        values = self.log_errors(runs, U) + self.law.log_prob(forecast, whitened)
        up, down = (values[1:] - values[0]).split(count)
        ratio = (-(up + down) / _STEP**2).nan_to_num(1, 1, 1).clamp_min(0.25)
        gain = ((up - down).nan_to_num(0, 0, 0) / (2 * _STEP)).square() / ratio
        # A quadratic is not trusted for a long step.
        mended = (gain.clamp_max(9) - ratio.log()).sum(0) / 2
        volume = self.log_volume + (math.log(2 * math.pi) - precision.log()).sum(-1) / 2
        return values[0] + mended + volume, whitened[0]


def _derivatives(
    function: Callable[[Tensor], Tensor], z: Tensor, steps: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradient and the Hessian at `z`, by differences of gradients or else of values."""
    moves = torch.diag(steps)
    points = torch.cat([z + moves, z - moves])
    with torch.enable_grad():
        values = function(points.requires_grad_())
        exact = torch.autograd.grad(values.sum(), points)[0] if values.requires_grad else None
    points = points.detach()
    if exact is None:
        blocks = points.unsqueeze(1).split(max(_BLOCK // moves.numel(), 1))
        exact = torch.cat([function(b + moves) - function(b - moves) for b in blocks]) / (2 * steps)
    up, down = exact.nan_to_num(0, 0, 0).split(len(z))
    hessian = (up - down) / (2 * steps.unsqueeze(-1))
    return (up + down).diagonal() / 2, (hessian + hessian.mT) / 2
