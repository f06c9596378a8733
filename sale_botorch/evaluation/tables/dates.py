"""Dates as positions on an axis, in days since 1970."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone
from typing import Any, NamedTuple

import numpy as np

# What an axis holds: numbers, dates with no time zone, dates in UTC, or dates in another zone.
NUMBERS, LOCAL, UNIVERSAL, ZONED = "numbers", "local", "universal", "zoned"
EPOCH, DAY = datetime(1970, 1, 1, tzinfo=UTC), timedelta(days=1)
SECONDS = {"millisecond": 1e-3, "second": 1, "minute": 60, "hour": 3600, "day": 86400}
SECONDS |= {"week": 7 * 86400, "microsecond": 1e-6, "nanosecond": 1e-9}
# The form of NetCDF's CF conventions.
SINCE = re.compile(rf"\s*({'|'.join(SECONDS)})s?\s+since\s+(.+?)\s*", re.IGNORECASE)
# In English whatever the locale, which `calendar.month_name` follows.
MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
CLOCK = re.compile(
    r"(?P<hour>\d\d?):(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,]\d+)?))? ?(?P<half>[ap]\.?m\.?)?"
    r" ?(?P<zone>z|utc|gmt|[+-]\d\d(?::?\d\d)?)?",
    re.IGNORECASE,
)
STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?(?P<day>.+?)"
    rf"(?:(?:t|,? +|_){CLOCK.pattern})?",
    re.IGNORECASE,
)
THREE_NUMBERS = re.compile(r"(\d{1,4})([-/.]) ?(\d\d?)\2 ?(\d{1,4})")
# The other spellings of a day, none of which has two readings.
DAY_PATTERNS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?(?P<m>[a-z]{3,9})\.?,?[-/ ]?(?P<y>\d{4}|\d\d)",
        r"(?P<m>[a-z]{3,9})\.?[-/ ](?:(?P<d>\d\d?)(?:st|nd|rd|th)?,?[-/ ])?(?P<y>\d{4})",
        r"(?P<y>\d{4})[-/ ](?P<m>[a-z]{3,9})(?:[-/ ](?P<d>\d\d?))?",
        r"(?P<y>\d{4})-(?P<m>\d\d)",
        r"(?P<m>\d\d?)/(?P<y>\d{4})",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
    )
]
# Whole numbers in this range that all spell a day, as 20240131 does, are taken for days.
COMPACT = (18000101, 21991231)


class Axis(NamedTuple):
    """Positions, with NaN for a missing one, and what they are.

    Attributes:
        counts: The numbers that a NetCDF file stores its dates as, for data that are numbers too.
    """

    values: np.ndarray
    kind: str = NUMBERS
    counts: np.ndarray | None = None

    def shown(self, value: float) -> str:
        """A position as a person would write it."""
        if self.kind == NUMBERS or not np.isfinite(value):
            return f"{value:.12g}"
        moment = EPOCH + timedelta(seconds=round(value * 86400, 3))
        return moment.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")

    def dated(self) -> Axis:
        """The same, but as dates if all its numbers are like 20240131."""
        known = self.values[~np.isnan(self.values)]
        if self.kind == NUMBERS and known.size and (known % 1 == 0).all():
            with suppress(DateError):
                if COMPACT[0] <= known.min() and known.max() <= COMPACT[1]:
                    return read_dates(["" if np.isnan(v) else f"{v:.0f}" for v in self.values])
        return self


class DateError(ValueError):
    """A cell, given by its index, that is no date or can be read as two."""

    def __init__(self, index: int, cause: str) -> None:
        super().__init__(index, cause)
        self.index, self.cause = index, cause


def is_date(cell: str) -> bool:
    """Whether a cell is spelt as a date is. A plain number is not."""
    return not cell.isdigit() and bool(_readings(cell))


def is_format(text: Any) -> bool:
    """Whether `text` can be the key `dates`: a format of `strptime`, or "days since 2024-01-01"."""
    if not isinstance(text, str):
        return False
    if since := SINCE.fullmatch(text):
        return len(set(_readings(since[2]).values())) == 1
    with suppress(ValueError, re.error):
        return "%" in text and bool(datetime.strptime(EPOCH.strftime(text), text))
    return False


def counted_from(numbers: np.ndarray, units: str) -> Axis:
    """The dates that `numbers` stand for, in units such as "hours since 2024-01-01"."""
    since = SINCE.fullmatch(units)
    assert since is not None
    origin = read_dates([since[2]])
    return Axis(origin.values[0] + numbers * SECONDS[since[1].lower()] / 86400, origin.kind)


def read_dates(cells: Sequence[str], form: str | None = None) -> Axis:
    """The dates of a column, in which an empty cell is a missing one.

    Without a `form`, the order of day, month and year is the only one that suits every cell.
    """
    filled = {index: cell for index, cell in enumerate(cells) if cell}
    moments = _by_format(filled, form) if form else _by_spelling(filled)
    offsets = {index: moment.utcoffset() for index, moment in moments.items()}
    local = [index for index, offset in offsets.items() if offset is None]
    if 0 < len(local) < len(offsets):
        raise DateError(local[0], f"{cells[local[0]]!r} has no time zone, and other dates have.")
    values = np.full(len(cells), np.nan)
    for index, moment in moments.items():
        values[index] = (moment.replace(tzinfo=moment.tzinfo or UTC) - EPOCH) / DAY
    return Axis(values, LOCAL if local else ZONED if any(offsets.values()) else UNIVERSAL)


def _by_format(cells: dict[int, str], form: str) -> dict[int, datetime]:
    moments = {}
    for index, cell in cells.items():
        try:
            moments[index] = datetime.strptime(cell, form)
        except ValueError:
            raise DateError(index, f"{cell[:60]!r} is no date of the form {form!r}.") from None
    return moments


def _by_spelling(cells: dict[int, str]) -> dict[int, datetime]:
    readings, orders = {}, ["dmy", "mdy", "ymd"]
    for index, cell in cells.items():
        readings[index] = _readings(cell)
        if not (orders := [order for order in orders if order in readings[index]]):
            cause = "has its day and month in another order than the dates above"
            raise DateError(
                index,
                f"{cell[:60]!r} {cause if readings[index] else 'is not a date'}. Write dates as "
                '2024-01-31, or give their format, as in dates = "%d/%m/%Y".',
            )
    for index, found in readings.items():
        if len(days := {f"{found[order]:%Y-%m-%d}" for order in orders}) > 1:
            forms = " or ".join(f'dates = "{_format(cells[index], order)}"' for order in orders)
            cause = f"{cells[index]!r} may mean {' or '.join(sorted(days))}. Say which: {forms}."
            raise DateError(index, cause)
    return {index: found[orders[0]] for index, found in readings.items()}


def _readings(cell: str) -> dict[str, datetime]:
    """The moment that a cell spells under each order of day, month and year that suits it."""
    if len(cell) > 60 or not (stamp := STAMP.fullmatch(cell)):
        return {}
    found = {}
    for order, (year, month, day) in _days(stamp["day"]).items():
        with suppress(ValueError, OverflowError):
            # As in POSIX, a year of two digits lies from 1969 to 2068.
            whole = int(year) if len(year) == 4 else 1969 + (int(year) - 69) % 100
            if len(year) in (2, 4) and len(day) <= 2:
                found[order] = _at_time(datetime(whole, _month(month), int(day)), stamp)
    return found


def _days(text: str) -> dict[str, tuple[str, str, str]]:
    if numbers := THREE_NUMBERS.fullmatch(text):
        a, mark, b, c = numbers.groups()
        if len(a) == 4:
            return dict.fromkeys(("dmy", "mdy", "ymd"), (a, b, c))
        days = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
        # Those who write dates with dots put the day first, unless that cannot be.
        if mark == "." and int(b) <= 12:
            del days["mdy"]
        return days
    for pattern in DAY_PATTERNS:
        if match := pattern.fullmatch(text):
            day = match["y"], match["m"], match.groupdict().get("d") or "1"
            return dict.fromkeys(("dmy", "mdy", "ymd"), day)
    return {}


def _month(text: str) -> int:
    if text.isdigit():
        return int(text)
    return [name.startswith(text.lower()) for name in MONTHS].index(True) + 1


def _at_time(day: datetime, stamp: re.Match[str]) -> datetime:
    hour, minute = int(stamp["hour"] or 0), int(stamp["minute"] or 0)
    second = float((stamp["second"] or "0").replace(",", "."))
    if stamp["half"] and hour <= 12:
        hour = hour % 12 + 12 * (stamp["half"][0] in "pP")
    # Loggers write 24:00 for the end of a day.
    if minute > 59 or second >= 61 or (hour, minute, second) > (24, 0, 0):
        raise ValueError
    moment = day + timedelta(hours=hour, minutes=minute, seconds=second)
    if not (zone := stamp["zone"]):
        return moment
    digits = re.sub(r"\D", "", zone)
    offset = timedelta(hours=int(digits[:2] or 0), minutes=int(digits[2:] or 0))
    return moment.replace(tzinfo=timezone(-offset if zone[0] == "-" else offset))


def _format(cell: str, order: str) -> str:
    """The format of `strptime` that reads `cell` in this order."""
    stamp = STAMP.fullmatch(cell)
    assert stamp and (numbers := THREE_NUMBERS.fullmatch(stamp["day"]))
    year = "%Y" if len(numbers[4]) == 4 else "%y"
    form = numbers[2].join(year if part == "y" else f"%{part}" for part in order)
    if stamp["hour"]:
        form += f" %{'I' if stamp['half'] else 'H'}:%M" + ":%S" * bool(stamp["second"])
    return form + " %p" * bool(stamp["half"]) + "%z" * bool(stamp["zone"])
