"""What one cell holds: a number in one of its spellings, nothing, or text."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

NUMBER, TEXT, MISSING, EMPTY = "n", "t", "m", "e"
MISSING_WORDS = {"na", "n/a", "#n/a", "n.a.", "<na>", "null", "none", "-", "--", "\u2013", "\u2014"}

PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
# The only form that is a number under both decimal marks, with two values.
GROUPED_OR_NOT = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
# The spellings of C, Fortran, Python, R and Microsoft's C.
NOT_FINITE = re.compile(
    r"([+-]?)(?:(inf(?:inity)?|1\.#inf0*)|nan(?:\(\w*\))?|1\.#(?:ind|qnan)0*)", re.IGNORECASE
)


def _spelling(mark: str, groups: str) -> re.Pattern[str]:
    # Fortran writes D or Q for E, and drops the letter before an exponent of three digits.
    return re.compile(
        rf"'?(?P<sign>[+-]?)(?P<whole>[1-9]\d{{0,2}}(?:[{groups}]\d{{3}})+(?!.*[eEdDqQ])|\d*)"
        rf"(?:[{mark}](?P<part>\d*))?(?:[eEdDqQ](?P<power>[+-]?\d+)|(?(part)(?P<bare>[+-]\d{{3}})))?",
        re.ASCII,
    )


SPELLINGS = {".": _spelling(".", ",' \u2019"), ",": _spelling(",", ".' \u2019")}
GROUP_SPACE = re.compile("(?<=\\d)[\xa0\u2009\u202f](?=\\d{3}(?!\\d))")
TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u200b": None, "\u200e": None} | dict.fromkeys("\xa0\u2009\u202f", " ")
)
COLOUR = re.compile(r"\x1b\[[0-9;]*[A-Za-z]")
# A datum that is only known to lie below or above a limit.
CENSORED = re.compile(r"(?:(?P<below><=?|\u2264)|>=?|\u2265) *(?P<limit>.+)")


def plain_text(line: str) -> str:
    """`line` without a terminal's colours, and with a typesetter's minus signs and spaces plain."""
    line = COLOUR.sub("", line) if "\x1b" in line else line
    return line if line.isascii() else GROUP_SPACE.sub("'", line).translate(TYPOGRAPHY)


def folded(name: str) -> str:
    """A column's name without the differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", plain_text(name)).casefold().split())


def value(cell: str, mark: str) -> float | None:
    """The number in `cell` if `mark` is the decimal mark, or None if it is then no number."""
    if (match := SPELLINGS[mark].fullmatch(cell)) and (match["whole"] or match["part"]):
        whole = re.sub(r"\D", "", match["whole"])
        power = match["power"] or match["bare"] or 0
        return float(f"{match['sign']}0{whole}.{match['part'] or 0}e{power}")
    if match := NOT_FINITE.fullmatch(cell):
        return float(f"{match[1]}inf") if match[2] else math.nan
    return None


def number(cell: str) -> float:
    """A cell's value under whichever decimal mark suits it: for judging rows, not reading them."""
    return next((v for mark in ".," if (v := value(cell, mark)) is not None), math.nan)


def kind(cell: str) -> str:
    if PLAIN.fullmatch(cell):
        return NUMBER
    if not cell:
        return EMPTY
    if value(cell, ".") is not None or value(cell, ",") is not None:
        return NUMBER
    return MISSING if cell.casefold() in MISSING_WORDS else TEXT


def limit(cell: str) -> tuple[str, int] | None:
    """The number in a cell such as `<0.2`, and -1 or 1 for the side on which the datum lies."""
    if (match := CENSORED.fullmatch(cell)) and kind(match["limit"]) == NUMBER:
        return match["limit"], -1 if match["below"] else 1
    return None


class Row(NamedTuple):
    """A line of a file, or a row of a sheet. `kinds` has a letter for each cell, up to the last
    that is not empty. A comment has no kinds, and its cells matter only if it is the header.
    `uncut` is the whole line, if a trailing comment was cut from `text`."""

    line: int
    cells: list[str]
    kinds: str
    text: str = ""
    uncut: str = ""


def make_row(line: int, cells: list[str], text: str = "") -> Row:
    return Row(line, cells, "".join(map(kind, cells)).rstrip(EMPTY), text)


def decimal_mark(cells: Iterable[str], delimiter: str) -> str | None:
    """The mark by which to read `1.234` and `1,234`, if the table's other `cells` settle it."""
    shown, unsettled, grouped = set(), set(), False
    for cell in cells:
        if GROUPED_OR_NOT.fullmatch(cell):
            unsettled.add("." if "." in cell else ",")
        elif "." in cell or "," in cell:
            for mark, other in (".,", ",."):
                if value(cell, mark) is not None:
                    shown.add(mark)
                    grouped |= other in cell
    if len(shown) == 1:
        mark = shown.pop()
        # One stray mark of the other kind is as likely a slip as a thousands separator.
        quoted_by_a_spreadsheet = mark == "." and delimiter == ","
        return mark if unsettled <= {mark} or grouped or quoted_by_a_spreadsheet else None
    usual = "," if delimiter == ";" else "."
    return usual if not shown and unsettled <= {usual} else None
