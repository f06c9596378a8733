"""Reading the user's own points and values: `x0`, `data` and `tell`."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sale_botorch.loop.record import Evaluation, Point, Record
from sale_botorch.loop.settings import check_total
from sale_botorch.space import Space
from sale_botorch.space.arrays import as_array, find_column, named_columns, read_columns
from sale_botorch.space.space import SD_COLUMN, VALUE_COLUMN
from sale_botorch.space.values import RETURNED_NAN, STAND_IN

ROWS_SHOWN = 3
# Relative errors that rounding may add: to float32, and to the six digits of "%g".
FLOAT32_ERROR, TEXT_ERROR = 1.2e-7, 1e-5
# A point this close to a pending one, in widths of the starting region, is its answer.
MATCH_DISTANCE = 1e-3


def read_x0(space: Space, x0: Any) -> tuple[Point, ...]:
    """The distinct points to evaluate first."""
    X = _within_bounds(space, space.points(x0, "x0"), "x0")
    check_total(len(X), "x0")
    if not (possible := space.log_prior(X) > -math.inf).all():
        raise ValueError(f"The prior is zero at x0={X[~possible][0].tolist()}. Move that point.")
    return tuple(dict.fromkeys(map(tuple, X.tolist())))


def read_data(space: Space, data: Any, needs_sd: bool) -> list[Evaluation]:
    """Evaluations from `(X, Y)`, `(X, Y, Yvar)` or a table."""
    if named_columns(data) is not None:
        data = (data, None)
    if not isinstance(data, tuple | list) or len(data) not in (2, 3):
        raise TypeError(
            f"data must be (X, Y), (X, Y, Yvar), or a DataFrame with a column for each parameter "
            f"and one called {VALUE_COLUMN!r}, not a {type(data).__name__}."
        )
    X, Y, Yvar = (*data, None)[:3]
    points = _within_bounds(space, space.points(X, "data"), "data")
    check_total(len(points), "data")
    values = _read_values(X, Y, Yvar, len(points), needs_sd, "data")
    return [
        Evaluation(tuple(x), value, sd, "data", RETURNED_NAN if math.isnan(value) else None)
        for x, (value, sd) in zip(points.tolist(), values, strict=True)
    ]


def not_yet_in(record: Record, data: list[Evaluation]) -> list[Evaluation]:
    """The rows of `data` that a resumed run has not recorded before."""
    recorded = Counter(evaluation.key for evaluation in record.evaluations)
    new = []
    for evaluation in data:
        recorded[evaluation.key] -= 1
        if recorded[evaluation.key] < 0:
            new.append(evaluation)
    return new


def read_told(record: Record, X: Any, Y: Any, Yvar: Any, needs_sd: bool) -> list[Evaluation]:
    """The evaluations of one `tell`, each joined to the pending query that it answers."""
    space, points = record.space, record.space.points(X)
    check_total(len(record.evaluations) + len(points), f"Telling {len(points):,} points")
    values = _read_values(X, Y, Yvar, len(points), needs_sd, "tell")
    matches = _match(record, points)
    for row in matches:
        points[row] = points[row].clamp(*space.bounds)
    evaluations = []
    for row, x in enumerate(_within_bounds(space, points, "X")):
        value, sd = values[row]
        failure = RETURNED_NAN if math.isnan(value) else None
        evaluation = Evaluation(tuple(x.tolist()), value, sd, "told", failure)
        if row in matches:
            query = record.pending[matches[row]]
            evaluation = replace(evaluation, branch=query.branch, details=query.details)
            # Coarser rounding can change the value, so the user's own point is then kept.
            asked = x.new_tensor(query.x)
            slack = TEXT_ERROR * torch.minimum(asked.abs(), _widths(space))
            if ((x - asked).abs() <= slack).all():
                evaluation = replace(evaluation, x=query.x)
            else:
                evaluation = replace(evaluation, asked=query.x)
        evaluations.append(evaluation)
    return evaluations


def _widths(space: Space) -> Tensor:
    return space.typical[1] - space.typical[0]


def _match(record: Record, X: Tensor) -> dict[int, int]:
    """For each row that answers a pending query, the index of that query. Closest pairs first."""
    pairs = []
    for index, query in enumerate(record.pending):
        asked = X.new_tensor(query.x)
        slack = MATCH_DISTANCE * _widths(record.space) + FLOAT32_ERROR * asked.abs()
        distances = ((X - asked).abs() / slack).amax(dim=-1)
        for row in (distances <= 1).nonzero().flatten().tolist():
            # A repeat of an earlier evaluation answers nothing, however close it is.
            if distances[row] == 0 or not record.knows(tuple(X[row].tolist())):
                pairs.append((float(distances[row]), row, index))
    matches: dict[int, int] = {}
    for _, row, index in sorted(pairs):
        if row not in matches and index not in matches.values():
            matches[row] = index
    return matches


def _within_bounds(space: Space, X: Tensor, what: str) -> Tensor:
    """`X` after undoing a rounding across a bound, or an error that names the points outside."""
    inside = X.clamp(*space.bounds)
    slack = torch.minimum(FLOAT32_ERROR * inside.abs(), MATCH_DISTANCE * _widths(space))
    outside = ~((X - inside).abs() <= slack)
    if outside.any():
        cases = [
            f"row {row} has {space.names[column]}={X[row, column].item()!r}, not within "
            f"{space.parameters[column].bounds}"
            for row, column in outside.nonzero()[:ROWS_SHOWN].tolist()
        ]
        raise ValueError(
            f"{int(outside.any(dim=-1).sum())} of the {len(X)} points of {what} are outside the "
            f"bounds or not finite: {'; '.join(cases)}. Drop those rows, or widen the bounds."
        )
    return inside


def _read_values(
    X: Any, Y: Any, Yvar: Any, n: int, needs_sd: bool, what: str
) -> list[tuple[float, float | None]]:
    """The `n` values and standard deviations, from `Y` and `Yvar` or from the table `X`."""
    sd = None
    if Y is not None:
        values = _vector(Y, n, f"Y of {what}")
    elif (columns := named_columns(X)) is not None:
        values = _vector(read_columns(columns, [VALUE_COLUMN], what), n, VALUE_COLUMN)
        sd = find_column(columns, SD_COLUMN, what)
    else:
        raise TypeError(f"Y of {what} is None. Pass a value for each point, NaN for a failed call.")
    if (infinite := values >= -STAND_IN).any():
        raise ValueError(
            f"Row {infinite.argmax()} of {what} has log density {values[infinite][0]:+}, and a "
            "density of +inf cannot be normalised. An impossible point has -inf."
        )
    usable = values > STAND_IN
    if Yvar is None and sd is None:
        if needs_sd and usable.any():
            raise ValueError(
                f'With noise="returned", {what} needs the noise of each value: pass the variances '
                f"as Yvar, or a column {SD_COLUMN!r}."
            )
        return [(value, None) for value in values.tolist()]
    name = SD_COLUMN if Yvar is None else "Yvar"
    noise = as_array(sd if Yvar is None else Yvar, name)
    noise = _vector(np.full(n, noise) if noise.ndim == 0 else noise, n, name)
    if (bad := usable & ~((noise >= 0) & (noise < -STAND_IN))).any():
        raise ValueError(
            f"Row {bad.argmax()} of {what} has {name}={noise[bad][0]}; it must be finite and at "
            "least 0."
        )
    power = 1.0 if Yvar is None else 0.5
    return [
        (value, level**power if value > STAND_IN else None)
        for value, level in zip(values.tolist(), noise.tolist(), strict=True)
    ]


def _vector(values: Any, n: int, what: str) -> np.ndarray:
    array = as_array(values, what)
    if array.size != n or array.shape not in ((), (n,), (n, 1)):
        raise ValueError(
            f"{what} must have one value for each of the {n} points, as {n} or {n} x 1, but has "
            f"shape {array.shape}."
        )
    return array.reshape(n)
