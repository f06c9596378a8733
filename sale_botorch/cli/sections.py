"""Reading a TOML file key by key, so that a mistake is told by its key."""

from __future__ import annotations

import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

from sale_botorch._spelling import did_you_mean
from sale_botorch.cli.console import Mistake
from sale_botorch.evaluation.tables.cells import NUMBER, kind
from sale_botorch.evaluation.tables.dialect import Dialect
from sale_botorch.evaluation.tables.text import BOM, decode

MAX_BYTES = 1_000_000
# What people type in place of TOML, and what to tell them.
SLIPS = {
    "[\u201c\u201d\u2018\u2019]": 'Use straight quotes, ".',
    r"(pattern|skip)\s*=[^\']*\\": "Put a regular expression between single quotes.",
    r'"[^"]*\\': "Write a path with /, or between single quotes.",
    r"(?<![\w.])\.\d|\d\.(?![\d\w])|\d[dD][+-]?\d": "Write numbers as 0.5, 1.0 or 1e-3.",
    r"\b(True|False|TRUE|FALSE|yes|no)\b": "Write true or false.",
    r"=\s*\(": "Write a list between square brackets.",
    r"=\s*\d+,\d": "Write a decimal point.",
    r"^\s*\w+\s*:": "Write key = value.",
    r"=\s*[A-Za-z]": "Put text between quotes.",
    r"^\s*[^\s=\"']*[^\x00-\x7f]": "Put a name with such letters between quotes.",
}


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and value == value


class Section:
    """One table of the file. `path` is its dotted key, and `file` what messages call the file."""

    def __init__(self, file: str, path: str, values: Mapping[str, Any]) -> None:
        self.file, self.path, self.values = file, path, values

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def mistake(self, key: str | None, text: str) -> Mistake:
        dotted = ".".join(part for part in (self.path, key) if part)
        return Mistake(f"{self.file}: {dotted}: {text}" if dotted else f"{self.file}: {text}")

    def allow(
        self, keys: Collection[str], elsewhere: Mapping[str, Collection[str]] | None = None
    ) -> None:
        """Refuse any key but `keys`. `elsewhere` has those of other sections, by their name."""
        for key in self.values:
            if key not in keys:
                homes = [f"[{name}]" for name, known in (elsewhere or {}).items() if key in known]
                hint = f" It belongs in {' or '.join(homes)}." if homes else did_you_mean(key, keys)
                raise self.mistake(key, f"unknown key.{hint} The keys here are {', '.join(keys)}.")

    def get(self, key: str, test: Callable[[Any], Any], expected: str, default: Any = None) -> Any:
        """The value of `key`, which must pass `test`, or else `default`."""
        if key not in self.values:
            return default
        if not test(value := self.values[key]):
            quoted = isinstance(value, str) and (
                kind(value) == NUMBER or value in ("true", "false")
            )
            hint = " Leave out the quotes." * quoted
            raise self.mistake(key, f"{_as_toml(value)} is not {expected}.{hint}")
        return value

    def need(self, key: str, test: Callable[[Any], Any], expected: str) -> Any:
        if key not in self.values:
            raise self.mistake(key, f"this is missing. It should be {expected}.")
        return self.get(key, test, expected)

    def section(self, key: str, expected: str = "a section") -> Section:
        """The table under `key`, which is empty if there is none."""
        values = self.get(key, lambda value: isinstance(value, dict), expected, {})
        return Section(self.file, ".".join(filter(None, (self.path, key))), values)

    def text(self, key: str) -> str | None:
        return self.get(key, is_text, "text between quotes")

    def flag(self, key: str) -> bool:
        return self.get(key, lambda value: isinstance(value, bool), "true or false", False)

    def whole(self, key: str, least: int) -> int | None:
        def test(value: Any) -> bool:
            return is_number(value) and value >= least and value % 1 == 0

        value = self.get(key, test, f"a whole number of at least {least}")
        return None if value is None else int(value)

    def seconds(self, key: str) -> float | None:
        return self.get(key, lambda v: is_number(v) and v > 0, "a positive number of seconds")

    def dialect(self, keys: Collection[str]) -> Dialect:
        """What these `keys` say about how to read a file."""
        try:
            return Dialect.checked(**{key: self.values.get(key) for key in keys})
        except ValueError as error:
            raise self.mistake(*str(error).split(": ", 1)) from None

    def sections(self, key: str) -> list[Section]:
        """The table under `key`, or each of a list that `[[key]]` makes."""
        given = self.get(key, one_or_more(lambda v: isinstance(v, dict)), "a section", [])
        if isinstance(given, dict) or len(given) == 1:
            return [Section(self.file, key, given if isinstance(given, dict) else given[0])]
        return [Section(self.file, f"{key}[{n}]", one) for n, one in enumerate(given, start=1)]


def is_text(value: Any) -> bool:
    return isinstance(value, str) and bool(value.strip()) and "\0" not in value


def is_column(value: Any) -> bool:
    return is_text(value) or (type(value) is int and value >= 1)


def one_or_more(test: Callable[[Any], bool]) -> Callable[[Any], bool]:
    return lambda value: (
        bool(value) and all(map(test, value)) if type(value) is list else test(value)
    )


def load(path: Path) -> Section:
    """The whole file."""
    if not path.is_file():
        nearby = [other.name for other in path.parent.glob("*.toml")]
        hint = did_you_mean(path.name, nearby) or " `sale init` writes an example."
        raise Mistake(f"{path} is {'a folder, not a' if path.is_dir() else 'not a'} file.{hint}")
    if path.stat().st_size > MAX_BYTES:
        raise Mistake(f"{path} is over {MAX_BYTES // 10**6} MB, so it is no problem file.")
    text = decode(path.read_bytes())[0].lstrip(BOM).rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    try:
        return Section(str(path), "", tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        failure = error
    try:
        # Text that was copied from a web page has spaces that only look plain.
        return Section(str(path), "", tomllib.loads(text.replace("\xa0", " ")))
    except tomllib.TOMLDecodeError:
        raise Mistake(_syntax_error(path, text, str(failure))) from None


def _syntax_error(path: Path, text: str, message: str) -> str:
    if not (where := re.search(r" \(at line (\d+), column \d+\)", message)):
        return f"{path}: this is not TOML: {message}."
    line = text.split("\n")[int(where[1]) - 1]
    code = line.partition("#")[0]
    hint = next((f" {hint}" for slip, hint in SLIPS.items() if re.search(slip, code)), "")
    if "overwrite" in message or "twice" in message:
        hint = " Give each key and each section once."
        if name := re.search(r"\[(likelihood|predict)\]", code):
            hint = f" For several, begin each with [[{name[1]}]]."
    cause = message[: where.start()]
    return f"{path}, line {where[1]}: this is not TOML: {cause}.{hint}\n    {line.strip()[:200]}"


def _as_toml(value: Any) -> str:
    text = str(value).lower() if isinstance(value, bool) else repr(value)
    return text if len(text) <= 80 else text[:77] + "..."
