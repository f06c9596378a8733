"""Telling a row of data from the rest, by its likeness to the typical row."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

from sale_botorch.evaluation.tables.cells import MISSING, NUMBER, TEXT, Row, make_row
from sale_botorch.evaluation.tables.text import TableError

# A number with a slip in it, Fortran's stars, or a spreadsheet's #REF!.
SPOILT_NUMBER = re.compile(r"[<>~=+-]*[.,]?\d\S*|\*{2,}|#[A-Z/0]+[!?]|=\S.*")
CUT_NUMBER = re.compile(r"[-+]?[\d.,]+[eEdD][+-]?")
TOTAL = re.compile(r"(?:(?:grand )?totals?|sum|mean|average|median):?", re.IGNORECASE)


@dataclass
class Shape:
    """The typical row of data.

    Attributes:
        numeric: The columns in which it has numbers.
        labelled: Whether it has text before them.
        spaced: Whether spaces part its cells.
    """

    numeric: tuple[int, ...]
    width: int
    labelled: bool
    spaced: bool
    _verdicts: dict[str, bool] = field(default_factory=dict)

    def fits(self, kinds: str) -> bool:
        """Whether a row has values, and no text where the numbers belong."""
        if kinds not in self._verdicts:
            misplaced = any(kinds[i : i + 1] == TEXT for i in self.numeric)
            titled = TEXT in kinds[: self.numeric[0]] and not self.labelled
            filled = NUMBER in kinds or MISSING in kinds
            self._verdicts[kinds] = filled and not misplaced and not titled
        return self._verdicts[kinds]

    def is_damaged(self, row: Row) -> bool:
        """Whether a row that does not fit was meant as data all the same."""
        lead, length = self.numeric[0], len(row.kinds)
        if length <= lead or (self.spaced and length > self.width) or is_total(row):
            return False
        if row.kinds[lead] == NUMBER:
            return TEXT not in row.kinds[:lead] or length == self.width
        if length == 1 and self.width > 1:
            # Alone on its line, "2024-03-01" is a title and "1.5e-" is what is left of a row.
            return bool(CUT_NUMBER.fullmatch(row.cells[0]))
        if (
            length >= self.width
            and NUMBER in row.kinds
            and re.search(r" [\d.,]+\b", row.cells[lead])
        ):
            return True
        spoilt = bool(SPOILT_NUMBER.fullmatch(row.cells[lead]))
        return spoilt and (NUMBER in row.kinds or self.width == 1)

    def is_incomplete(self, row: Row) -> bool:
        """Whether a row amid the data has some of their numbers, or their label and no more."""
        only_a_label = self.labelled and len(row.kinds) <= self.numeric[0]
        return len(row.cells) >= self.width and (NUMBER in row.kinds or only_a_label)


def numeric_columns(kinds: str) -> tuple[int, ...]:
    return tuple(i for i, kind in enumerate(kinds) if kind == NUMBER)


def is_remark(row: Row) -> bool:
    """Whether it is a comment by the marks of SPICE or INI files, which may also begin data."""
    return NUMBER not in row.kinds and bool(re.match(r"\s*[*;]+ *[^\W\d]", row.text))


def is_total(row: Row) -> bool:
    return bool(TOTAL.fullmatch(next(filter(None, row.cells), "")))


def with_gaps_filled(body: list[Row], width: int, source: str) -> list[Row]:
    """Spaces do not show an empty cell, but the place of the other cells in the line may."""
    if all(len(row.kinds) >= width for row in body):
        return body
    full = [_spans(row) for row in body if len(row.kinds) == width]
    places = [
        {(side, ends.pop()) for side in (0, 1) if len(ends := {s[side] for s in spans}) == 1}
        for spans in zip(*full, strict=False)
    ]
    padded = any("  " in row.text.strip() for row in body if len(row.kinds) == width)
    filled = []
    for row in body:
        if len(row.kinds) < width:
            parts = row.text.split(" ")
            if padded or len(parts) != width:
                parts = _placed(row, places) if padded else []
            if not parts and width == 2 and not row.text[0].isspace():
                parts = row.cells
            if not parts:
                raise TableError(
                    source,
                    row.line,
                    f"it has {len(row.kinds)} of {width} cells, and spaces do not show which "
                    "is empty. Write NaN in an empty cell.",
                )
            row = make_row(row.line, parts, row.text)
        filled.append(row)
    return filled


def _spans(row: Row) -> list[tuple[int, int]]:
    return [match.span() for match in re.finditer(r"\S+", row.text)]


def _placed(row: Row, places: list[set[tuple[int, int]]]) -> list[str]:
    """The cells of `row` under the columns that they line up with, or [] if one does not."""
    parts = [""] * len(places)
    for start, end in _spans(row):
        under = [i for i, place in enumerate(places) if place & {(0, start), (1, end)}]
        if len(under) != 1 or parts[under[0]]:
            return []
        parts[under[0]] = row.text[start:end]
    return parts
