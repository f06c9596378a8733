"""The default surrogate's priors, as a function of their hyperparameters."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from sale_botorch.models.frame import Frame
from sale_botorch.models.gain import Gain
from sale_botorch.models.prior import Bend, Prior, Stationary, Trend, monomial_pairs

# How far outside the box a bend's pole lies, as a share of the frame's distance from that side.
_POLE_MARGIN = 0.1
# A gain's slope is sinh of this many times its parameter: near 0 for most, and large for a few.
_SPARSITY = 1.5


class Structure(NamedTuple):
    """The sizes of the optional parts, as in `Surrogate`. Each is left out at 0."""

    shear: float
    harmonics: int
    bend: float
    gain: float = 0.0

    def hyperpriors(self, dim: int) -> dict[str, tuple[float, float, tuple[int, ...]]]:
        """Each hyperparameter's prior mean, prior sd and shape.

        Lengths are in widths of the frame, and amplitudes in units of its fall, so one set of
        priors serves every scale. The gain's slopes and poles are in the unit cube, so that an
        exact fit stays exact when the frame moves.
        """
        priors: dict[str, tuple[float, float, tuple[int, ...]]] = {
            "log_signal": (0.5, 2.0, ()),
            "log_length": (math.log(1.8 * math.sqrt(dim)), 0.7, ()),
            "log_ard": (0.0, 0.7, (dim,)),
            "rotation": (0.5, 0.5, ()),
            "log_fall": (0.0, 0.5, ()),
            "log_quadratic": (-1.7, 1.0, ()),
        }
        if self.bend:
            priors["bend"] = 0.0, 1.0, (dim,)
        if self.shear:
            priors["shear"] = 0.0, 1.0, (dim, dim)
        if self.harmonics:
            priors["log_curve"], priors["curve_decay"] = (-1.5, 1.5, ()), (2.5, 0.6, ())
            priors["log_curve_ard"] = 0.0, 1.0, (dim,)
        if self.gain:
            priors["gain"], priors["pole"] = (0.0, 1.0, (dim,)), (0.0, 1.5, (dim,))
            priors["tail"], priors["log_core"] = (0.0, 0.4, ()), (-1.0, 1.0, ())
            priors["log_parabola"] = -2.0, 1.5, ()
        return priors


class Family:
    """The priors on one frame. What no hyperparameter changes is computed once.

    Args:
        frame: The frame of the high points.
        peak: The best point.
        structure: The parts.
    """

    def __init__(self, frame: Frame, peak: Tensor, structure: Structure) -> None:
        self._frame, self._structure, self._peak = frame, structure, peak - frame.centre
        like, dim, count = frame.centre, len(frame.centre), structure.harmonics
        orders = torch.arange(1, count + 1, dtype=like.dtype, device=like.device).repeat(2)
        # Longer than the high points reach, so that a curve need not meet itself.
        period = (1.5 * frame.reach).clamp_min(8.0) * frame.spread
        frequencies = torch.diag(2 * math.pi / period).unsqueeze(-1) * orders
        phases = torch.zeros_like(frequencies[0])
        phases[:, count:] = math.pi / 2
        self._trend = Trend(frame.whitening(), frequencies.flatten(1), phases.flatten())
        self._log_orders = orders.log()
        # A scale parameter's zero is usually just below its lower bound, so the pole goes there,
        # unless the posterior is close to the upper one.
        upper = frame.centre > 0.75
        distance = torch.where(upper, 1 - frame.centre, frame.centre).clamp_min(0)
        nearness = 1 / (distance + _POLE_MARGIN * (distance + frame.spread))
        self._nearness = torch.where(upper, -nearness, nearness)
        rows, columns = monomial_pairs(dim, like.device)
        self._second = (rows > 0).to(like)
        # The constant is free; linear terms move the mode by about one width of the frame.
        self._log_free = (columns == 0).to(like) * math.log(dim + 3)
        others = phases.numel() + (2 + 2 * dim if structure.gain else 0)
        bowl = ((rows == columns) & (rows > 0)) * (-frame.fall / 2)
        self._bowl = torch.nn.functional.pad(bowl, (0, others))
        self._parabola = torch.cat([like.new_zeros(2), like.new_ones(2 * dim)])
        sizes = [like.new_full((2,), dim + 3), like.new_ones(dim), like.new_full((dim,), 0.5)]
        self._log_plain = torch.cat(sizes).log()

    def __call__(self, values: Mapping[str, Tensor]) -> Prior:
        """The prior under these hyperparameters.

        They may also come with a value for each of `n` points, as `n x 1 x 1`, `n x 1 x d` and
        `n x d x d`. That prior can then `embed` `n x 1 x d` points.
        """
        frame, (shear, harmonics, bend, gain) = self._frame, self._structure
        dim, metric = len(frame.centre), frame.whitening(values["rotation"].clamp(0, 1))
        if shear:
            eye = torch.eye(dim, dtype=metric.dtype, device=metric.device)
            # The terms grow as d², faster than a run's data, so past six parameters each gets less.
            metric = metric @ (eye + shear * min(1, 6 / dim) ** 1.5 * values["shear"] * (1 - eye))
        metric = metric * (-values["log_length"] - values["log_ard"]).exp()
        kernel = Stationary((frame.fall * values["log_signal"].exp()).square(), metric)
        logs = [self._log_free + self._second * values["log_quadratic"]]
        if harmonics:
            curves = (values["log_curve"] + values["log_curve_ard"]).unsqueeze(-1)
            spectrum = (values["curve_decay"] * self._log_orders).unsqueeze(-2)
            logs.append((curves - spectrum).flatten(-2))
        if gain:
            logs.append(self._log_plain + self._parabola * values["log_parabola"])
        return Prior(
            frame.centre,
            kernel,
            self._trend,
            self._bowl * values["log_fall"].exp(),
            frame.fall * torch.cat(logs, -1).exp(),
            # Powers from -1 to 3: a higher one would overflow far from a narrow posterior.
            Bend(self._nearness, 1 + 2 * (bend / 2 * values["bend"]).tanh()) if bend else None,
            self._gain(values) if gain else None,
        )

    def _gain(self, values: Mapping[str, Tensor]) -> Gain:
        frame, dim = self._frame, len(self._frame.centre)
        # About the cube's middle, 0 is no pole and ±2 is one on a face. Exactly 0 would give 0 / 0.
        nearness = 2 * (values["pole"] + 1e-5).tanh()
        slope = (_SPARSITY * values["gain"]).sinh() * self._structure.gain
        moved = 1 + nearness * (frame.centre.clamp(0, 1) - 0.5)
        radial = self._trend.whitening * (-values["log_core"] - math.log(dim) / 2).exp()
        tail = values["tail"].clone()
        return Gain(slope / moved, nearness / moved, tail, self._peak, radial, frame.spread.clone())
