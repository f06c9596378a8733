"""Rows with too few or too many cells, whose numbers may have slipped from their columns."""

from __future__ import annotations

import itertools
import re
from collections import Counter

from sale_botorch.evaluation.tables import cells
from sale_botorch.evaluation.tables.cells import EMPTY, NUMBER, TEXT, Row, make_row
from sale_botorch.evaluation.tables.dates import CLOCK, is_date
from sale_botorch.evaluation.tables.shape import Shape
from sale_botorch.evaluation.tables.strays import shown
from sale_botorch.evaluation.tables.text import TableError

# What is left of a number after a space has cut it, or a factor that changes its value.
REST_OF_A_NUMBER = re.compile(
    r"[eEdD][+-]?\d+|[-+.,]?\d\S*|[x*\u00d7\u00b7] ?10.*|[%\u2030]|\*{2,}"
)
# The symbols of common units, with their prefixes, and SPICE's bare prefixes.
UNIT = re.compile(
    r"[pnu\u00b5\u03bcmckMG]?(?:[gsmlLVAWJNM\u03a9]|Hz|Pa|mol|eV|ohm)(?:/\w+)?|[pnukG]|min|h|pp[mb]"
)
# Fewer numbers than this do not show a column's range or order.
ROWS_FOR_A_RANGE = 3

Span = tuple[int, int]


def with_gaps_filled(body: list[Row], width: int, source: str) -> list[Row]:
    """Spaces do not show an empty cell, but the place of the other cells in the line may."""
    if all(len(row.kinds) >= width for row in body):
        return body
    full = [row for row in body if len(row.kinds) == width]
    columns = list(zip(*map(_spans, full), strict=False))
    places = [
        {(side, ends.pop()) for side in (0, 1) if len(ends := {s[side] for s in spans}) == 1}
        for spans in columns
    ]
    extents = [(min(s[0] for s in spans), max(s[1] for s in spans)) for spans in columns]
    padded = any("  " in row.text.strip() for row in full)
    filled = []
    for row in body:
        if len(row.kinds) < width:
            parts = row.text.split(" ")
            if padded or len(parts) != width:
                parts = _placed(row, places, extents) if padded else []
            if not parts and width == 2 and not row.text[0].isspace():
                parts = row.cells
            if not parts:
                raise TableError(
                    source,
                    row.line,
                    f"it has {len(row.kinds)} of {width} cells, and spaces do not show which "
                    "is empty. Write NaN in an empty cell, and a space between two numbers.",
                )
            row = make_row(row.line, parts, row.text)
        filled.append(row)
    return filled


def with_clocks_joined(body: list[Row]) -> list[Row]:
    """Rows in which a space has parted a date from its time of day, under one name."""
    pairs = enumerate(itertools.pairwise(body[0].cells))
    at = next((i for i, (a, b) in pairs if CLOCK.fullmatch(b) and is_date(a)), None)
    if at is None:
        return body
    return [
        make_row(
            r.line, [*r.cells[:at], " ".join(r.cells[at : at + 2]), *r.cells[at + 2 :]], r.text
        )
        for r in body
    ]


def check_short_rows(body: list[Row], shape: Shape, source: str, chatter: bool) -> None:
    """Refuse a row that lacks a number, unless the others show that it just ends early."""
    needed = Counter(row.kinds.rfind(NUMBER) for row in body).most_common(1)[0][0] + 1
    needed = max(needed, shape.numeric[-1] + 1)
    short = [i for i, row in enumerate(body) if len(row.cells) < needed]
    full = [row for row in body if len(row.cells) >= needed] if short else []
    # Most rows being short, their own cells say what the columns are like.
    ranges = {c: _range(full, c) for c in shape.numeric} if len(short) <= len(full) else {}
    # Fortran's list-directed output goes on in a new line, which then breaks the order.
    wrapped = chatter and len(short) > 1 and _is_ordered(full) and not _is_ordered(body)
    for index in short:
        row = body[index]
        # A program prints every row alike, but has no rate of change for the first.
        doubtful = wrapped or (chatter and len(short) == 1 and index > 0)
        doubtful |= any(row.kinds[c : c + 1] == TEXT for c in shape.numeric)
        doubtful |= shape.labelled and row.kinds.startswith(NUMBER)
        if not (doubtful or (shape.spaced and "  " in row.text)):
            doubtful = any(
                row.kinds[c : c + 1] == NUMBER and not low <= cells.number(row.cells[c]) <= high
                for c, (low, high) in ranges.items()
            )
        if doubtful:
            raise TableError(
                source,
                row.line,
                f"{shown(row)} has {len(row.cells)} of {shape.width} cells, so two may have run "
                "together, or one may be left out. Write NaN for a missing value.",
            )


def check_units(body: list[Row], column: int, source: str) -> None:
    """Refuse units, in a column without a name, that are not the same in every row."""
    words = ["".join(row.cells[column : column + 1]) for row in body]
    (usual, _), *others = Counter(words).most_common()
    if others and all(UNIT.fullmatch(word) for word in words if word):
        row = next(row for row, word in zip(body, words, strict=True) if word != usual)
        cause = f"{shown(row)} has a unit of its own. Write all numbers in one unit."
        raise TableError(source, row.line, cause)


def check_long_rows(body: list[Row], shape: Shape, source: str, chatter: bool) -> None:
    """Refuse a row with a cell too many, unless that is a remark or a column of its own."""
    counts = Counter(len(row.cells) for row in body)
    usual = counts.most_common(1)[0][0]
    lone = len(body) - counts[usual] == 1 and counts[usual] >= ROWS_FOR_A_RANGE
    usual = usual if lone and shape.numeric[-1] < usual else max(usual, shape.width)
    if max(counts) <= usual:
        return
    numeric = {c for row in body if len(row.cells) <= usual for c in _columns_of(row, NUMBER)}
    for row in body:
        if len(row.cells) <= usual:
            continue
        kinds = row.kinds.ljust(len(row.cells), EMPTY)
        cut = (
            shape.spaced
            and kinds[usual - 1] == NUMBER
            and REST_OF_A_NUMBER.fullmatch(row.cells[usual])
        )
        pushed = any(c < usual and c not in numeric for c in _columns_of(row, NUMBER))
        pushed |= NUMBER in kinds[usual:] and any(kinds[c] != NUMBER for c in shape.numeric)
        # Under one column, a message such as "3 warnings" would pass for a row.
        alone = chatter and lone and (kinds[usual] == NUMBER or usual == 1)
        if cut or pushed or alone:
            raise TableError(
                source,
                row.line,
                f"{shown(row)} has {len(row.cells)} cells where most rows have {usual}, so a "
                "number may have been cut in two. Write each number alone in its cell.",
            )


def _columns_of(row: Row, kind: str) -> list[int]:
    return [c for c, own in enumerate(row.kinds) if own == kind]


def _is_ordered(rows: list[Row]) -> bool:
    values = [cells.number(row.cells[0]) for row in rows if row.kinds.startswith(NUMBER)]
    return sorted(values) in (values, values[::-1])


def _range(rows: list[Row], column: int) -> tuple[float, float]:
    """That of a column's numbers, and as much again on each side."""
    values = [cells.number(r.cells[column]) for r in rows if r.kinds[column : column + 1] == NUMBER]
    values = [value for value in values if value == value]
    if len(values) < ROWS_FOR_A_RANGE:
        return -float("inf"), float("inf")
    low, high = min(values), max(values)
    return 2 * low - high, 2 * high - low


def _spans(row: Row) -> list[Span]:
    return [match.span() for match in re.finditer(r"\S+", row.text)]


def _placed(row: Row, places: list[set[Span]], extents: list[Span]) -> list[str]:
    """The cells of `row` under the columns that they line up with, or [] if one does not."""
    parts = [""] * len(places)
    for start, end in _spans(row):
        under = [i for i, place in enumerate(places) if place & {(0, start), (1, end)}]
        # Two numbers that have run together reach under two columns.
        reached = sum(start < right and left < end for left, right in extents)
        if len(under) != 1 or parts[under[0]] or reached > 1:
            return []
        parts[under[0]] = row.text[start:end]
    return parts
