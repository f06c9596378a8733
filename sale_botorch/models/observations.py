"""Evaluations as the surrogate sees them."""

from collections.abc import Callable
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
        outputs: A simulator's `n x m` outputs, NaN where the call failed, or None.
    """

    X: Tensor
    y: Tensor
    noise_var: Tensor
    outputs: Tensor | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | Tensor) -> "Observations":
        return self._each(lambda tensor: tensor[rows])

    def finite(self) -> "Observations":
        """The rows that a GP can learn from."""
        return self[self.y.isfinite()]

    def to(self, device: torch.device) -> "Observations":
        """The same rows on another device."""
        return self._each(lambda tensor: tensor.to(device))

    def _each(self, change: Callable[[Tensor], Tensor]) -> "Observations":
        outputs = None if self.outputs is None else change(self.outputs)
        return Observations(change(self.X), change(self.y), change(self.noise_var), outputs)
