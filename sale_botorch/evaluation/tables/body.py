"""Which of the lines under a header are the table's rows."""

from __future__ import annotations

import itertools
import re
from bisect import bisect

from sale_botorch.evaluation.tables.cells import NUMBER, TEXT, Row
from sale_botorch.evaluation.tables.shape import is_remark
from sale_botorch.evaluation.tables.strays import SUMMARY, Strays, shown
from sale_botorch.evaluation.tables.text import TableError

# NumPy and pandas print this in place of the middle of a long table.
ELLIPSIS = re.compile(r"[\s,.]*\.\.\.[\s,.]*")


def extent(rows: list[Row], strays: Strays, named: bool) -> tuple[int, int]:
    """The indices of the first and last rows of data."""
    shape, start = strays.shape, 0
    good = [i for i, row in enumerate(rows) if shape.fits(row.kinds)]
    while shape.labelled and len(good) > 1:
        if not strays.is_summary(rows[good[-1]], [rows[i] for i in good[:-1]]):
            break
        good.pop()
    top = rows[good[0]]
    if shape.width > 1 and len(good) > 1:
        counts = top.cells == [str(len(good) - 1)] or (
            not named and top.cells[0] == str(len(good) - 1)
        )
        titled = any(
            heads(row, rows[good[1]]) or not row.kinds for row in rows[good[0] + 1 : good[1]]
        )
        if NUMBER not in top.kinds and "-" in top.cells:
            # These are the units of quantities that have none.
            good.pop(0)
        elif top.kinds == NUMBER and (counts or (good[1] > good[0] + 1 and (titled or not named))):
            # It is a title or, as in many of Fortran's files, the number of rows.
            start = good.pop(0) + 1
    # A damaged row at either end must be reported, and not dropped as a title or a total.
    first, last, data = good[0], good[-1], [rows[i] for i in good]
    while first > start and (
        shape.is_damaged(rows[first - 1])
        or (named and strays.lacks_its_numbers(rows[first - 1], rows[first]))
        or (named and strays.has_label_for_id(rows[first - 1]))
    ):
        first -= 1
    for index in range(last + 1, len(rows)):
        row = rows[index]
        goes_on = row.line == rows[last].line + 1 and strays.has_label_for_id(row)
        goes_on |= strays.lacks_its_numbers(row, rows[last])
        if (goes_on or shape.is_damaged(row)) and not strays.is_summary(row, data):
            last = index
    return first, last


def rows_of_data(rows: list[Row], above: list[Row], strays: Strays) -> list[Row]:
    """The rows of data, without the remarks and repeated headers between them."""
    shape, known, body = strays.shape, {tuple(row.cells) for row in above}, []
    for index, row in enumerate(rows):
        if shape.fits(row.kinds):
            body.append(row)
        elif not row.kinds or tuple(row.cells) in known or is_remark(row):
            continue
        elif SUMMARY.fullmatch(row.cells[0]) and len(row.cells) == shape.width and body:
            cause = f"{shown(row)} sums up some rows, or is one of them. {strays.remedy(row)}"
            raise TableError(strays.source, row.line, cause)
        elif (
            shape.is_damaged(row)
            or strays.has_label_for_id(row)
            or strays.lacks_its_numbers(row, body[-1] if body else rows[index + 1])
            or (not strays.chatter and shape.is_incomplete(row))
        ):
            body.append(row)
        elif ELLIPSIS.fullmatch(row.text) and (len(row.kinds) > 1 or "[" in rows[0].text):
            cause = "rows were left out here when the table was printed. Write all of them."
            raise TableError(strays.source, row.line, cause)
        elif (
            not strays.chatter
            or len(row.kinds) == shape.width
            or (heads(row, rows[index + 1]) and shape.fits(rows[index + 1].kinds))
        ):
            raise TableError(
                strays.source,
                row.line,
                f"{shown(row)} stands between rows of numbers, so it is a damaged row or "
                f"there are two tables. {strays.remedy(row)}",
            )
    return body


def check_left_out(rows: list[Row], body: list[Row], strays: Strays, named: bool) -> None:
    """Refuse any line that is left out, though it may be a row."""
    lines = [row.line for row in body]
    # Some files have an empty line after each row.
    gap = min((b - a for a, b in itertools.pairwise(lines)), default=1)
    used, top = set(lines), [row for row in rows if row.line < lines[0]]
    headed = named or any(heads(row, body[0]) for row in top[-2:-1])
    titles = set() if named else {row.line for row in top[:-1]}
    for row in rows:
        if row.line in used or row.line in titles or (row.line < lines[0] and row.kinds == NUMBER):
            continue
        touches = lines[0] - gap <= row.line <= lines[-1] + gap
        model = body[max(bisect(lines, row.line) - 1, 0)]
        if not strays.resembles(row, model, touches, not headed and row.line < lines[0]):
            continue
        if row.line < lines[-1] or not row.kinds or not strays.is_summary(row, body):
            raise strays.refusal(row)


def heads(row: Row, after: Row) -> bool:
    """Whether `row` has a name for each cell of the row of numbers `after` it."""
    return (
        TEXT in row.kinds
        and NUMBER not in row.kinds
        and after.kinds.count(NUMBER) >= after.kinds.count(TEXT)
        and NUMBER in after.kinds
        and len(row.kinds) == len(after.kinds)
    )
