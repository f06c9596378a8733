"""What a user can say about a file, where the file itself leaves it open."""

from __future__ import annotations

import re
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from sale_botorch.evaluation.tables.dates import is_format

# A name, or a number counted from 1.
Column = str | int


@dataclass(frozen=True)
class Dialect:
    """How to read a file. Each attribute is a key of `[model]` or of `[likelihood]`.

    Attributes:
        key: The place of a number, an array or a table in a file of arrays, such as "fit.logl".
        pattern: A regular expression that finds the numbers in a text.
        decimal: The decimal mark.
        sheet: The sheet of a workbook that has several tables.
        table: Which of several tables with one header to take, counted from 1 or from -1.
        skip: Regular expressions for the lines that are no rows.
        dates: The format of dates, or what numbers count, as in "days since 2024-01-01".
        missing: The numbers and words that stand for a missing value.
    """

    key: str | None = None
    pattern: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    table: int | None = None
    skip: tuple[str, ...] = ()
    dates: str | None = None
    missing: tuple[float | str, ...] = ()

    @classmethod
    def checked(cls, **given: Any) -> Dialect:
        """From a user's values, of which None is the default. An error begins with its key."""
        given = {key: value for key, value in given.items() if value is not None}
        for key in given.keys() & {"skip", "missing"}:
            value = given[key]
            given[key] = tuple(value) if isinstance(value, list | tuple) else (value,)
        for key, value in given.items():
            test, expected = _EXPECTED[key]
            for item in value if key in ("skip", "missing") else [value]:
                if not test(item):
                    raise ValueError(f"{key}: {item!r} is not {expected}.")
                if key in ("skip", "pattern"):
                    _compile(key, item)
        if "pattern" in given and (other := given.keys() & {"key", "sheet", "table", "skip"}):
            raise ValueError(f"pattern: it finds the numbers by itself. Leave out {other.pop()}.")
        codes = (
            code if isinstance(code, str) else float(code) for code in given.get("missing", ())
        )
        return cls(**{**given, "missing": tuple(codes)})


def _is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip())


def _compile(key: str, pattern: str) -> None:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(
            f"{key}: {pattern!r} is not a regular expression ({error}). Put \\ before a bracket, "
            "a star or a plus that stands for itself."
        ) from None


_EXPECTED: dict[str, tuple[Any, str]] = {
    "key": (_is_text, 'a name such as "loglike", or "results.flux"'),
    "pattern": (_is_text, "a regular expression such as 'loglike = (\\S+)'"),
    "decimal": (lambda value: value in (".", ","), '"." or ","'),
    "sheet": (_is_text, "a sheet's name between quotes"),
    "table": (
        lambda value: isinstance(value, Integral) and not isinstance(value, bool) and value != 0,
        "a table's number, counted from 1, or -1 for the last",
    ),
    "skip": (_is_text, "a regular expression such as '^Elapsed'"),
    "dates": (is_format, 'a format such as "%d/%m/%Y", or units such as "days since 2024-01-31"'),
    "missing": (
        lambda value: _is_text(value) or (isinstance(value, Real) and not isinstance(value, bool)),
        'a code for a missing value, such as -9999 or "n.d."',
    ),
}
