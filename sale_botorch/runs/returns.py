"""Reading what several calls gave, as `tell` and `data` hold it: values or outputs."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sale_botorch.likelihoods.derived import split_derived
from sale_botorch.likelihoods.layout import Outputs
from sale_botorch.space.arrays import as_array, find_column, named_columns, read_columns
from sale_botorch.space.space import SD_COLUMN, VALUE_COLUMN
from sale_botorch.space.values import STAND_IN, read_value


def read_returns(given: Any, n: int, named: bool, what: str) -> list[Any]:
    """What each of `n` calls returned, from a list of that, or from arrays with a row a call.

    Args:
        given: The list, an array, or a dict of arrays. One call may leave out the leading axis.
        n: The number of calls.
        named: Whether a table's labelled columns are named outputs, and not one array.
        what: The argument, for error messages.
    """
    columns = named_columns(given) if named or isinstance(given, Mapping) else None
    if columns is not None:
        parts = {key: read_returns(part, n, False, f"{key!r} in {what}") for key, part in columns}
        return [{key: rows[index] for key, rows in parts.items()} for index in range(n)]
    rows = given if isinstance(given, list | tuple) else as_array(given, what)
    count = 0 if getattr(rows, "ndim", 1) == 0 else len(rows)
    if count == n:
        return [math.nan if row is None else row for row in rows]
    if n == 1 and np.ndim(rows) < 3:
        return [rows]
    raise ValueError(f"{what} must have a row for each of the {n} points, but has {count}.")


def read_values(
    X: Any, Y: Any, Yvar: Any, n: int, needs_sd: bool, what: str
) -> list[tuple[float, float | None, Outputs | None]]:
    """The value, sd and derived quantities of `n` calls, from `Y` and `Yvar` or the table `X`."""
    listed = isinstance(Y, list | tuple) and any(isinstance(row, Mapping) for row in Y)
    if not (listed or isinstance(Y, Mapping)):
        return [(*pair, None) for pair in _read_numbers(X, Y, Yvar, n, needs_sd, what)]
    rows = [split_derived(row) for row in read_returns(Y, n, True, f"Y of {what}")]
    pairs = [read_value(returned, needs_sd and Yvar is None) for returned, _ in rows]
    if Yvar is not None:
        pairs = _read_numbers(X, [value for value, _ in pairs], Yvar, n, needs_sd, what)
    return [(*pair, derived) for pair, (_, derived) in zip(pairs, rows, strict=True)]


def _read_numbers(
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
