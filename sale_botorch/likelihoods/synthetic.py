"""Data that are one more run of a stochastic simulator."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from sale_botorch.likelihoods.dataset import DataSet

_NO_LAW = "Synthetic has no law of errors: the data's only scatter is the simulator's own."


class Synthetic(DataSet):
    r"""`observed` is what one more run of the simulator gave, with no error added.

    The likelihood is learned from the runs' scatter, so the simulator must be declared
    `stochastic=True`. One run has no likelihood of its own. Its value in `Result.Y` falls with its
    relative distance from the data, and only says which runs came close.

    Args:
        observed: The data, of the outputs' shape. NaN is a missing value.
        output: The key of the simulator's dict that is compared with the data.
        missing: A fill value, or a list of them, that marks missing data as NaN does.

    Example:
        >>> model = Simulator(simulate, Synthetic(weekly_cases), stochastic=True)
    """

    def __init__(self, observed: Any, output: str | None = None, *, missing: Any = None) -> None:
        super().__init__(observed, output, missing)
        sizes = self._data.abs()
        self._scale = sizes + sizes.mean() if sizes.any() else torch.ones_like(sizes)

    def log_prob(self, F: Tensor, X: Tensor | None) -> Tensor:
        return -((F - self._data.to(F)) / self._scale.to(F)).square().sum(-1).log1p()

    def draw(self, F: Tensor, X: Tensor | None, rng: np.random.Generator) -> np.ndarray:
        return F.numpy().copy()

    def pointwise(self, F: Tensor, X: Tensor | None) -> Tensor:
        raise ValueError(_NO_LAW)

    def residuals(self, F: Tensor, X: Tensor | None, rng: np.random.Generator | None) -> np.ndarray:
        raise ValueError(_NO_LAW)
