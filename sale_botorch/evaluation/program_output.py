"""From a program's output file to the numbers that it holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sale_botorch.evaluation.program_axes import Reading, along
from sale_botorch.evaluation.tables import array_files
from sale_botorch.evaluation.tables.arrays import Arrays
from sale_botorch.evaluation.tables.cells import Row
from sale_botorch.evaluation.tables.columns import Columns
from sale_botorch.evaluation.tables.dates import Axis
from sale_botorch.evaluation.tables.dialect import Column, Dialect
from sale_botorch.evaluation.tables.number import is_named
from sale_botorch.evaluation.tables.strays import format_of
from sale_botorch.evaluation.tables.table import Table, open_columns, read_number
from sale_botorch.evaluation.tables.text import ColumnError, TableError

# This many rows in one format show that a shorter last cell was cut off.
ROWS_FOR_A_FORMAT = 3


@dataclass(frozen=True)
class Source:
    """Where a program writes one number or array.

    Attributes:
        file: None for its standard output.
        single: Whether a text is to hold one number, such as a log density.
    """

    file: str | None
    column: Column | None
    at: Column | None
    dialect: Dialect
    single: bool = False

    @property
    def shown(self) -> str:
        """What messages call the file."""
        return self.file or "its standard output"

    @property
    def table(self) -> Source:
        """The same for all columns that are read in one pass."""
        return replace(self, column=None)


def read_output(path: Path, sources: Sequence[Source]) -> tuple[list[Reading], list[Row]]:
    """Read columns of one table. Returns a reading for each, and the lines that were left out."""
    first = sources[0]
    name, at, dialect = first.shown, first.at, first.dialect
    named = [source.column for source in sources if source.column is not None]
    said = named or dialect.pattern or dialect.key
    if first.single and not said and array_files.format_of(path, keyed=False) is None:
        number, ended = read_number(path, name, dialect.decimal)
        return [Reading(np.array(number), closed=ended)], []
    with open_columns(path, name, named, at, dialect, chatter=True) as table:
        closed: bool | None = None
        left_out: list[Row] = []
        if isinstance(table, Table):
            closed, left_out = table.open_line != table.lines[-1], table.layout.left_out
            _check_whole(table)
        grid = None if at is None else _positions(table, at)
        readings = [_reading(table, source, grid) for source in sources]
    return [replace(reading, closed=closed) for reading in readings], left_out


def _reading(table: Columns, source: Source, grid: Axis | None) -> Reading:
    values = _values(table, source)
    if source.single and values.size == 1:
        return Reading(values.reshape(()))
    if source.single and isinstance(table, Table):
        if source.dialect.pattern is None:
            cause = f"it has {values.size} values, and one log density was expected. Is the "
            raise table.error(-1, f"{cause}likelihood missing?", ColumnError)
        if len(np.unique(values)) == 1:
            return Reading(np.array(values[0]))
        cause = f"pattern finds {values.size} numbers. For the last one, begin it with (?s).*"
        raise table.error(-1, cause, ColumnError)
    if grid is None or values.ndim == 0:
        return Reading(values)
    if values.squeeze().ndim > 1 or values.size != grid.values.size:
        raise ColumnError(
            table.source,
            None,
            f"{table.label(source.column or 1)!r} has the shape {values.shape}, and `at` has "
            f"{grid.values.size} positions. For a column of a matrix, give its name as key and "
            "its number as column.",
        )
    return along(table, values.ravel(), grid)


def _values(table: Columns, source: Source) -> np.ndarray:
    """The column, or if none was named the only one, the only row, or the only array."""
    if source.column is not None:
        return _column(table, source.column)
    if isinstance(table, Arrays) and not isinstance(source.at, int):
        if (whole := table.whole()) is not None:
            return whole
    elif isinstance(table, Table) and source.at is None and len(table.lines) == 1:
        return np.hstack([_column(table, column + 1) for column in range(table.width)])
    column = table.only_column(besides=source.at)
    # A file's only number may as well be a count of steps.
    if column is None or (
        source.single and isinstance(column, str) and not _is_plain(table, column)
    ):
        names = ", ".join(map(repr, list(filter(None, table.names))[:20]))
        has = f"it has {names}" if names else f"it has {table.width} columns"
        key = "key" if isinstance(table, Arrays) and source.single else "column"
        raise ColumnError(table.source, None, f"{has}. Say which to read, with {key}.")
    return _column(table, column)


def _is_plain(table: Columns, name: str) -> bool:
    return table.column(name).size > 1 or is_named("-1.0", f"{name} = -1.0", [])


def _column(table: Columns, column: Column) -> np.ndarray:
    values = table.column(column)
    if isinstance(table, Table) and np.isnan(values).any():
        # Between delimiters, an empty cell is how pandas writes NaN. Otherwise a row broke off.
        for row, (cell, line) in enumerate(
            zip(table.texts(column), table.layout.body, strict=True)
        ):
            if not cell and (table.delimiter == " " or len(line.cells) < table.width):
                raise table.error(row, f"{table.label(column)!r} is empty.")
    return values


def _positions(table: Columns, at: Column) -> Axis:
    grid = table.positions(at)
    if grid.values.squeeze().ndim > 1:
        cause = f"{table.label(at)!r} has the shape {grid.values.shape}, so it is no axis."
        raise ColumnError(table.source, None, cause)
    if (unknown := ~np.isfinite(grid.values.ravel())).any():
        raise table.error(int(unknown.argmax()), f"{table.label(at)!r} is empty or not finite.")
    return grid._replace(values=grid.values.ravel())


def _check_whole(table: Table) -> None:
    """Refuse a file that stops in the middle of its last row."""
    *others, last = table.layout.body
    if table.open_line != last.line or not others:
        return
    formats = {format_of(row.cells[-1]).replace("d", "e") for row in others}
    own = format_of(last.cells[-1]).replace("d", "e")
    cut = len(others) >= ROWS_FOR_A_FORMAT and all(
        len(own) < len(other) and other.startswith(own) for other in formats
    )
    # Whole numbers, and the shortest spellings of floats, have no common format to go by.
    regular = len(formats) == 1 or all("e" in other for other in formats)
    if len(last.kinds) < min(len(row.kinds) for row in others) or (cut and regular):
        raise TableError(table.source, last.line, "the file is half written: it ends mid-row.")
