"""Monotone maps of one parameter: user's x <-> linked w <-> model coordinate v."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# Distances to a bound stop here, so that a point on or beyond it maps to a finite number.
TINY = torch.finfo(torch.float64).tiny


@dataclass(frozen=True)
class Link:
    """`w = log(x - lower) - log(upper - x)`, without the terms whose end is None.

    That is the identity, a log or a logit.
    """

    lower: float | None = None
    upper: float | None = None

    @property
    def is_identity(self) -> bool:
        return self.lower is None and self.upper is None

    def _log_distances(self, x: Tensor) -> tuple[Tensor, Tensor]:
        zero = torch.zeros_like(x)
        return (
            zero if self.lower is None else (x - self.lower).clamp_min(TINY).log(),
            zero if self.upper is None else (self.upper - x).clamp_min(TINY).log(),
        )

    def forward(self, x: Tensor) -> Tensor:
        if self.is_identity:
            return x
        above, below = self._log_distances(x)
        return above - below

    def inverse(self, w: Tensor) -> Tensor:
        if self.lower is None:
            return w if self.upper is None else self.upper - (-w).exp()
        if self.upper is None:
            return self.lower + w.exp()
        # Measuring from the nearer end keeps the precision that float64 has there.
        width = self.upper - self.lower
        return torch.where(
            w < 0, self.lower + width * w.sigmoid(), self.upper - width * (-w).sigmoid()
        )

    def log_slope(self, x: Tensor) -> Tensor:
        """`log |dx/dw|`."""
        above, below = self._log_distances(x)
        if self.lower is None or self.upper is None:
            return above + below
        return above + below - math.log(self.upper - self.lower)


@dataclass(frozen=True)
class Stretch:
    """`w = v` on `[start, end]`, continued by `scale * sinh(excess / scale)` on both sides.

    A Gaussian in the linear part stays Gaussian, the joins have two continuous derivatives, and a
    short range of `v` covers a vast range of `w`.
    """

    start: float
    end: float
    scale: float

    def _split(self, value: Tensor) -> tuple[Tensor, Tensor]:
        inner = value.clamp(self.start, self.end)
        return inner, (value - inner) / self.scale

    def forward(self, w: Tensor) -> Tensor:
        inner, excess = self._split(w)
        return inner + self.scale * excess.asinh()

    def inverse(self, v: Tensor) -> Tensor:
        inner, excess = self._split(v)
        return inner + self.scale * excess.sinh()

    def log_slope(self, w: Tensor) -> Tensor:
        """`log |dw/dv|`."""
        _, excess = self._split(w)
        return torch.hypot(excess, torch.ones_like(excess)).log()


@dataclass(frozen=True)
class Warp:
    """A link, then a stretch if the linked parameter is unbounded."""

    link: Link = Link()
    stretch: Stretch | None = None

    def forward(self, x: Tensor) -> Tensor:
        w = self.link.forward(x)
        return w if self.stretch is None else self.stretch.forward(w)

    def inverse(self, v: Tensor) -> Tensor:
        return self.link.inverse(v if self.stretch is None else self.stretch.inverse(v))

    def log_slope(self, x: Tensor) -> Tensor:
        """`log |dx/dv|`."""
        slope = self.link.log_slope(x)
        if self.stretch is None:
            return slope
        return slope + self.stretch.log_slope(self.link.forward(x))
