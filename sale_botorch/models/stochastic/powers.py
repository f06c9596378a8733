"""Box–Cox powers, which make the scatter of counts and positive outputs nearly Gaussian."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

# Each power, 0 being the log, and the steps that are added first so that 0 does not lie far from 1.
CHOICES = ((0.5, 0.0), (1.0, 0.0), (0.25, 0.5), (0.0, 1.0))
# The least variance of a discrete output, in squared steps. A Gaussian with it follows the
# probability of a Poisson count of 0 to a tenth of a nat, for means up to 2.
_LEAST_VARIANCE = 0.2


@dataclass(frozen=True)
class Powers:
    """z = (output + shift) ** power, for each of `m` outputs.

    Args:
        power, shift: `m` each.
        step: `m` distances between neighbouring values of a discrete output, and otherwise 0.
        group: `m` labels. Outputs of one group share a power, which keeps their linear relations.
            Group 0 has negative values and stays as it is.
    """

    power: Tensor
    shift: Tensor
    step: Tensor
    group: Tensor

    @classmethod
    def of(cls, F: Tensor) -> Self:
        """A first choice for `n x m` outputs, among which NaN is ignored."""
        known = torch.where(F.isnan(), F[:1], F)
        whole, low = (known == known.round()).all(0), known.amin(0)
        # An output that is often exactly 0, such as a share of cases, moves in steps like a count.
        least = known.masked_fill(known <= 0, torch.inf).amin(0).nan_to_num(posinf=0)
        step = torch.where(whole, 1.0, least * (low == 0))
        group = (low >= 0) * (1 + (step > 0))
        return cls(torch.ones_like(low), 0 * low, step, group).chosen(group == 2, *CHOICES[0])

    def chosen(self, flags: Tensor, power: float, steps: float) -> Self:
        """The same, but with this choice for the flagged outputs."""
        shift = torch.where(flags, steps * self.step, self.shift)
        return type(self)(self.power.masked_fill(flags, power), shift, self.step, self.group)

    def forward(self, F: Tensor) -> Tensor:
        positive = (F + self.shift).clamp_min(torch.finfo(F.dtype).tiny)
        Z = torch.where(self.power == 0, positive.log(), positive**self.power)
        return torch.where(self.power == 1, F, Z)

    def inverse(self, Z: Tensor) -> Tensor:
        F = Z
        for power in set(self.power.tolist()) - {1.0}:
            raw = Z.clamp_max(300).exp() if power == 0 else Z ** round(1 / power)
            F = torch.where(self.power == power, (raw - self.shift).clamp_min(0), F)
        return F

    def slope(self, F: Tensor) -> Tensor:
        """dz/dF, which for a discrete output is taken between its neighbours."""
        above, below = F + self.step, F - self.step
        below = torch.where(self.group > 0, below.clamp_min(0), below)
        over_step = (self.forward(above) - self.forward(below)) / (above - below)
        smooth = torch.where(self.power == 0, 1 / F, self.power * F ** (self.power - 1))
        return torch.where(self.step > 0, over_step, smooth)

    def least_variance(self, F: Tensor) -> Tensor:
        """The `m` variances of z below which the discreteness of `n x m` outputs would show."""
        return _LEAST_VARIANCE * (self.step * self.slope(F.median(0).values)).square()
