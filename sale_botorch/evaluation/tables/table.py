"""Reading columns of numbers, or one number, from a file."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from sale_botorch.evaluation.tables import cells, rows, text, workbook
from sale_botorch.evaluation.tables.cells import NUMBER, TEXT, folded
from sale_botorch.evaluation.tables.layout import Finder, Layout
from sale_botorch.evaluation.tables.text import ColumnError, TableError

# A name, or a number counted from 1.
Column = str | int
SAY_DECIMAL = 'Say which the decimal mark is, with decimal = "," or decimal = ".".'
IN_PROSE = re.compile(r"[^\s=:;()\[\]]+")


@dataclass
class Table:
    """A table whose cells become numbers when their column is asked for.

    Attributes:
        source: What messages call the file.
        open_line: The number of the file's last line, if it has no line end.
    """

    source: str
    layout: Layout
    delimiter: str
    decimal: str | None
    open_line: int | None = None

    @property
    def lines(self) -> list[int]:
        """The line of each row."""
        return [row.line for row in self.layout.body]

    @cached_property
    def width(self) -> int:
        named = len(cells.make_row(0, self.layout.header).kinds)
        return max(named, *(len(row.kinds) for row in self.layout.body), 0)

    def has(self, name: str) -> bool:
        return folded(name) in map(folded, self.layout.header)

    def label(self, column: Column) -> str:
        """The name of a column as the file spells it."""
        index, header = self._index(column), self.layout.header
        return "".join(header[index : index + 1]) or f"column {index + 1}"

    def only_column(self, besides: Column | None) -> int | None:
        """The number of the column that is left, if just one is."""
        left = set(range(self.width)) - {None if besides is None else self._index(besides)}
        return left.pop() + 1 if len(left) == 1 else None

    def column(self, column: Column) -> np.ndarray:
        """The numbers of a column, with NaN for a missing one."""
        pairs = zip(self.lines, self.texts(column), strict=True)
        return np.array([self._number(line, cell, column) for line, cell in pairs])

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
        mark = self.decimal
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
        else:
            remedy = "Write the number alone, or leave the cell empty if it is missing."
        cause = f"{cell[:60]!r} in {self.label(column)!r} is not a number. {remedy}"
        raise TableError(self.source, line, cause)


def read_table(
    path: Path,
    columns: Sequence[Column] = (),
    *,
    source: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    chatter: bool = False,
) -> Table:
    """Find the table in a text file or a workbook.

    Args:
        columns: Those that will be read. They tell the header from the titles.
        source: What messages call the file.
        decimal: The decimal mark, for a file that leaves it open.
        sheet: The sheet of a workbook that has several tables.
        chatter: Whether a program's messages may stand between the rows.

    Raises:
        TableError: With the file, the line and the cause.
    """
    source = source or path.name
    content = text.read_bytes(path, source)
    names = [column for column in columns if isinstance(column, str)]
    if workbook.is_workbook(content):
        return _from_workbook(content, source, names, decimal, sheet)
    lines = text.lines_of(content, source)

    def table(delimiter: str, names: Sequence[str]) -> Table:
        layout = Finder(source, rows.read_rows(lines, delimiter), delimiter, chatter).find(names)
        return Table(source, layout, delimiter, decimal, len(lines) if lines[-1].strip() else None)

    delimiter = rows.choose_delimiter(lines)
    if delimiter == "," and _is_one_column(lines, source, columns, decimal):
        delimiter = ";"
    return table(delimiter, names)


def read_number(path: Path, source: str, decimal: str | None = None) -> tuple[float, bool]:
    """The one number that a program printed, and whether a line end follows it.

    It is the only line that holds a number alone, or else the only number in the text.
    """
    lines = text.lines_of(text.read_bytes(path, source), source)
    said = [
        (number, cells.plain_text(line).strip())
        for number, line in enumerate(lines, start=1)
        if not rows.COMMENT.match(line)
    ]
    found = [
        (number, line) for number, line in said if cells.kind(line) == NUMBER and " " not in line
    ]
    found = found or [
        (number, word)
        for number, line in said
        for word in IN_PROSE.findall(line)
        if cells.kind(word) == NUMBER
    ]
    if not found:
        raise TableError(source, None, "it holds no number.")
    if len(found) > 1:
        raise ColumnError(
            source,
            found[1][0],
            f"it holds {len(found)} numbers, and one log density was expected. Print it alone on "
            "a line, name its column, or compare the numbers with data in a likelihood.",
        )
    line, cell = found[0]
    table = Table(source, Layout([], None, [cells.make_row(line, [cell])]), rows.SPACES, decimal)
    return float(table.column(1)[0]), line < len(lines)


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


def _from_workbook(
    content: bytes, source: str, names: list[str], decimal: str | None, sheet: str | None
) -> Table:
    sheets = workbook.read_sheets(content, source)
    listed = ", ".join(map(repr, sheets))
    if sheet is not None:
        sheets = {title: found for title, found in sheets.items() if folded(title) == folded(sheet)}
        if not sheets:
            raise TableError(source, None, f"it has no sheet {sheet!r}, only {listed}.")
    wanted = set(map(folded, names))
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
    source = f"{source}, sheet {title!r}"
    return Table(source, Finder(source, sheets[title], "", False).find(names), "", decimal)
