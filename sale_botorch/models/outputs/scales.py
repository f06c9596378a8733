"""The scale on which each output is modelled: as it is, or by its logarithm."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

# The knee lies this far below an output that keeps its sign, so that all of it is logarithmic.
_BELOW_SMALLEST, _MOST_DECADES = 1e-12, 1e-50
# For one that is zero or changes sign somewhere, it is this share of the typical size, or the
# furthest that the output goes on its lesser side.
_BELOW_TYPICAL = 0.01
_LARGEST_EXPONENT = 300.0


@dataclass(frozen=True)
class Scales:
    """z = asinh(F / knee) for the `logged` outputs, and z = F for the rest. Both are `m`-dim.

    Far above its knee asinh is a logarithm, and unlike one it takes zeros and either sign.
    """

    logged: Tensor
    knee: Tensor

    @classmethod
    def of(cls, F: Tensor, core: Tensor, logged: Tensor) -> "Scales":
        """The knees that suit `n x m` outputs, of which the rows `core` matter most."""
        low, high = F.aminmax(dim=0)
        smallest = torch.maximum(low, -high)
        typical = F[core].abs().median(0).values
        mixed = torch.maximum(_BELOW_TYPICAL * typical, -smallest)
        knee = torch.where(smallest > 0, _BELOW_SMALLEST * smallest, mixed)
        largest = torch.maximum(-low, high)
        return cls(logged, torch.maximum(knee, _MOST_DECADES * largest).clamp_min(1e-300))

    @cached_property
    def _count(self) -> int:
        return int(self.logged.sum())

    def forward(self, F: Tensor) -> Tensor:
        """From `... x m` outputs to their modelled values."""
        return torch.where(self.logged, (F / self.knee).asinh(), F) if self._count else F

    def inverse(self, Z: Tensor) -> Tensor:
        """From `... x m` modelled values to outputs."""
        if not self._count:
            return Z
        # Torch's own sinh takes several times as long.
        growth = Z.clamp(-_LARGEST_EXPONENT, _LARGEST_EXPONENT).exp_()
        F = growth.addcdiv(growth.new_full((), -1), growth).mul_(self.knee / 2)
        return F if self._count == len(self.knee) else torch.where(self.logged, F, Z)

    def slope(self, F: Tensor) -> Tensor:
        """dF/dz at `... x m` outputs."""
        return torch.where(self.logged, torch.hypot(F, self.knee), 1.0)

    def moments(self, Z: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of outputs whose modelled values are Gaussian."""
        F, capped = self.inverse(Z), variance.clamp_max(_LARGEST_EXPONENT)
        spread = capped.expm1() * (
            F.square() * capped.exp() + self.knee**2 * (capped.exp() + 1) / 2
        )
        mean = torch.where(self.logged, F * (capped / 2).exp(), F)
        return mean, torch.where(self.logged, spread, variance)
