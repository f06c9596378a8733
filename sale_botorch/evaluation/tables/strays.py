"""The lines around and among a table's rows: which are rows after all, and which are plainly not.

A line that could be either is refused, since leaving out a row would go unnoticed.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sale_botorch.evaluation.tables import cells
from sale_botorch.evaluation.tables.cells import NUMBER, TEXT, Row, make_row
from sale_botorch.evaluation.tables.dates import CLOCK, is_date
from sale_botorch.evaluation.tables.shape import Shape
from sale_botorch.evaluation.tables.text import TableError

# A number anywhere in a text, or what Fortran prints for one.
FIELD = re.compile(
    r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][+-]?\d+)?|\*{2,}|\b(?:nan|inf(?:inity)?)\b", re.IGNORECASE
)
WORD = re.compile(r"[^\W\d_]+")
# The signs of a message: two words in a row, or for a program's a long word at the end.
PHRASE = re.compile(r"[^\W\d_]{2,}\W{0,2} +\W?[^\W\d_]{2,}")
PROSE = re.compile(rf"{PHRASE.pattern}|[^\W\d_]{{4,}}\W*$")
# What no unit has, though many have a digit.
DAMAGED = re.compile(r"\d[.,] ?\d|\.\d\d|\*{3}|^[<>\u2264\u2265]=? ?[.\d]|^#[A-Z/0]+[!?]")
# Progress, a version, the shape of an array, and the numbers that journals give to columns.
NO_ROW = re.compile(
    r"\W*\d[\d.]* ?%\W*|\W*\d+ ?/ ?\d+\W*|\d+\.\d\d?\.\d\d?|\(\d+,( \d+,?)*\)"
    r"|([(\[]\d\d?[)\]]\W*)+"
)
# A footnote, or a figure by its name, such as `dt = 0.1` or `R2 0.99`.
STATEMENT = re.compile(r"\*+ [^\W\d] ?[<>=]|[^\W\d][\w ()]* [=<>] |R\^?2\b")
# A label with a number's digits in it, such as `t=0.5`, `O.5` or `x3`, and unlike `R2`.
NEAR_NUMBER = re.compile(r".*[.,]\d.*|[^A-Z\d]\d+|[-+]?\d.*|.*\d[.,].*")
# What programs report under a table: a figure by a name that no row has, the shell's `time`, a log.
FIGURE = re.compile(
    r"\b(?:elapsed|took|(?:run|wall|cpu)?_?time|cpu|seconds|duration|n?_?iter(?:ation)?s?|n?_?steps"
    r"|(?:n?f?_?eval(?:uation)?|call|point|row|sample)s|nfev|resid(?:ual)?|tol(?:erance)?|rmse?|sse"
    r"|mse|chi_?(?:2|sq\w*)|loglik\w*|exit|status|(?-i:STOP)|seed|version|checksum|converged|done|finished"
    r"|value|result|copyright)\b|^\(c\)",
    re.IGNORECASE,
)
REPORT = re.compile(r"(?:real|user|sys)\s+\d+m[\d.,]+s|[\d\WT]+(?:INFO|DEBUG)\W+[^\W\d]{2}\D*")
ID = re.compile(r"#[\w-]*")

TOTAL = r"(?:grand |sub-?)?totals?|sum"
AVERAGE = r"mean|average|median"
STATISTIC = (
    r"avg|s\.?d|s\.?e\.?m?|st(?:d|andard)?\.? ?(?:dev(?:iation)?|err(?:or)?)|std|var(?:iance)?|cv"
    r"|min(?:imum)?|max(?:imum)?|range|count|n|overall|summ?[ae]|gesamt\w*|insgesamt|mittel(?:wert)?"
    r"|somm[ae]|moyenne|promedio|m[eé]dia|tota(?:le|al)|gemiddelde|\u03c3"
)
SUMMARY = re.compile(
    rf"(?:(?P<total>{TOTAL})|(?P<average>{AVERAGE})|{STATISTIC})(?:[.:]|(?P<more> \D*))?",
    re.IGNORECASE,
)
AVERAGES = (np.sum, np.mean, np.median)
ALL_FIGURES = (
    *(*AVERAGES, len, np.min, np.max, np.ptp, np.std, np.var),
    # The sample's variance, its sd, and the standard error.
    *(
        lambda v, p=p, q=q: (np.var(v) * len(v) ** q / max(len(v) - 1, 1)) ** p
        for p, q in ((1, 1), (0.5, 1), (0.5, 0))
    ),
)


@dataclass
class Strays:
    """Judges the lines that are unlike the typical row.

    Attributes:
        chatter: Whether a program's messages may stand among the rows.
        lead_is_read: Whether the first column of numbers was asked for, and so is no id.
        rules: How many lines of the file are nothing but stars.
    """

    source: str
    shape: Shape
    chatter: bool
    lead_is_read: bool
    rules: int

    def is_summary(self, row: Row, above: list[Row]) -> bool:
        """Whether the last row of a table is a total or a statistic of the rows `above`."""
        label = next(filter(None, row.cells), "")
        if not (word := SUMMARY.fullmatch(label)):
            # In any language, if the numbers have too many digits to add up by chance.
            digits = len(re.findall(r"\d", "".join(row.cells)))
            plain = not (self.shape.labelled or re.search(r"\d", label)) and self._has_label(row)
            plain = plain and len(above) > 2 and digits > 2
            return plain and _sums_up(row, above, AVERAGES if self.lead_is_read else (np.sum,))
        if self._is_surely_summary(label) or is_date(above[-1].cells[0]):
            return True
        if _sums_up(row, above, ALL_FIGURES if not self.shape.labelled else AVERAGES):
            return True
        if word["average"] and not word["more"]:
            cause = f"{shown(row)} is not the {label} of the rows above, so it may be one of them."
            raise TableError(self.source, row.line, f"{cause} Rename it if so. {self.remedy(row)}")
        return False

    def has_label_for_id(self, row: Row) -> bool:
        """Whether `row` has all its numbers, but for a label in a column that is not read."""
        # A message has no delimiters but spaces, and "Temperature,27" has only one number.
        could_be_other = (self.chatter and self.shape.spaced) or len(self.shape.numeric) < 3
        if self.lead_is_read or could_be_other or SUMMARY.fullmatch(row.cells[0]) or _units(row):
            return False
        return self._has_label(row) and self._is_full(row) and not row.cells[0].endswith(":")

    def lacks_its_numbers(self, row: Row, neighbour: Row) -> bool:
        """Whether `row` is only a label, of the kind that the row next to it has."""
        lead = self.shape.numeric[0]
        if not (self.shape.labelled and row.kinds and len(row.kinds) <= lead):
            return False
        if len(row.cells) <= lead and (self.chatter or not self.shape.spaced):
            return False
        own, other = ("".join(one.cells[:lead]) for one in (row, neighbour))
        alike = _outline(own) == _outline(other) and (
            len(own) == len(other) or "0" in _outline(own)
        )
        return alike and abs(row.line - neighbour.line) == 1

    def resembles(self, row: Row, model: Row, touches: bool, may_be_title: bool) -> bool:
        """Whether a line that would be left out may be a row.

        Args:
            model: The nearest row.
            touches: Whether it lies as close to that as the rows do to each other.
            may_be_title: Whether it stands above a table that has no header.
        """
        if not row.kinds:
            return self._has_marker_for_id(row)
        text = (row.uncut or row.text).strip() or " ".join(row.cells).strip()
        bare = text.strip(" \t,;[]")
        if NO_ROW.fullmatch(text) or CLOCK.fullmatch(bare) or is_date(bare):
            return False
        fields = FIELD.findall(text)
        if not WORD.search(FIELD.sub(" ", text)):
            if re.search(r"\d", text):
                return touches or len(fields) > 1
            # Stars alone are a rule, unless they fill the fields of a row.
            as_wide = len(text) == len(model.text.rstrip()) and self.rules < 2
            as_wide &= self.shape.spaced or self.shape.width == 1
            return touches and "**" in text and (as_wide or text.strip("*") != "")
        if self._is_surely_summary(next(filter(None, row.cells))) or STATEMENT.match(text):
            return False
        if row.line > model.line and self._is_report(row, text, model):
            return False
        if self._has_label(row) and len(row.kinds) <= self.shape.width:
            return self._label_resembles(row, model, touches, may_be_title)
        return touches and self._words_resemble(row, text, model, may_be_title)

    def refusal(self, row: Row) -> TableError:
        if not row.kinds:
            cause = "may be a comment, or a row whose id begins with #. Put a space after the # "
            cause += "of a comment, or quotes around an id."
        elif "**" in row.text:
            cause = "looks like a row. Fortran prints stars when a number does not fit its format."
        else:
            cause = f"looks like a row, and cannot be read as the others. {self.remedy(row)}"
        return TableError(self.source, row.line, f"{shown(row)} {cause}")

    def remedy(self, row: Row) -> str:
        start = re.match(r" *[^\W\d_]+", row.text or next(filter(None, row.cells)))
        key = f"skip = '^{start[0]}'" if start else "a pattern in the key skip"
        return f"If it is no row, leave it out with {key}."

    def _is_surely_summary(self, label: str) -> bool:
        """Whether the word is enough. "Max" or "SE" may be an id, so their numbers must agree."""
        if not (word := SUMMARY.fullmatch(label)):
            return False
        if self.shape.labelled:
            return bool(word["total"] and not word["more"])
        return self.lead_is_read or bool(word["total"] or word["average"])

    def _is_report(self, row: Row, text: str, model: Row) -> bool:
        """Whether it is a line such as `Elapsed 0.53`. In `blank 0.53` the word may be an id."""
        if REPORT.fullmatch(text):
            return True
        label = " ".join(row.cells[: len(row.kinds) - 1])
        if not re.fullmatch(f"{TEXT}+{NUMBER}", row.kinds) or re.search(r"\b\d|[*#]", label):
            return False
        shape = self.shape
        short = len(row.kinds) < shape.width or ("\t" in model.text and "\t" not in row.text)
        return bool(FIGURE.search(label) or (shape.spaced and short and not shape.labelled))

    def _has_label(self, row: Row) -> bool:
        """Whether there is text before the numbers, or in place of the first, and nowhere else."""
        after = self.shape.numeric[0] + 1
        rest = "".join(row.kinds[i : i + 1] for i in self.shape.numeric[1:])
        return TEXT in row.kinds[:after] and NUMBER in rest and TEXT not in rest

    def _is_full(self, row: Row) -> bool:
        numbers = all(row.kinds[i : i + 1] == NUMBER for i in self.shape.numeric[1:])
        return numbers and (len(row.kinds) == self.shape.width or not self.shape.spaced)

    def _has_marker_for_id(self, comment: Row) -> bool:
        row = make_row(comment.line, comment.cells)
        if not ID.fullmatch(comment.cells[0]) or (self.lead_is_read and not self.shape.labelled):
            return False
        numbers = [row.kinds[i : i + 1] for i in self.shape.numeric if i > 0]
        whole = len(row.kinds) <= self.shape.width or not self.shape.spaced
        return whole and NUMBER in numbers and TEXT not in numbers

    def _label_resembles(self, row: Row, model: Row, touches: bool, may_be_title: bool) -> bool:
        """For a line that has a word in place of the first number, such as `steps 20`."""
        label = next(filter(None, row.cells))
        full, pair = self._is_full(row), len(self.shape.numeric) < 3
        if NEAR_NUMBER.fullmatch(label) and not (is_date(label) or CLOCK.fullmatch(label)):
            return touches or full
        if label.endswith((":", "=")) or (_units(row) and row.line < model.line):
            return False
        if may_be_title or (self.chatter and self.shape.spaced):
            return full and not self.lead_is_read and not pair
        return full and touches if self.lead_is_read or pair else full or touches

    def _words_resemble(self, row: Row, text: str, model: Row, may_be_title: bool) -> bool:
        shape, wordy = self.shape, self.chatter or may_be_title
        if len(row.kinds) == shape.width > 1 and not row.cells[0].endswith((":", "=")):
            # It has the cells of a row, and what is left of a number in one of them.
            spoilt = [row.cells[i] for i in shape.numeric if row.kinds[i] == TEXT]
            spoilt = [cell for cell in spoilt if DAMAGED.search(cell) and not is_date(cell)]
            if spoilt and not (shape.spaced and wordy and PROSE.search(text)):
                return True
        if is_date(row.cells[0]) and is_date(model.cells[0]):
            same = _outline(row.cells[0]) == _outline(model.cells[0])
            logged = wordy and shape.spaced and len(WORD.findall(FIELD.sub("", text))) > 1
            return same and not logged
        if shape.labelled and DAMAGED.search(re.sub(r"[^\d.,*]", "", text)):
            # It begins with a label like the others.
            start, label = text.lstrip("\"'[({<>*-|,; \t"), model.cells[0]
            whole = not start[len(label) : len(label) + 1].isalpha()
            if (
                whole
                and _outline(start[: len(label)]) == _outline(label)
                and not PHRASE.search(start[len(label) - 2 :])
            ):
                return True
        # It has the numbers of a row, in their formats, whatever stands between them.
        own = iter(format_of(field) for field in FIELD.findall(text))
        formats = [format_of(model.cells[i]) for i in shape.numeric if i < len(model.cells)]
        rest = "".join(WORD.findall(FIELD.sub(" ", text)))
        telling = sum("." in form for form in formats) >= (2 if wordy or len(rest) > 3 else 1)
        if telling and all(form in own for form in formats) and not PHRASE.search(text):
            return True
        if FIELD.match(text.lstrip("\"'[({<>~=+-|,; \t")) and not CLOCK.match(text.lstrip("[")):
            # Numbers with their units, and not "100 steps in 0.3 s".
            enough = len(FIELD.findall(text)) >= len(shape.numeric) and not is_date(row.cells[0])
            enough &= "." in text or not any("." in form for form in formats)
            return len(rest) == 1 or (
                enough and not PHRASE.search(text) and not (wordy and PROSE.search(text))
            )
        # A stray letter before a number, or a label of several words before them all.
        if len(rest) == 1 and not may_be_title and DAMAGED.search(text):
            return True
        return (
            not wordy and len(shape.numeric) > 1 and row.kinds.endswith(NUMBER * len(shape.numeric))
        )


def _units(row: Row) -> bool:
    """Whether it may be a row of units, in which 1 is that of a pure number."""
    ones = all(row.cells[i] == "1" for i, kind in enumerate(row.kinds) if kind == NUMBER)
    return ones and bool(re.fullmatch(r"(?i)\D{,3}|[(\[].*|units?|.*s", row.cells[0]))


def _outline(label: str) -> str:
    """A label with each run of letters an a, and each run of digits a 0."""
    return re.sub(r"\d+", "0", WORD.sub("a", label))


def format_of(number: str) -> str:
    """What follows a number's whole part, with every digit a 0."""
    return re.sub(r"\d", "0", re.sub(r"^[+-]?\d*|[+-]", "", number.lower().replace(",", ".")))


def shown(row: Row) -> str:
    text = row.text.strip() or ", ".join(filter(None, row.cells))
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _sums_up(row: Row, above: list[Row], figures: Sequence[Any]) -> bool:
    """Whether each number of `row` is, to its last digit, one of its column's `figures`."""
    columns = [i for i, kind in enumerate(row.kinds) if kind == NUMBER]
    for i in columns:
        values = [cells.number(r.cells[i]) for r in above if r.kinds[i : i + 1] == NUMBER]
        values = [value for value in values if abs(value) < 1e100]
        if not values:
            return False
        decimals = re.fullmatch(r".*[.,](\d+)(?:[eEdD]([-+]?\d\d?))?", row.cells[i])
        digit = 10.0 ** (int(decimals[2] or 0) - len(decimals[1])) if decimals else 0.5
        given = cells.number(row.cells[i])
        found = (figure(values) for figure in figures)
        if all(abs(given - f) > max(digit, 1e-6 * abs(f)) for f in found):
            return False
    return bool(columns)
