"""What the order of a column shows: a second table, or a message that stands in a row's place."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Sequence

import numpy as np

from sale_botorch.evaluation.tables import cells
from sale_botorch.evaluation.tables.cells import NUMBER, Row
from sale_botorch.evaluation.tables.strays import FIELD, WORD, shown
from sale_botorch.evaluation.tables.text import ColumnError, TableError

# Steps that differ by less than this share are even, but for the rounding of what was printed.
EVEN = 0.05
TWO_TABLES = "Keep one, or choose it with table = 1, or table = -1 for the last."


def check_one_table(source: str, lines: list[int], x: np.ndarray, headers: Sequence[Row]) -> None:
    """Refuse a header after which the positions `x` start again. On a new page they go on."""
    if not headers:
        return
    cuts = {bisect(lines, header.line): header for header in headers}
    pages = [page[~np.isnan(page)] for page in np.split(x, list(cuts))]
    steps = np.concatenate([np.diff(page) for page in pages])
    for header, before, after in zip(cuts.values(), pages, pages[1:], strict=False):
        if not (before.size and after.size):
            continue
        jump = after[0] - before[-1]
        turns = any((sign * steps >= 0).all() and sign * jump < 0 for sign in (1, -1))
        # Pages of one row have no order, and those of several series have none throughout.
        repeats = before.size == after.size and (before == after).all()
        if (turns and steps.any()) or repeats:
            raise _second_table(source, header)


def check_labels(source: str, body: Sequence[Row], headers: Sequence[Row]) -> None:
    """The same where there are no positions: by labels that come again, or by an empty line."""
    for header in headers:
        cut = bisect([row.line for row in body], header.line)
        if len(body[0].cells) == 1:
            again = header.line > body[cut - 1].line + 1
        else:
            again = body[cut].cells[0] == body[0].cells[0] != body[cut - 1].cells[0]
        if again:
            raise _second_table(source, header)


def _second_table(source: str, header: Row) -> ColumnError:
    cause = "the rows start again under this header, so there are two tables."
    return ColumnError(source, header.line, f"{cause} {TWO_TABLES}")


def check_no_row_lost(source: str, lines: list[int], x: np.ndarray, others: Sequence[Row]) -> None:
    """Refuse a program's message that stands where the positions `x` show that a row should."""
    if not others:
        return
    steps, places = np.diff(x), [bisect(lines, row.line) - 1 for row in others]
    unbroken = np.delete(steps, places)
    step = float(np.median(unbroken)) if unbroken.size > 1 else 0.0
    even = step != 0 and bool((np.abs(unbroken - step) < EVEN * abs(step)).all())
    for row, place in zip(others, places, strict=True):
        if not row.kinds and WORD.search(FIELD.sub("", row.text)):
            continue
        low, high = sorted(x[place : place + 2])
        lost = even and abs(steps[place] / step - 1 - places.count(place)) < EVEN
        if lost or any(low < position < high for position in _positions_in(row)):
            raise TableError(
                source,
                row.line,
                f"{shown(row)} stands where a row seems to belong. If none is missing, leave the "
                "line out with a pattern in the key skip.",
            )


def _positions_in(row: Row) -> list[float]:
    """The decimal that a line begins with, and the first of several numbers that it ends with."""
    tail = len(row.kinds.rstrip(NUMBER))
    first = [0] if row.kinds.startswith(NUMBER) and not row.cells[0].isdigit() else []
    return [cells.number(row.cells[i]) for i in first + [tail] * (len(row.kinds) - tail > 1)]
