"""From a program's output file to the numbers that are compared with the data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sale_botorch.evaluation.tables.table import Column, Table, read_number, read_table
from sale_botorch.evaluation.tables.text import ColumnError, TableError

# An end of the grid may miss the data's by the rounding of six printed digits.
END_SLACK = 1e-5
# This many rows in one format show that a shorter last cell was cut off.
ROWS_FOR_A_FORMAT = 3


class Mismatch(TableError):
    """A sound output that does not go with the data."""


@dataclass(frozen=True)
class Reading:
    """What one call wrote, before any interpolation.

    Attributes:
        values: `rows x columns` numbers, or a log density with no dimension.
        grid: The column `at`, in rising order, if there is one.
        closed: Whether the file ended with a line end.
    """

    values: np.ndarray
    grid: np.ndarray | None
    closed: bool


def read_output(
    path: Path,
    source: str,
    columns: Sequence[Column],
    at: Column | None,
    decimal: str | None,
    single: bool,
) -> Reading:
    """Read the `columns` of a table, or with `single` one number. Nothing may be missing."""
    if single and not columns:
        number, closed = read_number(path, source, decimal)
        return Reading(np.array(number), None, closed)
    wanted = [*columns, *([] if at is None else [at])]
    table = read_table(path, wanted, source=source, decimal=decimal, chatter=True)
    rows, closed = len(table.lines), table.open_line != table.lines[-1]
    _check_whole(table)
    chosen = columns or _all_of(table, at)
    # Rows that no datum lies beside may hold anything, such as 0/0 at the start.
    finite = not single and at is None
    values = np.column_stack([_filled(table, column, finite) for column in chosen])
    if single:
        if values.size > 1:
            cause = (
                f"it has {rows} rows, and one log density was expected. Is the likelihood missing?"
            )
            raise ColumnError(source, table.lines[-1], cause)
        return Reading(values.reshape(()), None, closed)
    if at is None:
        return Reading(values if columns else values.reshape(-1, 1), None, closed)
    return Reading(*_along(table, values, _filled(table, at, finite=True)), closed)


def interpolated(reading: Reading, onto: np.ndarray, source: str) -> np.ndarray:
    """The `len(onto) x columns` values, linear between the rows and never beyond them."""
    grid = reading.grid
    assert grid is not None
    steps = np.diff(grid)[[0, -1]] if len(grid) > 1 else np.zeros(2)
    ends = grid[[0, -1]]
    low, high = ends + np.array([-1, 1]) * END_SLACK * np.maximum(np.abs(ends), steps)
    if onto.min() < low or onto.max() > high:
        raise Mismatch(
            source,
            None,
            f"its column `at` runs from {grid[0]:g} to {grid[-1]:g}, and the data lie outside "
            f"that range, from {onto.min():g} to {onto.max():g}.",
        )
    values = np.column_stack([np.interp(onto, grid, column) for column in reading.values.T])
    if (bad := ~np.isfinite(values).all(axis=1)).any():
        raise TableError(source, None, f"it is NaN or infinite at {onto[bad.argmax()]:g}.")
    return values


def _all_of(table: Table, at: Column | None) -> list[Column]:
    """The columns to read when none was named: the only one, or those of the only row."""
    if at is None and len(table.lines) == 1:
        return list(range(1, table.width + 1))
    if (column := table.only_column(besides=at)) is not None:
        return [column]
    cause = f"it has {table.width} columns. Say which to read, with column."
    raise ColumnError(table.source, table.lines[0], cause)


def _filled(table: Table, column: Column, finite: bool) -> np.ndarray:
    values, texts = table.column(column), table.texts(column)
    for row in np.flatnonzero(~np.isfinite(values)):
        if finite or not texts[row]:
            cause = f"{table.label(column)!r} is {texts[row] or 'empty'}."
            raise TableError(table.source, table.lines[row], cause)
    return values


def _check_whole(table: Table) -> None:
    """Refuse a file that stops in the middle of its last row."""
    *others, last = table.layout.body
    if table.open_line != last.line or not others:
        return
    formats = {_format(row.cells[-1]) for row in others}
    own = _format(last.cells[-1])
    cut = len(others) >= ROWS_FOR_A_FORMAT and all(
        len(own) < len(other) and other.startswith(own) for other in formats
    )
    # Whole numbers, and the shortest spellings of floats, have no common format to go by.
    regular = len(formats) == 1 or all("e" in other for other in formats)
    if len(last.kinds) < min(len(row.kinds) for row in others) or (cut and regular):
        raise TableError(table.source, last.line, "the file is half written: it ends mid-row.")


def _format(cell: str) -> str:
    """What follows a number's whole part, with every digit a 0."""
    return re.sub(r"\d", "0", re.sub(r"^[+-]?\d*|[+-]", "", cell.lower())).replace("d", "e")


def _along(table: Table, values: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows in the order of `grid`, which must give each position one value."""
    order = np.argsort(grid, kind="stable")
    grid, values = grid[order], values[order]
    differs = (np.diff(grid) == 0) & (np.diff(values, axis=0) != 0).any(axis=1)
    # A solver prints the two sides of a step on adjacent rows. Several series repeat most rows.
    clash = differs if 3 * differs.sum() > len(grid) else differs & (np.diff(order) != 1)
    if clash.any():
        raise ColumnError(
            table.source,
            table.lines[order[clash.argmax() + 1]],
            f"its column `at` has {grid[clash.argmax()]:g} twice, with two values, so there are "
            "two curves. Write one, or leave out `at` to compare row by row.",
        )
    return values, grid
