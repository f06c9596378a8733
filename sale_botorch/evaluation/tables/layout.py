"""Finding the header and the body of a table among titles, comments and totals."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sale_botorch._spelling import did_you_mean
from sale_botorch.evaluation.tables import cells
from sale_botorch.evaluation.tables.body import check_left_out, extent, heads, rows_of_data
from sale_botorch.evaluation.tables.cells import EMPTY, NUMBER, TEXT, Row, folded, make_row
from sale_botorch.evaluation.tables.dates import is_date
from sale_botorch.evaluation.tables.order import EVEN, TWO_TABLES
from sale_botorch.evaluation.tables.rows import SPACES, header_spellings, split
from sale_botorch.evaluation.tables.shape import Shape, typical_shape
from sale_botorch.evaluation.tables.strays import Strays
from sale_botorch.evaluation.tables.text import ColumnError, TableError
from sale_botorch.evaluation.tables.widths import (
    check_long_rows,
    check_short_rows,
    check_units,
    with_clocks_joined,
    with_gaps_filled,
)

# How many lines above the numbers may be the header that a message shows.
HEADER_LINES = 3


@dataclass
class Layout:
    """The names of the columns, which may be none, and the rows of numbers.

    Attributes:
        left_out: The other lines that hold anything.
        headers: Those of them that stand between the rows and name the columns again.
        messages: The rest of those between the rows of a program's output.
    """

    header: list[str]
    header_line: int | None
    body: list[Row]
    left_out: list[Row] = field(default_factory=list)
    headers: list[Row] = field(default_factory=list)
    messages: list[Row] = field(default_factory=list)


@dataclass
class Finder:
    """Looks for one table in `rows`, and accounts for every other line.

    Attributes:
        delimiter: What the rows were cut at, or "" for a sheet.
        chatter: Whether a program's messages may stand between the rows.
        skip: Patterns of the lines that the user knows to be no rows.
        choice: Which of several tables with one header to take, counted from 1 or from -1.
    """

    source: str
    rows: list[Row]
    delimiter: str
    chatter: bool
    skip: Sequence[str] = ()
    choice: int | None = None

    def find(self, columns: Sequence[str | int]) -> Layout:
        """The table whose header has all the names in `columns`, or else the only table."""
        names = [column for column in columns if isinstance(column, str)]
        wanted = {folded(name) for name in names}
        start, end = self._bounds(names, wanted)
        above, below = self.rows[start : start + 1] if wanted else [], self.rows[start + 1 : end]
        below = _with_ids([row for row in below if not self._is_skipped(row)])
        below = below if self.chatter else list(map(_with_limits, below))
        shape = typical_shape(below, self.delimiter == SPACES, self.source)
        below = [self._uncut(row, shape) for row in below]
        below = _without_words_for_dates(below, shape) if self.chatter else below
        reads_lead = self._reads_lead(columns, above, shape)
        rules = sum(row.kinds == TEXT and not row.text.strip("* ") for row in self.rows)
        strays = Strays(self.source, shape, self.chatter, reads_lead, rules)
        first, last = extent(below, strays, bool(wanted))
        above += below[:first]
        body = rows_of_data(below[first : last + 1], [*self.rows[: start + 1], *above], strays)
        check_left_out(below, body, strays, bool(wanted))
        check_short_rows(body, shape, self.source, self.chatter)
        filled = with_gaps_filled(body, shape.width, self.source) if shape.spaced else body
        header, line = self._header(above, filled, wanted)
        if shape.spaced and len(header) == shape.width - 1:
            filled = with_clocks_joined(filled)
        layout = self._checked(Layout(header, line, filled), bool(wanted))
        if self.delimiter:
            check_long_rows(body, shape, self.source, self.chatter)
        if shape.spaced and len(header) <= shape.numeric[-1] + 1:
            check_units(body, shape.numeric[-1] + 1, self.source)
        used = {line, *(row.line for row in body)}
        layout.left_out = [row for row in self.rows if row.line not in used]
        for row in (row for row in below[first:last] if row.line not in used):
            if self._names_again(row, header):
                layout.headers.append(row)
            elif self.chatter:
                layout.messages.append(row)
        return _without_margin(layout)

    def _bounds(self, names: list[str], wanted: set[str]) -> tuple[int, int]:
        """The index of the header, or -1 if no name is known, and that of the table's end."""
        rows = self.rows
        if not wanted:
            if self.choice is not None:
                raise ColumnError(self.source, None, "the key table needs a column's name.")
            return -1, len(rows)
        starts = self._starts(wanted)
        if (start := next(starts, None)) is None:
            raise self._no_such_column(names)
        if self.choice is None:
            end = self._end(start, len(rows), wanted)
            if end < len(rows) and (again := next((i for i in starts if i > end), None)):
                cause = f"a second table has the same columns. {TWO_TABLES}"
                raise ColumnError(self.source, rows[again].line, cause)
            return start, end
        pairs = itertools.pairwise([start, *starts, len(rows)])
        tables = [(i, j) for i, j in pairs if any(NUMBER in row.kinds for row in rows[i + 1 : j])]
        if abs(self.choice) > len(tables):
            cause = f"there is no table {self.choice}: {len(tables)} have these columns."
            raise ColumnError(self.source, None, cause)
        start, end = tables[self.choice - (self.choice > 0)]
        return start, self._end(start, end, wanted)

    def _end(self, start: int, end: int, wanted: set[str]) -> int:
        """Where a table of other things begins, if the file is a program's or one was chosen."""
        rows = self.rows
        before: list[Row] = []
        for index in range(start + 1, end - 1) if self.chatter or self.choice else ():
            row, after = rows[index], rows[index + 1]
            if row.kinds.startswith(NUMBER) or row.kinds.count(NUMBER) > 1:
                before = [*before[-1:], row]
            elif before and heads(row, after) and not self._naming(row, wanted):
                if self._is_skipped(row):
                    continue
                if len(after.kinds) != len(before[-1].kinds):
                    # A message of two lines may look so too, but then the rows go on.
                    width = len(before[-1].kinds)
                    later = (r for r in rows[index + 2 : end] if len(r.kinds) == width)
                    if next(later, row).kinds != before[-1].kinds:
                        return index
                    continue
                # After a message, the rows would go on in step.
                steps = np.diff([cells.number(one.cells[0]) for one in (*before, after)])
                in_step = len(steps) == 2 and np.isclose(steps[0], steps[1], rtol=EVEN, atol=0)
                if row.line > before[-1].line + 1 and not in_step:
                    return index
        return end

    def _is_skipped(self, row: Row) -> bool:
        return any(re.search(p, row.uncut or row.text or ",".join(row.cells)) for p in self.skip)

    def _uncut(self, row: Row, shape: Shape) -> Row:
        """`row`, or its whole line if what looked like a trailing comment holds its numbers."""
        if not row.uncut or len(row.cells) >= shape.width:
            return row
        whole = make_row(row.line, split(row.uncut, self.delimiter), row.uncut)
        return whole if whole.kinds[shape.numeric[-1] :].startswith(NUMBER) else row

    def _reads_lead(self, columns: Sequence[str | int], header: list[Row], shape: Shape) -> bool:
        lead, wanted = shape.numeric[0], {folded(c) for c in columns if isinstance(c, str)}
        if not columns or lead + 1 in columns or (1 in columns and not shape.labelled):
            return True
        spellings = self._naming(header[0], wanted) if header else []
        spellings.sort(key=lambda names: len(names) != shape.width)
        return bool(spellings) and folded("".join(spellings[0][lead : lead + 1])) in wanted

    def _names_again(self, row: Row, header: list[str]) -> bool:
        """Whether a line has as many names as the header, and one of them in its place."""
        return any(
            len(names) == len(header)
            and any(a and folded(a) == folded(b) for a, b in zip(names, header, strict=True))
            for names in header_spellings(row, self.delimiter)
        )

    def _starts(self, wanted: set[str]) -> Iterator[int]:
        """The indices of the lines that have all the `wanted` names."""
        numbers = {name for name in wanted if cells.kind(name) == NUMBER}
        for index, row in enumerate(self.rows):
            if (TEXT in row.kinds or not row.kinds or numbers) and self._naming(row, wanted):
                yield index

    def _naming(self, row: Row, wanted: set[str]) -> list[list[str]]:
        spellings = header_spellings(row, self.delimiter)
        return [names for names in spellings if wanted <= set(map(folded, names))]

    def _no_such_column(self, names: Sequence[str]) -> TableError:
        layout = replace(self, choice=None).find(())
        known = {folded(name): name for name in layout.header if name}
        name = next((name for name in names if folded(name) not in known), names[0])
        if not known:
            remedy = "No header stands above the numbers: add one, or give the column's number."
        else:
            remedy = f"The columns are {', '.join(map(repr, list(known.values())[:20]))}."
            remedy += did_you_mean(name, known.values())
        line = layout.header_line or layout.body[0].line
        return ColumnError(self.source, line, f"there is no column {name!r}. {remedy}")

    def _header(
        self, above: list[Row], body: list[Row], wanted: set[str]
    ) -> tuple[list[str], int | None]:
        """The names that suit the rows, from the nearest line that has such."""
        width = max(len(row.kinds) for row in body)
        needed = max(row.kinds.rfind(NUMBER) for row in body) + 1
        rows = above[::-1] if wanted else above[: -HEADER_LINES - 1 : -1]
        found = [(names, row) for row in rows for names in self._naming(row, wanted)]
        if not wanted:
            # A row of units often stands between the names and the numbers.
            found.sort(key=lambda pair: any(name.startswith(("(", "[")) for name in pair[0]))
        for exact in (True, False):
            for names, row in found:
                filled = len(make_row(0, names).kinds)
                if needed <= filled <= width if exact else filled > width and self._may_omit(row):
                    return names, row.line
        for names, row in found:
            # R names every column but the first, which numbers the rows.
            if len(names) == width - 1 and all(re.match(r'"\d+"\W[^"]', r.text) for r in body):
                return ["", *names], row.line
        if wanted and self.delimiter != SPACES and len(found[0][0]) >= needed:
            return found[0][0], found[0][1].line
        return (found[0][0], found[0][1].line) if wanted else ([], None)

    def _may_omit(self, header: Row) -> bool:
        """Whether the rows under `header` can have left out their empty last cells."""
        return self.delimiter != SPACES and bool(header.kinds)

    def _checked(self, layout: Layout, named: bool) -> Layout:
        """Refuse rows whose cells cannot be matched with the columns."""
        widths = Counter(len(row.cells) for row in layout.body)
        width = len(layout.header) if named else widths.most_common(1)[0][0]
        if self.delimiter == SPACES and named and width > max(widths):
            raise TableError(
                self.source,
                layout.header_line,
                f"the header has {width} words, and the rows have {max(widths)} cells. Give the "
                "column's number, or put quotes around names that have spaces.",
            )
        # Only a comma can have cut a number in two, and only a name can slip from its column.
        if not self.delimiter or not (named or self.delimiter == ","):
            return layout
        for row in layout.body:
            if NUMBER in row.kinds[width : width + 1]:
                raise TableError(
                    self.source,
                    row.line,
                    f"it has {len(row.kinds)} cells where "
                    f"{'the header has' if named else 'most rows have'} {width}. Name every "
                    "column, and put quotes around a number with a decimal comma.",
                )
        return layout


def _without_margin(layout: Layout) -> Layout:
    """Drop the empty columns to the left of a table that does not start in the first."""
    margin = min(len(row.kinds) - len(row.kinds.lstrip(EMPTY)) for row in layout.body)
    margin = next((i for i, name in enumerate(layout.header[:margin]) if name), margin)
    if margin:
        layout.header = layout.header[margin:]
        layout.body = [
            row._replace(cells=row.cells[margin:], kinds=row.kinds[margin:]) for row in layout.body
        ]
    return layout


def _without_words_for_dates(rows: list[Row], shape: Shape) -> list[Row]:
    """Where the rows begin with dates, `steps 20` is a message, though it has their shape."""
    labels = [row.cells[0] for row in rows if shape.labelled and shape.fits(row.kinds)]
    if not (labels and shape.spaced and is_date(labels[len(labels) // 2])):
        return rows
    return [
        row._replace(kinds=TEXT)
        if row.kinds and re.fullmatch(r"[A-Za-z]+:?", row.cells[0])
        else row
        for row in rows
    ]


def _with_limits(row: Row) -> Row:
    """In data, `<0.2` stands where a number does. In the first column it may be a label."""
    if TEXT not in row.kinds[1:]:
        return row
    kinds = (
        NUMBER if i and cells.limit(row.cells[i]) else kind for i, kind in enumerate(row.kinds)
    )
    return row._replace(kinds="".join(kinds))


def _with_ids(rows: list[Row]) -> list[Row]:
    """Where every row would be a comment, the # belongs to its id."""
    if any(NUMBER in row.kinds for row in rows):
        return rows
    return [
        make_row(row.line, row.cells, row.text) if re.fullmatch(r"#\d+", row.cells[0]) else row
        for row in rows
    ]
