"""What a result knows of a simulator's outputs, and of derived quantities."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sale_botorch._runtime import one_thread
from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.likelihoods.layout import Layout, Outputs, gather
from sale_botorch.models.emulator.model import OutputGP
from sale_botorch.space import Space

# The most numbers in one batch of predictions: 32 MB.
BATCH = 4_000_000
ROUNDING = 1e-6
# Up to this many quantities get an emulator each, so that a rough one does not spoil the others.
MOST_EMULATORS = 20


class Prediction(NamedTuple):
    """The mean and sd of the outputs at `n` points, each in the form of `Result.outputs`."""

    mean: Any
    sd: Any


class Derived(NamedTuple):
    """Scalar quantities at `n` posterior draws.

    Attributes:
        names: Their `k` names, which differ from the parameters'.
        values: Their `n x k` emulated values. A column is NaN if too few calls gave it.
        errors: The `k` root mean square errors of held-out calls near the posterior.
    """

    names: tuple[str, ...]
    values: Tensor
    errors: Tensor

    def known(self) -> "Derived":
        """Those that could be emulated."""
        kept = self.values.isfinite().all(dim=0)
        names = tuple(name for name, keep in zip(self.names, kept, strict=True) if keep)
        return Derived(names, self.values[:, kept], self.errors[kept])


class Predictor:
    """The outputs of a run's calls, and their emulators, which are fitted when first needed.

    Args:
        space: The parameters.
        X: The `n x d` evaluated points.
        y: Their `n` log densities on the cube.
        calls: What each returned: a simulator's outputs, derived quantities, or None.
        comparison: A simulator's likelihood.
        emulate: Fits the emulator of all of a simulator's outputs, on the cube.
    """

    def __init__(
        self,
        space: Space,
        X: Tensor,
        y: Tensor,
        calls: Sequence[Outputs | None],
        comparison: Comparison | None = None,
        emulate: Callable[[], OutputGP] | None = None,
    ) -> None:
        self.comparison, self._emulate = comparison, emulate
        self._space, self._X, self._y, self._calls = space, X, y, list(calls)
        self._axes = list(range(space.cube_dim) if comparison is None else comparison.axes)
        self._fits: dict[tuple[int, ...], OutputGP] = {}

    @cached_property
    def layout(self) -> Layout:
        given = None if self.comparison is None else self.comparison.layout
        return given or self._table.layout

    @property
    def outputs(self) -> Any:
        """A copy of what the calls returned, with a row for each."""
        return self.layout.unflatten(torch.from_numpy(self._table.flat.copy()))

    def points(self, given: Any) -> Tensor:
        """The user's points as `n x d`, or an error if the emulator has no place for one."""
        space, comparison = self._space, self.comparison
        X = space.points(given) if comparison is None else comparison.points(given, "X")[0]
        # Rounding may have moved a point just across a bound.
        inside = X.clamp(*space.reach)
        X = torch.where((X - inside).abs() <= ROUNDING * space.widths, inside, X)
        if not (placed := space.contains(X) & space.to_unit(X).isfinite().all(dim=-1)).all():
            raise ValueError(
                f"X has the point {X[~placed][0].tolist()}, which is outside the bounds or not "
                "finite. The outputs are emulated only within the bounds."
            )
        return X

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The `n x m` means and sds at `n x d` points."""
        if self._emulate is None:
            return self._predict_columns(X, range(self.layout.size))[:2]
        return _in_batches(self._emulator, self._space.to_unit(X), self.layout.size)

    def derived(self, X: Tensor) -> Derived:
        """The scalar outputs that no likelihood reads, at `n x d` draws."""
        keys, taken = self.layout.scalars, {*self._space.names}
        if keys and self.comparison is not None:
            F = torch.from_numpy(self._table.flat)
            row = int(F.isfinite().all(-1).int().argmax())
            read = self.comparison.likelihood.reads(F[row, None], self._X[row, None])
            keys = [key for key in keys if key not in read]
        names = []
        for key in keys:
            name = key
            while name in taken or (name != key and name in keys):
                name += "_"
            names.append(name)
            taken.add(name)
        mean, _, errors = self._predict_columns(X, [self.layout.columns[k].start for k in keys])
        return Derived(tuple(names), mean, errors)

    @cached_property
    def _table(self) -> Outputs:
        return gather(self._calls, None if self.comparison is None else self.comparison.layout)

    @cached_property
    def _emulator(self) -> OutputGP:
        assert self._emulate is not None
        with torch.no_grad(), one_thread():
            return self._emulate()

    def _predict_columns(self, X: Tensor, columns: Sequence[int]) -> tuple[Tensor, Tensor, Tensor]:
        """Means, sds and held-out errors, from emulators of these columns alone."""
        mean, sd = X.new_full((2, len(X), len(columns)), math.nan)
        errors = X.new_full((len(columns),), math.nan)
        if not columns:
            return mean, sd, errors
        table, U = self._table.flat[:, list(columns)], self._space.to_unit(self._X)[:, self._axes]
        # Where the density is zero, a function often returns placeholders.
        usable = self._y.isfinite() | (self.comparison is not None)
        known = np.isfinite(table) & (usable & U.isfinite().all(-1)).numpy()[:, None]
        starts = [place.start for place in self.layout.columns.values()]
        owners = np.searchsorted(starts, columns, side="right")
        apart = len(set(owners.tolist())) <= MOST_EMULATORS
        # An array's columns share an emulator, as far as the same calls gave them.
        patterns, groups = np.unique(
            np.vstack([known, owners * apart]), axis=1, return_inverse=True
        )
        for group, rows in enumerate(torch.from_numpy(patterns[:-1].T > 0)):
            if rows.sum() < len(self._axes) + 2:
                continue
            places = np.flatnonzero(groups.ravel() == group).tolist()
            key = tuple(columns[place] for place in places)
            if key not in self._fits:
                values = torch.from_numpy(table[:, places])
                self._fits[key] = _fit(U[rows], values[rows], self._y[rows])
            points = self._space.to_unit(X)[:, self._axes]
            mean[:, places], sd[:, places] = _in_batches(self._fits[key], points, len(places))
            errors[places] = self._fits[key].held_out_error()
        return mean, sd, errors


def _fit(U: Tensor, F: Tensor, y: Tensor) -> OutputGP:
    cube = torch.stack([torch.zeros_like(U[0]), torch.ones_like(U[0])])
    return OutputGP(U, F, cube, log_density=y)


@torch.no_grad()
@one_thread()
def _in_batches(emulator: OutputGP, U: Tensor, size: int) -> tuple[Tensor, Tensor]:
    mean, sd = U.new_empty(2, len(U), size)
    step = max(min(BATCH // size, 512), 1)
    for start in range(0, len(U), step):
        rows = slice(start, start + step)
        mean[rows], sd[rows] = emulator.predict(U[rows])
    return mean, sd
