"""Telling a row of data from the rest, by its likeness to the typical row."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field

from sale_botorch.evaluation.tables.cells import EMPTY, MISSING, NUMBER, TEXT, Row
from sale_botorch.evaluation.tables.text import TableError

# A number with a slip in it, Fortran's stars, or a spreadsheet's #REF!.
SPOILT_NUMBER = re.compile(r"[<>~=+-]*[.,]?\d\S*|\*{2,}|#[A-Z/0]+[!?]|=\S.*")
CUT_NUMBER = re.compile(r"[-+]?[\d.,]+[eEdD][+-]?")
# A row that starts with a number is far likelier to be data than "Temperature: 27" is.
LEADING_NUMBER_WEIGHT = 4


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
        if length <= lead or (self.spaced and length > self.width):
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


def typical_shape(rows: list[Row], spaced: bool, source: str) -> Shape:
    """That of the rows which hold the most numbers between them."""
    weights: Counter[tuple[int, ...]] = Counter()
    patterns = Counter(row.kinds for row in rows if NUMBER in row.kinds)
    if not patterns:
        raise TableError(source, None, "it holds no row of numbers.")
    for kinds, count in patterns.items():
        weight = LEADING_NUMBER_WEIGHT if kinds.lstrip(EMPTY).startswith(NUMBER) else 1
        weights[numeric_columns(kinds)] += count * kinds.count(NUMBER) * weight
    numeric = weights.most_common(1)[0][0]
    alike = [kinds for kinds, _ in patterns.most_common() if numeric_columns(kinds) == numeric]
    width = min(map(len, alike))
    if spaced and TEXT not in alike[0]:
        # Most rows may lack a cell, but none has one too many.
        width = max(len(kinds) for kinds in patterns if TEXT not in kinds)
    return Shape(numeric, width, TEXT in alike[0][: numeric[0]], spaced)


def numeric_columns(kinds: str) -> tuple[int, ...]:
    return tuple(i for i, kind in enumerate(kinds) if kind == NUMBER)


def is_remark(row: Row) -> bool:
    """Whether it is a comment by the marks of SPICE or INI files, which may also begin data."""
    return NUMBER not in row.kinds and bool(re.match(r"\s*[*;]+ *[^\W\d]", row.text))
