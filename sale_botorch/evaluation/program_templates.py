"""Text with `{{name}}` where a parameter's value goes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

# The innermost pair, so that `{{{R}}}` puts a value between SPICE's own braces.
PLACEHOLDER = re.compile(r"\{\{[ \t]*([^{}\r\n]*?)[ \t]*\}\}")
# C and Mathematica write nested lists of numbers with the same braces.
LIST_OF_NUMBERS = re.compile(r"(?:[-+.,\s]*\d[\d.]*(?:[eE][-+]?\d+)?(?![\d.]))*[.,\s]*")


@dataclass(frozen=True)
class Template:
    """A file's text, or a command's argument. `source` is what messages call it."""

    source: str
    text: str

    def places(self) -> dict[str, int]:
        """The names that it uses, each with the line of its first use."""
        found: dict[str, int] = {}
        for match in PLACEHOLDER.finditer(self.text):
            if match[1] not in found and not LIST_OF_NUMBERS.fullmatch(match[1]):
                found[match[1]] = self.text.count("\n", 0, match.start()) + 1
        return found

    def filled(self, point: Mapping[str, Any]) -> str:
        def value(match: re.Match[str]) -> str:
            return match[0] if LIST_OF_NUMBERS.fullmatch(match[1]) else spelled(point[match[1]])

        return PLACEHOLDER.sub(value, self.text)


def spelled(number: Any) -> str:
    """The shortest text that reads back as the same number. An integer stays one."""
    if isinstance(number, Integral):
        return str(number)
    mantissa, e, power = repr(float(number)).partition("e")
    # Without a point, Fortran's formatted input shifts the digits and YAML sees a string.
    return mantissa + ".0" * ("." not in mantissa) + e + power
