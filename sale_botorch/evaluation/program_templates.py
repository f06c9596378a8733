"""Text with `{{name}}`, or `{{name:10.4f}}`, where a parameter's value goes."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

# The innermost pair, so that `{{{R}}}` puts a value between SPICE's own braces.
PLACEHOLDER = re.compile(r"\{\{[ \t]*([^{}\r\n]*?)[ \t]*\}\}")
# C and Mathematica write nested lists of numbers with the same braces.
LIST_OF_NUMBERS = re.compile(r"(?:[-+.,\s]*\d[\d.]*(?:[eE][-+]?\d+)?(?![\d.]))*[.,\s]*")
# Python's formats. One must have a digit, since a name may have a colon.
FORMAT = r"[<>]?[-+ ]?#?(?P<width>\d{1,3})?(?:(?:\.\d\d?)?[eEfFgG]|d)"
FORMATTED = re.compile(rf"(?P<name>.+?)[ \t]*:(?P<format>(?=.*\d){FORMAT})")
FORMAT_HINT = " A number format is written as in {{name:10.4f}} or {{name:.6e}}."
# A format that has fewer values than this between a parameter's bounds cannot show a posterior.
FEWEST_VALUES = 10


@dataclass(frozen=True)
class Template:
    """A file's text, or a command's argument. `source` is what messages call it."""

    source: str
    text: str

    def places(self) -> dict[str, int]:
        """The names that it uses, each with the line of its first use."""
        return self._places

    @cached_property
    def _places(self) -> dict[str, int]:
        found: dict[str, int] = {}
        for name, _, start in self.fields():
            if name not in found:
                found[name] = self.text.count("\n", 0, start) + 1
        return found

    def fields(self) -> Iterator[tuple[str, str, int]]:
        """The name, the format, which may be empty, and the offset of each placeholder."""
        for match in PLACEHOLDER.finditer(self.text):
            if not LIST_OF_NUMBERS.fullmatch(match[1]):
                yield *_name_and_format(match[1]), match.start()

    def expanded(self, blocks: Mapping[str, Sequence[str]]) -> Template:
        """With a block's placeholder written out: a line each if it stands alone, else in a row."""

        def written_out(match: re.Match[str]) -> str:
            name, form = _name_and_format(match[1])
            if name not in blocks:
                return match[0]
            before = self.text[: match.start()].rpartition("\n")[2]
            after = self.text[match.end() :].partition("\n")[0]
            line_end = "\r\n" if "\r\n" in self.text else "\n"
            gap = " " if before.strip() or after.strip() else line_end + before
            return gap.join(f"{{{{{own}{':' * bool(form)}{form}}}}}" for own in blocks[name])

        return Template(self.source, PLACEHOLDER.sub(written_out, self.text))

    def words(self, blocks: Mapping[str, Sequence[str]]) -> list[Template]:
        """The same for an argument. A block's placeholder by itself gives an argument for each."""
        whole = self.expanded(blocks)
        if not PLACEHOLDER.fullmatch(self.text):
            return [whole]
        return [Template(self.source, word) for word in whole.text.split("\n")]

    def filled(self, point: Mapping[str, Any]) -> str:
        def value(match: re.Match[str]) -> str:
            if LIST_OF_NUMBERS.fullmatch(match[1]):
                return match[0]
            name, form = _name_and_format(match[1])
            return _printed(point[name], form) if form else spelled(point[name])

        return PLACEHOLDER.sub(value, self.text)


@dataclass(frozen=True)
class Formats:
    """The number formats in which one parameter is given to a program."""

    name: str
    formats: Collection[str]

    def seen(self, value: Any) -> Any:
        """The number that the program reads for `value`, which is the same in every format."""
        for form in [*self.formats] * 2:
            value = value if (read := float(_printed(value, form))) == value else read
        return value

    def within(self, value: float, low: float, high: float) -> float:
        """The same, but never on or past a bound, where a log or a prior may not be finite."""
        seen = self.seen(value)
        step = value - seen
        while seen != value and not low < seen < high and 0 < abs(step) < high - low:
            seen, step = self.seen(value + step), 2 * step
        return seen

    def overflow(self, value: float) -> str | None:
        """Why `value` would push the rest of its line out of place, if it would."""
        for form in self.formats:
            match, text = re.fullmatch(FORMAT, form), _printed(value, form)
            if match and match["width"] and len(text) > int(match["width"]):
                return f"{text} does not fit {self._shown(form)}. Give it a larger width, or none."
        return None

    def check(self, low: float, high: float) -> None:
        """Refuse formats that cannot spell a parameter's range, or its fixed value."""
        shown = " and ".join(map(self._shown, self.formats))
        if low == high and self.seen(low) != low:
            raise ValueError(
                f"{shown} would give the program {self.seen(low):.15g}, and {self.name} is fixed "
                f"at {low:.15g}. Give the format more digits."
            )
        if low < high and math.isfinite(high - low):
            steps = range(2 * FEWEST_VALUES + 1)
            if len({self.seen(low + (high - low) * i / steps[-1]) for i in steps}) < FEWEST_VALUES:
                raise ValueError(
                    f"{shown} has fewer than {FEWEST_VALUES} values from {low:g} to {high:g}. "
                    "Give the format more digits, or an exponent, as in .6e."
                )
        for end in filter(math.isfinite, (low, high)):
            if cause := self.overflow(end):
                raise ValueError(cause)

    def _shown(self, form: str) -> str:
        return f"{{{{{self.name}:{form}}}}}"


def spelled(number: Any) -> str:
    """The shortest text that reads back as the same number. An integer stays one."""
    if isinstance(number, Integral):
        return str(number)
    mantissa, e, power = repr(float(number)).partition("e")
    # Without a point, Fortran's formatted input shifts the digits and YAML sees a string.
    return mantissa + ".0" * ("." not in mantissa) + e + power


def _name_and_format(text: str) -> tuple[str, str]:
    match = FORMATTED.fullmatch(text)
    return (match["name"], match["format"]) if match else (text, "")


def _printed(number: Any, form: str) -> str:
    return format(round(number) if form.endswith("d") else float(number), form)
