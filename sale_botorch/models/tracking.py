"""A triangular solve that keeps its rows while the factor grows."""

from collections.abc import Callable

import torch
from torch import Tensor

# Room for this many more evaluations is set aside at a time.
_SPARE_ROWS = 64


class TrackedRows:
    """L⁻¹ k(X, U) for one set of points U, shared by GPs that differ only in their later rows."""

    def __init__(self) -> None:
        # The points, what each solved row was given, and the rows with room for more.
        self._kept: tuple[Tensor, Tensor, Tensor] | None = None

    def solve(
        self, U: Tensor, given: Tensor, factor: Tensor, cross: Callable[[int], Tensor]
    ) -> Tensor:
        """The `n x s` solution, of which only the rows that have changed are computed.

        Args:
            U: The `s x d` points.
            given: `n` rows that identify those of the factor: each point and its noise.
            factor: L.
            cross: Gives the rows of k(X, U) from an index on.
        """
        count, start, rows = len(given), 0, U.new_empty(0, len(U))
        kept, self._kept = self._kept, None
        if kept is not None and torch.equal(kept[0], U):
            _, earlier, rows = kept
            start = int((earlier[:count] == given[: len(earlier)]).all(-1).cumprod(0).sum())
        if len(rows) < count:
            rows = torch.cat([rows[:start], U.new_empty(count + _SPARE_ROWS - start, len(U))])
        rest = torch.addmm(cross(start), factor[start:, :start], rows[:start], alpha=-1)
        rows[start:count] = torch.linalg.solve_triangular(factor[start:, start:], rest, upper=False)
        self._kept = U.clone(), given, rows
        return rows[:count]
