"""The cheap half of a log density: from outputs and parameters to a number."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from sale_botorch._newton import newton

# Outputs are made this many numbers at a time, so that they stay in cache whatever their count.
_BLOCK, _FEWEST_ROWS, _MOST_ROWS = 400_000, 16, 2048
# The scale of a nuisance parameter's differences, as a share of the unit cube.
NUISANCE_SCALE = 0.03


class Reduced(NamedTuple):
    """The likelihood of a few coordinates, those of the `n` calls, and the map from outputs."""

    target: "Target"
    F: Tensor
    coordinates: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Target:
    """A likelihood on the unit cube.

    Args:
        log_density: Maps `n x m` outputs and `n x d` points to `n` values, prior included.
        simulated: The columns that the simulator reads. The rest are nuisance parameters.
        reduce: Given the calls' outputs and the best one's row, a cheaper form if there is one.
    """

    log_density: Callable[[Tensor, Tensor], Tensor]
    simulated: tuple[int, ...]
    reduce: Callable[[Tensor, int], Reduced | None] | None = None

    def inputs(self, U: Tensor) -> Tensor:
        """The simulated columns of `... x d` points."""
        return U if len(self.simulated) == U.shape[-1] else U[..., list(self.simulated)]

    def __call__(self, outputs: Callable[[slice], Tensor], U: Tensor, seen: Tensor) -> Tensor:
        """The values at `n x d` points, never NaN.

        Args:
            outputs: Makes the outputs of a slice of the points.
            U: The points.
            seen: `2 x m`, the range of each output over the calls. Where the likelihood refuses a
                prediction, such as a negative count, it is cut to that and tried again.
        """
        size = min(max(_BLOCK // seen.shape[-1], _FEWEST_ROWS), _MOST_ROWS)
        parts = [U.new_empty(0)]
        for start in range(0, len(U), size):
            rows = slice(start, start + size)
            F, points = outputs(rows), U[rows].clamp(0, 1)
            values = self.log_density(F, points)
            if (refused := ~values.isfinite()).any():
                again = self.log_density(F[refused].clamp(*seen), points[refused])
                values = values.masked_scatter(refused, again)
            parts.append(values)
        return torch.cat(parts).nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    def profiled(self, X: Tensor, F: Tensor, y: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
        """The calls and their values, with the best call's nuisance values where those are better.

        A call that was asked for with an unlucky noise level is then not taken for a poor one.
        """
        free = [column for column in range(X.shape[-1]) if column not in self.simulated]
        for _ in range(2 if free else 0):
            best, moved = int(y.argmax()), X.clone()
            moved[:, free] = self._best_nuisance(X[best], F[best], free, seen)
            values = self(F.__getitem__, moved, seen)
            X, y = torch.where((values > y).unsqueeze(-1), moved, X), torch.maximum(values, y)
            if y.argmax() == best:
                break
        return X, y

    def _best_nuisance(self, x: Tensor, outputs: Tensor, free: list[int], seen: Tensor) -> Tensor:
        def value(V: Tensor) -> Tensor:
            U = x.repeat(len(V), 1)
            U[:, free] = V
            return self(lambda rows: outputs.repeat(len(U[rows]), 1), U, seen)

        return newton(value, x[free], torch.full_like(x[free], NUISANCE_SCALE)).point
