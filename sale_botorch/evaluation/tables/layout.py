"""Finding the header and the body of a table among titles, comments and totals."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from sale_botorch._spelling import did_you_mean
from sale_botorch.evaluation.tables import cells
from sale_botorch.evaluation.tables.cells import EMPTY, NUMBER, TEXT, Row, folded, make_row
from sale_botorch.evaluation.tables.rows import SPACES, header_spellings
from sale_botorch.evaluation.tables.shape import (
    Shape,
    is_remark,
    is_total,
    numeric_columns,
    with_gaps_filled,
)
from sale_botorch.evaluation.tables.text import ColumnError, TableError

# How many lines above the numbers may be the header that a message shows.
HEADER_LINES = 3
# A row that starts with a number is far likelier to be data than "Temperature: 27" is.
LEADING_NUMBER_WEIGHT = 4


@dataclass
class Layout:
    """The names of the columns, which may be none, and the rows of numbers."""

    header: list[str]
    header_line: int | None
    body: list[Row]


@dataclass
class Finder:
    """Looks for one table in `rows`.

    Attributes:
        delimiter: What the rows were cut at, or "" for a sheet.
        chatter: Whether a program's messages may stand between the rows.
    """

    source: str
    rows: list[Row]
    delimiter: str
    chatter: bool

    def find(self, names: Sequence[str]) -> Layout:
        """The table whose header has all of `names`, or the only table if there are none."""
        wanted = {folded(name) for name in names}
        start = self._first_naming(wanted) if wanted else -1
        if start is None:
            raise self._no_such_column(names)
        shape = self._shape(self.rows[start + 1 :])
        first, last = self._extent(start + 1, shape)
        body = self._body(first, last, shape, wanted)
        if shape.spaced:
            body = with_gaps_filled(body, shape.width, self.source)
        header, line = self._header(self.rows[max(start, 0) : first], body, wanted)
        return _without_margin(self._checked(Layout(header, line, body), bool(wanted)))

    def _first_naming(self, wanted: set[str]) -> int | None:
        numbers = {name for name in wanted if cells.kind(name) == NUMBER}
        for index, row in enumerate(self.rows):
            if (TEXT in row.kinds or not row.kinds or numbers) and self._naming(row, wanted):
                return index
        return None

    def _naming(self, row: Row, wanted: set[str]) -> list[list[str]]:
        spellings = header_spellings(row, self.delimiter)
        return [names for names in spellings if wanted <= set(map(folded, names))]

    def _no_such_column(self, names: Sequence[str]) -> TableError:
        layout = self.find(())
        known = {folded(name): name for name in layout.header if name}
        name = next((name for name in names if folded(name) not in known), names[0])
        if not known:
            remedy = "No header stands above the numbers: add one, or give the column's number."
        else:
            remedy = f"The columns are {', '.join(map(repr, list(known.values())[:20]))}."
            remedy += did_you_mean(name, known.values())
        line = layout.header_line or layout.body[0].line
        return ColumnError(self.source, line, f"there is no column {name!r}. {remedy}")

    def _shape(self, rows: list[Row]) -> Shape:
        """That of the rows which hold the most numbers between them."""
        weights: Counter[tuple[int, ...]] = Counter()
        patterns = Counter(row.kinds for row in rows if NUMBER in row.kinds)
        if not patterns:
            raise TableError(self.source, None, "it holds no row of numbers.")
        for kinds, count in patterns.items():
            weight = LEADING_NUMBER_WEIGHT if kinds.lstrip(EMPTY).startswith(NUMBER) else 1
            weights[numeric_columns(kinds)] += count * kinds.count(NUMBER) * weight
        numeric = weights.most_common(1)[0][0]
        alike = [kinds for kinds, _ in patterns.most_common() if numeric_columns(kinds) == numeric]
        width, spaced = min(map(len, alike)), self.delimiter == SPACES
        if spaced and TEXT not in alike[0]:
            # Most rows may lack a cell, but none has one too many.
            width = max(len(kinds) for kinds in patterns if TEXT not in kinds)
        return Shape(numeric, width, TEXT in alike[0][: numeric[0]], spaced)

    def _extent(self, start: int, shape: Shape) -> tuple[int, int]:
        """The indices of the first and last rows of data."""
        rows = self.rows
        good = [i for i in range(start, len(rows)) if shape.fits(rows[i].kinds)]
        while len(good) > 1 and is_total(rows[good[-1]]):
            good.pop()
        if (
            shape.width > 1
            and len(good) > 1
            and NUMBER not in rows[good[0]].kinds
            and "-" in rows[good[0]].cells
        ):
            # These are the units of quantities that have none.
            good.pop(0)
        lone = rows[good[0]].kinds == NUMBER and shape.width > 1
        counts = rows[good[0]].cells[0] == str(len(good) - 1)
        if lone and len(good) > 1 and (counts or good[1] > good[0] + 1):
            # It is a title above the header or, as in many of Fortran's files, the number of rows.
            start = good.pop(0) + 1
        # A damaged row at either end must be reported, and not dropped as a title or a total.
        first = good[0]
        while first > start and shape.is_damaged(rows[first - 1]):
            first -= 1
        below = (i for i in range(good[-1] + 1, len(rows)) if shape.is_damaged(rows[i]))
        return first, max(below, default=good[-1])

    def _body(self, first: int, last: int, shape: Shape, wanted: set[str]) -> list[Row]:
        """The rows of data, without the remarks and repeated headers between them."""
        above = {tuple(row.cells) for row in self.rows[:first]}
        body = []
        for row in self.rows[first : last + 1]:
            if shape.fits(row.kinds):
                body.append(row)
            elif not row.kinds or tuple(row.cells) in above or is_remark(row):
                continue
            elif shape.is_damaged(row) or (not self.chatter and shape.is_incomplete(row)):
                body.append(row)
            elif self.chatter and len(row.kinds) != shape.width:
                continue
            elif self.chatter and wanted and self._starts_another(row, body[-1], wanted):
                break
            else:
                raise TableError(
                    self.source,
                    row.line,
                    f"{_shown(row)} stands between rows of numbers, so there may be two tables. "
                    "Keep one table in the file, and begin a remark with #.",
                )
        return body

    def _starts_another(self, row: Row, before: Row, wanted: set[str]) -> bool:
        """Whether `row` is the header of a table of other things, set apart from this one."""
        apart = row.line > before.line + 1
        return apart and NUMBER not in row.kinds and not self._naming(row, wanted)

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


def _shown(row: Row) -> str:
    text = row.text.strip() or ", ".join(filter(None, row.cells))
    return repr(text if len(text) <= 60 else text[:57] + "...")
