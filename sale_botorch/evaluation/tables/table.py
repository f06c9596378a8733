"""Reading columns of numbers, or one number, from a file."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from sale_botorch.evaluation.tables import array_files, cells, order, rows, text, workbook
from sale_botorch.evaluation.tables.arrays import Arrays
from sale_botorch.evaluation.tables.cells import NUMBER, TEXT, Row, folded
from sale_botorch.evaluation.tables.columns import Columns
from sale_botorch.evaluation.tables.dates import CLOCK, Axis, is_date
from sale_botorch.evaluation.tables.dialect import Column, Dialect
from sale_botorch.evaluation.tables.layout import Finder, Layout
from sale_botorch.evaluation.tables.number import find_number
from sale_botorch.evaluation.tables.patterns import matches
from sale_botorch.evaluation.tables.text import ColumnError, TableError

SAY_DECIMAL = 'Say which the decimal mark is, with decimal = "," or decimal = ".".'


@dataclass
class Table(Columns):
    """A table whose cells become numbers when their column is asked for.

    Attributes:
        open_line: The number of the file's last line, if it has no line end.
    """

    source: str
    layout: Layout
    delimiter: str
    dialect: Dialect
    open_line: int | None = None

    @property
    def lines(self) -> list[int]:
        """The line of each row."""
        return [row.line for row in self.layout.body]

    @property
    def names(self) -> list[str]:
        return self.layout.header

    @cached_property
    def width(self) -> int:
        named = len(cells.make_row(0, self.layout.header).kinds)
        return max(named, *(len(row.kinds) for row in self.layout.body), 0)

    def label(self, column: Column) -> str:
        index, header = self._index(column), self.layout.header
        return "".join(header[index : index + 1]) or f"column {index + 1}"

    def only_column(self, besides: Column | None) -> int | None:
        left = set(range(self.width)) - {None if besides is None else self._index(besides)}
        return left.pop() + 1 if len(left) == 1 else None

    def column(self, column: Column) -> np.ndarray:
        return self._numbers(self.texts(column), column)

    def censored(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        texts, sides = self.texts(column), np.zeros(len(self.layout.body))
        for row, cell in enumerate(texts):
            if found := cells.limit(cell):
                texts[row], sides[row] = found
        return self._numbers(texts, column), sides

    def error(self, row: int, cause: str, kind: type[TableError] = TableError) -> TableError:
        return kind(self.source, self.layout.body[row].line, cause)

    def check_order(self, at: Column | None) -> None:
        """Refuse a second table, or a message in a row's place, by `at` or the first column."""
        layout, x = self.layout, None
        if not (layout.headers or layout.messages):
            return
        for column in range(1, self.width) if at is None else ():
            with suppress(TableError):
                x = self.positions(column).values if x is None else x
        if at is not None:
            x = self.positions(at).values
        if x is not None:
            order.check_one_table(self.source, self.lines, x, layout.headers)
            order.check_no_row_lost(self.source, self.lines, x, layout.messages)
        else:
            order.check_labels(self.source, layout.body, layout.headers)

    def is_set_apart(self, row: int) -> bool:
        return self.layout.body[row].line > self.layout.body[row - 1].line + 1

    def _dates(self, column: Column) -> Axis | None:
        texts = self.texts(column)
        first = next((cell for cell in texts if cells.kind(cell) in (NUMBER, TEXT)), "")
        if not (is_date(first) or (self.dialect.dates and not self._units)):
            return None
        texts = [cell if cells.kind(cell) in (NUMBER, TEXT) else "" for cell in texts]
        # The time of day may have a column of its own, after that of the dates.
        after = self._index(column) + 2
        clocks = self.texts(after) if after <= self.width and ":" not in first else []
        if any(map(CLOCK.fullmatch, clocks)):
            joined = [day and f"{day} {clock}" for day, clock in zip(texts, clocks, strict=True)]
            form = self.dialect.dates
            if form and not self._units and not re.search("%[HI]", form):
                cause = f'a time of day follows. Add it to dates, as in "{form} %H:%M".'
                raise self.error(0, cause)
            return self._spelt_dates(joined)
        return self._spelt_dates(texts)

    def _numbers(self, texts: list[str], column: Column) -> np.ndarray:
        pairs = zip(self.lines, texts, strict=True)
        return self._without_codes(np.array([self._number(*pair, column) for pair in pairs]))

    def texts(self, column: Column) -> list[str]:
        index = self._index(column)
        return [row.cells[index] if index < len(row.cells) else "" for row in self.layout.body]

    def _index(self, column: Column) -> int:
        header, line = self.layout.header, self.layout.header_line
        if isinstance(column, int):
            if not 1 <= column <= self.width:
                cause = f"there is no column {column}: they are counted from 1 to {self.width}."
                raise ColumnError(self.source, self.layout.body[0].line, cause)
            return column - 1
        found = [i for i, name in enumerate(header) if folded(name) == folded(column)]
        # V and v may be two quantities.
        found = [i for i in found if header[i] == column] or found
        if len(found) != 1:
            numbers = " and ".join(str(i + 1) for i in found)
            cause = f"columns {numbers} are all called {column!r}. Give the column's number."
            raise ColumnError(self.source, line, cause if found else f"there is no {column!r}.")
        return found[0]

    @cached_property
    def _mark(self) -> str | None:
        every = (cell for row in self.layout.body for cell in row.cells)
        return cells.decimal_mark(every, self.delimiter)

    def _number(self, line: int, cell: str, column: Column) -> float:
        mark = self.dialect.decimal
        if mark is None and cells.GROUPED_OR_NOT.fullmatch(cell):
            mark = self._mark
            if mark is None:
                raise TableError(self.source, line, _two_readings(cell))
        # A sheet's own numbers have an exponent, and do not depend on the mark.
        if cells.PLAIN.fullmatch(cell) and (mark != "," or (not self.delimiter and "e" in cell)):
            return float(cell)
        for candidate in mark or ".,":
            if (number := cells.value(cell, candidate)) is not None:
                return number
        if cells.kind(cell) not in (NUMBER, TEXT):
            return math.nan
        if cells.kind(cell) == NUMBER:
            remedy = f"The decimal mark was given as {mark!r}."
        elif cell.startswith("="):
            remedy = "Open the workbook and save it, so that its formulas are computed."
        elif set(cell) == {"*"}:
            remedy = "Fortran prints stars when a number does not fit its format."
        elif CLOCK.fullmatch(cell):
            remedy = 'For times of day as positions, give their format, as in dates = "%H:%M".'
        elif cell.startswith(("<", ">")) and not cells.limit(cell):
            remedy = "Write the limit itself, as in <0.2."
        elif re.search(r"\d", cell):
            remedy = "Write the number alone, or leave the cell empty if it is missing."
        else:
            remedy = f'If it marks a missing value, say so: missing = "{cell[:60]}".'
        cause = f"{cell[:60]!r} in {self.label(column)!r} is not a number. {remedy}"
        raise TableError(self.source, line, cause)


@contextmanager
def open_columns(
    path: Path,
    source: str,
    columns: Sequence[Column],
    at: Column | None,
    dialect: Dialect,
    chatter: bool = False,
) -> Iterator[Columns]:
    """A file of any kind, in which `columns` and `at` will be read."""
    kind = None if dialect.pattern else array_files.format_of(path, dialect.key is not None)
    if kind is None:
        yield read_table(path, columns, at=at, source=source, chatter=chatter, **vars(dialect))
    else:
        with array_files.opened(path, source, kind) as root:
            yield Arrays(source, root, dialect)


def read_table(
    path: Path,
    columns: Sequence[Column] = (),
    *,
    at: Column | None = None,
    source: str | None = None,
    chatter: bool = False,
    **options: Any,
) -> Table:
    """Find the table in a text file or a workbook.

    Args:
        columns: Those that will be read. They tell the header from the titles.
        at: One more, which holds the positions.
        source: What messages call the file.
        chatter: Whether a program's messages may stand between the rows.
        options: Those of `Dialect`.

    Raises:
        TableError: With the file, the line and the cause.
    """
    source, dialect = source or path.name, Dialect(**options)
    content = text.read_bytes(path, source)
    columns = [*columns, *([] if at is None else [at])]
    if workbook.is_workbook(content):
        source, found = _sheet(content, source, columns, dialect.sheet)
        delimiter, open_line = "", None
    else:
        lines = text.lines_of(content, source)
        open_line = len(lines) if lines[-1].strip() else None
        if dialect.pattern is not None:
            return Table(
                source, matches(lines, source, dialect.pattern), rows.SPACES, dialect, open_line
            )
        lines = rows.without_parentheses(lines)
        delimiter = rows.choose_delimiter(lines)
        if delimiter == "," and _is_one_column(lines, source, columns, dialect.decimal):
            delimiter = ";"
        found = rows.read_rows(lines, delimiter)
    if words := {folded(code) for code in dialect.missing if isinstance(code, str)}:
        found = [_with_missing(row, words) for row in found]
    finder = Finder(source, found, delimiter, chatter, dialect.skip, dialect.table)
    table = Table(source, finder.find(columns), delimiter, dialect, open_line)
    table.check_order(at)
    return table


def read_number(path: Path, source: str, decimal: str | None = None) -> tuple[float, bool]:
    """The one number that a program printed, and whether a line end follows it."""
    lines = text.lines_of(text.read_bytes(path, source), source)
    line, cell = find_number(lines, source)
    layout = Layout([], None, [cells.make_row(line, [cell])])
    table = Table(source, layout, rows.SPACES, Dialect(decimal=decimal))
    return float(table.column(1)[0]), line < len(lines)


def _with_missing(row: Row, words: set[str]) -> Row:
    if TEXT not in row.kinds or not words.intersection(map(folded, row.cells)):
        return row
    plain = ["NA" if folded(cell) in words else cell for cell in row.cells]
    return cells.make_row(row.line, plain, row.text)


def _two_readings(cell: str) -> str:
    small, large = cell.replace(",", "."), re.sub("[.,]", "", cell)
    return f"{cell!r} may mean {small} or {large}. {SAY_DECIMAL}"


def _is_one_column(
    lines: list[str], source: str, columns: Sequence[Column], decimal: str | None
) -> bool:
    """Whether the commas of a file like `1,5` are decimal marks, and not delimiters."""
    if len(set(columns)) > 1 or any(isinstance(column, int) and column > 1 for column in columns):
        return False
    sample = rows.read_rows(lines[: 10 * rows.SAMPLE], ",")
    body = [row for row in sample if row.kinds.startswith(NUMBER) and TEXT not in row.kinds]
    cut = [row for row in body if len(row.kinds) > 1]
    if not cut or not rows.may_be_one_column(body):
        return False
    above = [row for row in sample if row.line < body[0].line]
    wanted = {folded(column) for column in columns if isinstance(column, str)}
    for row in above[::-1]:
        for names in rows.header_spellings(row, ","):
            if wanted.intersection(map(folded, names)):
                return len(names) == 1
        if folded(row.text) in wanted:
            return True
    header = above[-1] if above and above[-1].kinds else None
    if any(cells.value(row.text.strip(), ",") is None for row in body):
        # Thousands separators leave rows of several widths.
        return len({len(row.kinds) for row in body}) > 1
    if decimal is not None or rows.shows_decimal_commas(body):
        return decimal != "."
    # "Voltage, V" is one name, and a title of several words says nothing of the columns.
    if header is not None and " " not in header.text.strip():
        return len(header.kinds) == 1
    cause = f"{cut[0].text.strip()!r} may be one number or two. {SAY_DECIMAL}"
    raise TableError(source, cut[0].line, cause)


def _sheet(
    content: bytes, source: str, columns: Sequence[Column], sheet: str | None
) -> tuple[str, list[Row]]:
    """What messages call the sheet that has the table, and its rows."""
    sheets = workbook.read_sheets(content, source)
    listed = ", ".join(map(repr, sheets))
    if sheet is not None:
        sheets = {title: found for title, found in sheets.items() if folded(title) == folded(sheet)}
        if not sheets:
            raise TableError(source, None, f"it has no sheet {sheet!r}, only {listed}.")
    wanted = {folded(column) for column in columns if isinstance(column, str)}
    suitable = [
        title
        for title, found in sheets.items()
        if any(NUMBER in row.kinds for row in found)
        and any(wanted <= set(map(folded, row.cells)) for row in found)
    ]
    if len(suitable) > 1:
        raise TableError(
            source,
            None,
            f"the sheets {', '.join(map(repr, suitable))} each hold a table. Choose one, with "
            f'sheet = "{suitable[0]}".',
        )
    if not sheets:
        raise TableError(source, None, "it holds no row of numbers.")
    title = suitable[0] if suitable else max(sheets, key=lambda title: len(sheets[title]))
    return f"{source}, sheet {title!r}", sheets[title]
