"""Evaluations as the surrogate sees them."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Observations:
    """Evaluations in the unit cube, in the order in which they arrived.

    Args:
        X: `n x d` points.
        y: `n` log densities: -inf where the density is zero, NaN where the call failed.
        noise_var: `n` known noise variances, 0 for an exact value.
    """

    X: Tensor
    y: Tensor
    noise_var: Tensor

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | Tensor) -> "Observations":
        return Observations(self.X[rows], self.y[rows], self.noise_var[rows])

    def finite(self) -> "Observations":
        """The rows that a GP can learn from."""
        return self[self.y.isfinite()]

    def to(self, device: torch.device) -> "Observations":
        """The same rows on another device."""
        return Observations(self.X.to(device), self.y.to(device), self.noise_var.to(device))
