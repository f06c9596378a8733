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
from sale_botorch.likelihoods.dataset import DataSet
from sale_botorch.likelihoods.fills import are_values
from sale_botorch.likelihoods.layout import Key, Layout, Outputs, gather
from sale_botorch.models.feasibility import learn_feasibility
from sale_botorch.models.fields.fit import FieldCalls
from sale_botorch.models.fields.model import FieldGP
from sale_botorch.models.frame import high_depth
from sale_botorch.models.observations import Observations
from sale_botorch.models.outputs.model import OutputGP
from sale_botorch.space import Space
from sale_botorch.space.scores import NormalScores
from sale_botorch.space.space import FEW_PARAMETERS

# The most numbers in one batch of predictions: 32 MB.
BATCH = 4_000_000
ROUNDING = 1e-6
# Up to this many quantities get an emulator each, so that a rough one does not spoil the others.
MOST_EMULATORS = 20
# A quantity that exists at fewer draws than this has no quantiles worth reporting.
FEWEST_DRAWS = 10


class Prediction(NamedTuple):
    """The mean and sd of the outputs at `n` points, each in the form of `Result.outputs`."""

    mean: Any
    sd: Any


class Derived(NamedTuple):
    """Scalar quantities at `n` posterior draws.

    Attributes:
        names: Their `k` names, which differ from the parameters'.
        values: Their `n x k` emulated values. NaN stands where a quantity does not exist, and
            throughout if too few calls gave it.
        errors: The `k` root mean square errors of held-out calls near the posterior.
    """

    names: tuple[str, ...]
    values: Tensor
    errors: Tensor

    def known(self) -> "Derived":
        """Those that could be emulated."""
        kept = self.values.isfinite().sum(dim=0) >= min(FEWEST_DRAWS, len(self.values))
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
        # An emulator of many parameters takes whole points, since a joint prior may mix them.
        self._axes = list(
            range(space.cube_dim) if comparison is None or space.many else comparison.axes
        )
        self._fits: dict[tuple[int, ...], OutputGP | FieldGP] = {}

    @cached_property
    def layout(self) -> Layout:
        """Every array that a call returned. Those of the comparison's layout come first."""
        return self._table.layout

    @property
    def sets(self) -> list[DataSet]:
        """The built-in likelihoods, whose data are known."""
        terms = () if self.comparison is None else self.comparison.likelihood.terms
        return [term for term in terms if isinstance(term, DataSet)]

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
        """The `n x m` means and sds at `n x d` points, NaN where an output does not exist."""
        if self._emulate is None:
            return self._predict_columns(X, range(self.layout.size))[:2]
        mean, sd = self.compared(X)
        if extra := self.layout.size - mean.shape[-1]:
            mean, sd = (torch.nn.functional.pad(part, (0, extra)) for part in (mean, sd))
        rest = [*self._patchy, *range(self.layout.size - extra, self.layout.size)]
        mean[:, rest], sd[:, rest], _ = self._predict_columns(X, rest)
        return mean, sd

    def compared(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The same from the run's own emulator alone, in the layout that the likelihood takes.

        An output that some calls lack, and which is therefore not compared, is NaN.
        """
        mean, sd = _in_batches(self._emulator, self._space.to_unit(X), self._rows.shape[-1])
        mean[:, self._patchy] = sd[:, self._patchy] = math.nan
        return mean, sd

    def at_draws(self, X: Tensor) -> Tensor:
        """The outputs behind the posterior's density at `n x d` draws, for the likelihood."""
        assert self.comparison is not None
        F = self.compared(X)[0]
        # As in the run, a prediction that the likelihood refuses is cut to the range of the calls.
        refused = ~self.comparison.likelihood.forward(F.nan_to_num(), X).isfinite()
        F[refused] = F[refused].clamp(*torch.from_numpy(self._rows[self._usable]).aminmax(dim=0))
        return F

    def for_residuals(self, X: Tensor) -> Tensor:
        """`at_draws`, or the best call's outputs in every row if the emulator is far worse.

        An emulator's own error looks like misfit. It can be large where a GP of the log density has
        taken its place, or where the run has not converged.
        """
        assert self.comparison is not None
        F, space, calls = self.at_draws(X), self._space, torch.from_numpy(self._rows[self._usable])
        U, points = space.to_unit(X), space.to_unit(self._X[torch.from_numpy(self._usable)])
        # A call's own nuisance values may be arbitrary.
        nuisance = [axis for axis in range(space.cube_dim) if axis not in self._axes]
        points[:, nuisance] = U[:, nuisance].median(0).values
        best, row = self.comparison.log_density(space, calls, points).max(0)
        typical = self.comparison.log_density(space, F.nan_to_num(), U).median()
        return calls[row].expand_as(F) if best - typical > high_depth(space.cube_dim) else F

    def derived(self, X: Tensor) -> Derived:
        """The scalar outputs that no likelihood reads, at `n x d` draws."""
        keys, taken = self.layout.scalars, {*self._space.names}
        if keys and self.comparison is not None:
            F, row = torch.from_numpy(self._rows), int(self._y.nan_to_num(-math.inf).argmax())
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
        if self.comparison is None:
            return gather(self._calls)
        # A call from before a data set was added has no value either, but has not failed.
        failed = self._y.isnan().tolist()
        calls = [
            None if bad and not self._lacks_a_set(call) else call
            for call, bad in zip(self._calls, failed, strict=True)
        ]
        return gather(calls, self.comparison.layout)

    def _lacks_a_set(self, call: Outputs | None) -> bool:
        return call is not None and any(
            s.output and s.output not in call.layout.keys for s in self.sets
        )

    @cached_property
    def _rows(self) -> np.ndarray:
        """What the run's emulator has learned from each call, or NaN."""
        assert self.comparison is not None and self.comparison.layout is not None
        rows = np.full((len(self._calls), self.comparison.layout.size), np.nan)
        for row, x, outputs in zip(rows, self._X.tolist(), self._calls, strict=True):
            if outputs is not None:
                row[:] = self.comparison.row(outputs, x)
        return rows

    @cached_property
    def _usable(self) -> np.ndarray:
        # Where the density is zero, a function often returns placeholders.
        usable = (
            self._y.isfinite().numpy() if self.comparison is None else np.isfinite(self._rows[:, 0])
        )
        return usable & self._space.to_unit(self._X).isfinite().all(-1).numpy()

    @cached_property
    def _patchy(self) -> list[int]:
        """The columns in which the run's emulator has seen stand-ins."""
        rows = self._rows[self._usable]
        return np.flatnonzero(
            (rows != self._table.flat[self._usable, : rows.shape[1]]).any(0)
        ).tolist()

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
        known = are_values(np.where(self._usable[:, None], table, np.nan))
        starts = [place.start for place in self.layout.columns.values()]
        owners = np.searchsorted(starts, columns, side="right")
        apart = len(set(owners.tolist())) <= MOST_EMULATORS
        # An array's columns share an emulator, as far as the same calls gave them.
        patterns, groups = np.unique(
            np.vstack([known, owners * apart]), axis=1, return_inverse=True
        )
        for group, rows in enumerate(torch.from_numpy(patterns[:-1].T > 0)):
            if rows.sum() < min(len(self._axes), FEW_PARAMETERS) + 2:
                continue
            places = np.flatnonzero(groups.ravel() == group).tolist()
            key = tuple(columns[place] for place in places)
            if key not in self._fits:
                values = torch.from_numpy(table[:, places])
                self._fits[key] = self._fit(U[rows], values[rows], self._y[rows])
            points = self._space.to_unit(X)[:, self._axes]
            mean[:, places], sd[:, places] = _in_batches(self._fits[key], points, len(places))
            errors[places] = self._fits[key].held_out_error()
            exists = self._exists(self.layout.keys[owners[places[0]] - 1], U, rows, points)
            for part in (mean, sd):
                part[:, places] = part[:, places].masked_fill(~exists[:, None], math.nan)
        return mean, sd, errors

    def _exists(self, key: Key, U: Tensor, gave: Tensor, points: Tensor) -> Tensor:
        """Whether `points` lie among the calls that `gave` a number, or among those with NaN."""
        # A call from before the simulator had this output says nothing of where it exists.
        has = np.array([bool(call and key in call.layout.keys) for call in self._calls])
        asked = torch.from_numpy(self._usable & np.maximum.accumulate(has))
        y = self._y.clamp_min(self._y[self._y.isfinite()].min()).masked_fill(~gave, -math.inf)[
            asked
        ]
        with torch.no_grad(), one_thread():
            region = learn_feasibility(Observations(U[asked], y, torch.zeros_like(y)))
            return points[:, 0].isfinite() if region is None else region.contains(points)

    def _fit(self, U: Tensor, F: Tensor, y: Tensor) -> OutputGP | FieldGP:
        if self._space.many and self.comparison is not None:
            scores = NormalScores(self._space)
            inputs, Z = scores.moving(self.comparison.axes), scores.from_cube(U)
            return FieldGP(FieldCalls(scores, inputs, Z, F, y.nan_to_num(-math.inf)), {})
        cube = torch.stack([torch.zeros_like(U[0]), torch.ones_like(U[0])])
        return OutputGP(U, F, cube, log_density=y)


@torch.no_grad()
@one_thread()
def _in_batches(emulator: OutputGP | FieldGP, U: Tensor, size: int) -> tuple[Tensor, Tensor]:
    mean, sd = U.new_empty(2, len(U), size)
    step = max(min(BATCH // size, 512), 1)
    for start in range(0, len(U), step):
        rows = slice(start, start + step)
        mean[rows], sd[rows] = emulator.predict(U[rows])
    return mean, sd
