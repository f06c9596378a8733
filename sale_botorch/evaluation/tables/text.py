"""From a file to its text, whichever system saved it."""

from __future__ import annotations

import codecs
from pathlib import Path

# A table of this size takes some seconds and a gigabyte to read, at every call.
MAX_BYTES, MAX_ROWS = 50_000_000, 1_000_000
# The mark of UTF-32 LE begins with that of UTF-16 LE, so it comes first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
BOM = "\ufeff"


class TableError(ValueError):
    """A file that cannot be read, or can be read in two ways."""

    def __init__(self, source: str, line: int | None, cause: str) -> None:
        super().__init__(source, line, cause)
        self.source, self.line, self.cause = source, line, cause

    def __str__(self) -> str:
        return f"{self.source}{'' if self.line is None else f', line {self.line}'}: {self.cause}"


class ColumnError(TableError):
    """A table that lacks the column that was asked for."""


def read_bytes(path: Path, source: str) -> bytes:
    """The content of `path`, which messages call `source`."""
    if (size := path.stat().st_size) > MAX_BYTES:
        raise too_large(source, f"{size / 1e6:,.0f} MB")
    return path.read_bytes()


def too_large(source: str, size: str) -> TableError:
    return TableError(
        source,
        None,
        f"it holds {size}, and the limit is {MAX_BYTES // 10**6} MB and {MAX_ROWS:,} rows. "
        "Keep only the rows and columns that are compared.",
    )


def decode(content: bytes) -> tuple[str, str]:
    """The text, with its byte-order mark if any, and an encoding that gives `content` back."""
    likely = [encoding for mark, encoding in MARKS if content.startswith(mark)][:1]
    head = content[:2000]
    for zeros, others, order in ((head[1::2], head[::2], "le"), (head[::2], head[1::2], "be")):
        # Without a mark, UTF-16 shows in the zero that goes with each ASCII character.
        if zeros.count(0) > len(zeros) / 2 and others.count(0) < len(others) / 10:
            likely.append(f"utf-16-{order}")
    for encoding in (*likely, "utf-8", "cp1252"):
        try:
            return content.decode(encoding), encoding
        except UnicodeDecodeError:
            continue
    return content.decode("latin-1"), "latin-1"


def lines_of(content: bytes, source: str) -> list[str]:
    """The lines, numbered as an editor does. The last is empty if the text ends with a line end."""
    # Ctrl-Z ends a file from DOS.
    text = decode(content)[0].replace(BOM, "").rstrip("\x1a")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if (count := text.count("\n")) > MAX_ROWS + 1000:
        raise too_large(source, f"{count:,} lines")
    if "\0" in text:
        raise TableError(
            source,
            text.count("\n", 0, text.index("\0")) + 1,
            "it holds bytes that are not text. Save it as CSV, plain text or .xlsx.",
        )
    return text.split("\n")
