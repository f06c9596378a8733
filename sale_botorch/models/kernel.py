"""The default surrogate's kernel: ARD-SE in a whitened frame, plus a marginalised trend."""

import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from sale_botorch.models.frame import Frame
from sale_botorch.models.noise import add_log_parameter
from sale_botorch.models.prior import Bend, Prior, Stationary, Trend, monomial_pairs

# How far outside the box a bend's pole lies, as a share of the frame's distance from that side.
_POLE_MARGIN = 0.1


class FramedKernel(Kernel):
    """k = ARD-SE in a learned frame + quadratic + a curve along each parameter.

    Args:
        frame: The frame of the high points.
        shear: The prior sd of the frame's learned off-diagonal terms, or 0 for none.
        harmonics: Fourier terms in each parameter's curve, or 0 for none.
        bend: The prior sd of each parameter's Box–Cox power, or 0 for no bending.
    """

    def __init__(self, frame: Frame, shear: float, harmonics: int, bend: float) -> None:
        super().__init__()
        for name, tensor in frame._asdict().items():
            self.register_buffer(f"frame_{name}", tensor)
        dim, like = len(frame.centre), frame.centre
        self._shear, self._harmonics, self._bend = shear, harmonics, bend
        # The terms grow as d², faster than a run's data, so past six parameters each gets less.
        self._shear *= min(1, 6 / dim) ** 1.5

        def parameter(name: str, mean: float, sd: float, *shape: int) -> None:
            add_log_parameter(self, name, mean, sd, *shape, like=like)

        # Name, prior mean and prior sd. Lengths are in widths of the frame, and amplitudes in units
        # of its fall, so one set of priors serves every scale.
        parameter("log_signal", 0.5, 2.0)
        parameter("log_length", math.log(1.8 * math.sqrt(dim)), 0.7)
        parameter("log_ard", 0.0, 0.7, dim)
        parameter("rotation", 0.5, 0.5)
        parameter("log_fall", 0.0, 0.5)
        parameter("log_quadratic", -1.7, 1.0)
        if bend:
            parameter("bend", 0.0, 1.0, dim)
        if shear:
            parameter("shear", 0.0, 1.0, dim, dim)
        if harmonics:
            parameter("log_curve", -1.5, 1.5)
            parameter("log_curve_ard", 0.0, 1.0, dim)
            parameter("curve_decay", 2.5, 0.6)

    @property
    def frame(self) -> Frame:
        """The frame of the high points."""
        return Frame(*(getattr(self, f"frame_{name}") for name in Frame._fields))

    def trend(self) -> Trend:
        """The trend's features, which no parameter changes."""
        frame, count = self.frame, self._harmonics
        # Longer than the high points reach, so that a curve need not meet itself.
        period = (1.5 * frame.reach).clamp_min(8.0) * frame.spread
        orders = self._orders()
        frequencies = torch.diag(2 * math.pi / period).unsqueeze(-1) * orders
        phases = torch.zeros_like(frequencies[0])
        phases[:, count:] = math.pi / 2
        return Trend(frame.whitening(), frequencies.flatten(1), phases.flatten())

    def _orders(self) -> Tensor:
        like = self.frame.centre
        return torch.arange(1, self._harmonics + 1, dtype=like.dtype, device=like.device).repeat(2)

    def prior(self, trend: Trend | None = None) -> Prior:
        """The prior under the current parameters. Pass `trend()` to save making it again."""
        frame = self.frame
        dim = len(frame.centre)
        metric = frame.whitening(self.rotation.clamp(0, 1))
        if self._shear:
            eye = torch.eye(dim, dtype=metric.dtype, device=metric.device)
            metric = metric @ (eye + self._shear * self.shear * (1 - eye))
        metric = metric * (-self.log_length - self.log_ard).exp()
        kernel = Stationary((frame.fall * self.log_signal.exp()).square(), metric)
        rows, columns = monomial_pairs(dim, metric.device)
        squares = (rows == columns) & (rows > 0)
        mean = squares * (-frame.fall * self.log_fall.exp() / 2)
        # The constant is free; linear terms move the mode by about one width of the frame.
        sd = torch.where(columns > 0, 1, dim + 3).to(metric)
        sd = torch.where(rows > 0, self.log_quadratic.exp(), sd)
        if self._harmonics:
            spectrum = self._orders() ** -self.curve_decay
            curves = (self.log_curve + self.log_curve_ard).exp().unsqueeze(-1) * spectrum
            sd = torch.cat([sd, curves.flatten()])
            mean = torch.nn.functional.pad(mean, (0, curves.numel()))
        return Prior(
            frame.centre, kernel, trend or self.trend(), mean, frame.fall * sd, self._bent()
        )

    def _bent(self) -> Bend | None:
        if not self._bend:
            return None
        # A scale parameter's zero is usually just below its lower bound, so the pole goes there,
        # unless the posterior is close to the upper one.
        frame = self.frame
        upper = frame.centre > 0.75
        distance = torch.where(upper, 1 - frame.centre, frame.centre).clamp_min(0)
        nearness = 1 / (distance + _POLE_MARGIN * (distance + frame.spread))
        # Powers from -1 to 3: a higher one would overflow far from a narrow posterior.
        power = 1 + 2 * (self._bend * self.bend / 2).tanh()
        return Bend(torch.where(upper, -nearness, nearness), power)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        prior = self.prior()
        covariance = prior.covariance(prior.embed(x1), prior.embed(x2))
        return covariance.diagonal(dim1=-2, dim2=-1) if diag else covariance
