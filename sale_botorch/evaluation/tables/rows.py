"""From lines of text to rows of cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator

from sale_botorch.evaluation.tables import cells
from sale_botorch.evaluation.tables.cells import NUMBER, Row, make_row

SPACES = " "
# In the order of preference, when two explain a file equally well.
DELIMITERS = ("\t", ";", "|", ",", SPACES)
# The delimiter is chosen on this many lines from each end.
SAMPLE = 200
# A quoted cell may run over this many lines. Past that, the quote is taken for a stray one.
QUOTED_LINES = 20

COMMENT = re.compile(r'\s*"?(?:#(?![A-Z/0]+[!?]|N/A\b)|%|!|//)[#%!/]*')
QUOTED_ID = re.compile(r'\s*"#[\w -]*"[\s,;|]+"?[-+.]?\d')
TRAILING_COMMENT = re.compile(r'(?<=[\d.])\s+(?:#(?![A-Z/0]+[!?]|N/A\b)|!|//|% +[A-Za-z])[^"]*$')
RULE = re.compile(r"[\s|+:,;]*[-=_~]{3}[-=_~\s|+:,;]*")
DECLARED = re.compile(r'"?sep=(.)"?[,;\s]*', re.IGNORECASE)
WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
# Fortran's columns touch when a negative number fills its field.
TOUCHING = re.compile(r"(\.\d+(?:[eEdD][+-]\d+)?)(?=-\d*\.\d)")
# A list, or a row of a matrix as NumPy prints it.
PRINTED_LIST = re.compile(r"\s*\[{1,2}( *[-+]?(?:\d|nan|inf)[^][]*)\]{1,2},?\s*")
PRINTED_TUPLE = re.compile(r"\s*\(( *[-+]?\d[^()]*[, ][^()]*)\)\s*")
LIMIT_APART = re.compile(r"(?<!\S)([<>]=?|[\u2264\u2265]) (?=[-+]?\.?\d)")
DELIMITED = re.compile(r"\d[,;]|[,;]\d|^[,;|]|[,;|]$")
NAMES_AND_COMMAS = re.compile(r"[^\W\d][^\s,]*(?:,[^\W\d][^\s,]*)+")
WHOLE_OR_DECIMAL = re.compile(r"[+-]?\d+(?:,\d+(?:[eEdD][+-]?\d+)?)?")


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, without their quotes and surrounding spaces."""
    if listed := PRINTED_LIST.fullmatch(line):
        line = listed[1]
    if delimiter == SPACES:
        line = LIMIT_APART.sub(r"\1", TOUCHING.sub(r"\1 ", line))
        if '"' not in line and "'" not in line:
            return line.split()
        parts = [quoted or bare for quoted, bare in WORD.findall(line)]
    elif '"' not in line:
        parts = line.split(delimiter)
    else:
        try:
            parts = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            parts = [line]
    parts = [part.strip() for part in parts]
    return [p[1:-1] if len(p) > 1 and p[0] == p[-1] == "'" else p for p in parts]


def without_parentheses(lines: list[str]) -> list[str]:
    """The lines of a table that was printed as tuples. One among other rows may be anything."""
    tuples = {
        i: m[1]
        for i, line in enumerate(lines)
        if ")" in line and (m := PRINTED_TUPLE.fullmatch(line))
    }
    if len(tuples) < 2 or len(tuples) <= sum(bool(re.match(r"\s*[-+.]?\d", s)) for s in lines):
        return lines
    return [tuples.get(i, line) for i, line in enumerate(lines)]


def choose_delimiter(lines: list[str]) -> str:
    """The delimiter that puts the most digits into cells that are numbers."""
    if declared := DECLARED.fullmatch(lines[0]):
        return declared[1]
    filled = [line for line in lines if line.strip() and not COMMENT.match(line)]
    if not any(re.search(r"\d", line) for line in filled[1:]):
        filled += [line for line in lines if re.match(r"#\d", line)]
    sample = filled if len(filled) <= 2 * SAMPLE else filled[:SAMPLE] + filled[-SAMPLE:]
    sample = [TRAILING_COMMENT.sub("", cells.plain_text(line)) for line in sample]
    scores = {candidate: _digits_explained(sample, candidate) for candidate in DELIMITERS}
    delimiter = max(DELIMITERS, key=scores.__getitem__)
    if delimiter == SPACES and scores[","] and any(map(NAMES_AND_COMMAS.fullmatch, sample)):
        # The header shows that `site 2,5` is a label and a number.
        return ","
    return SPACES if delimiter == "\t" and _tabs_only_align(sample) else delimiter


def read_rows(lines: list[str], delimiter: str) -> list[Row]:
    """A row for each line that holds anything."""
    rows, cut = [], None if delimiter == SPACES else delimiter
    gap = r"[ \t]+" if cut is None else re.escape(cut)
    # Nearly every line of a long table is plain numbers, and needs none of the other tests.
    plain = re.compile(rf"(?>{cells.PLAIN.pattern})(?:{gap}(?>{cells.PLAIN.pattern}))*+", re.ASCII)
    for number, line in _join_quoted(lines, delimiter):
        if plain.fullmatch(bare := line.strip(" ")):
            parts = bare.split(cut)
            rows.append(Row(number, parts, NUMBER * len(parts), line))
            continue
        line = cells.plain_text(line)
        if COMMENT.match(line) and not QUOTED_ID.match(line):
            rows.append(Row(number, split(line, delimiter), "", line))
        elif not RULE.fullmatch(line):
            text = TRAILING_COMMENT.sub("", line)
            if (row := make_row(number, split(text, delimiter), text)).kinds:
                rows.append(row if text == line else row._replace(uncut=line))
            elif text.strip() == '""':
                # So pandas writes a missing value in a table of one column.
                rows.append(Row(number, [""], cells.MISSING, text))
    return rows


def may_be_one_column(body: list[Row]) -> bool:
    """Whether rows that were cut at commas may each be one number, as `1,5` may."""
    numbers = (row.text.strip() for row in body if NUMBER in row.kinds)
    return all(cells.value(text, ",") is not None or _thousands(text) for text in numbers)


def shows_decimal_commas(body: list[Row]) -> bool:
    """Whether a row such as `0,05` or `-0,5` shows that nobody meant two numbers."""
    texts = [row.text.strip() for row in body]
    return all(map(WHOLE_OR_DECIMAL.fullmatch, texts)) and any(
        re.search(r",0\d|^-0,", text) for text in texts
    )


def header_spellings(row: Row, delimiter: str) -> Iterator[list[str]]:
    """The ways to cut a line into names, the plainest first."""
    texts = [row.text]
    if not row.kinds and (marker := COMMENT.match(row.text)):
        # The marker is usually not a name, but "#" and "% yield" can be.
        texts.insert(0, '"' * marker[0].count('"') + row.text[marker.end() :].lstrip(" "))
    if not row.text:
        yield row.cells
        return
    for text in texts:
        yield split(text, delimiter)
    if delimiter == SPACES or not row.kinds:
        text = texts[0].strip()
        yield re.split(r"\s{2,}|\t", text)
        yield re.split(r"\s+(?![\s(\[])", text)
        yield split(text, ",")
        yield split(text, ";")


def _thousands(text: str) -> bool:
    return cells.value(text, ".") is not None


def _digits_explained(lines: list[str], delimiter: str) -> int:
    total = uncut = 0
    for line in lines:
        parts = split(line, delimiter)
        numbers = [part for part in parts if cells.kind(part) == NUMBER]
        if delimiter == SPACES and any(DELIMITED.search(p) for p in parts if p not in numbers):
            continue
        if delimiter == SPACES and "\t" in line:
            # Between tabs, "sample 2" is a label.
            fields = (split(field, SPACES) for field in line.split("\t"))
            numbers = [w for f in fields if all(cells.kind(w) == NUMBER for w in f) for w in f]
        if delimiter == ",":
            # In `1,5 200,5` the space parts two numbers, and does not group thousands.
            numbers = [part for part in numbers if " " not in part]
        digits = sum(max(1, sum(map(str.isdigit, part))) for part in numbers)
        total += digits
        uncut += digits * (len(parts) == 1)
    # A delimiter that parts no number from anything is not one.
    return total if delimiter == SPACES or total > uncut else 0


def _tabs_only_align(lines: list[str]) -> bool:
    """Whether runs of tabs stand between columns, and not around empty cells."""
    rows = [make_row(0, split(line, "\t")) for line in lines if "\t" in line]
    filled = {sum(map(bool, row.cells)) for row in rows if NUMBER in row.kinds}
    full = [row for row in rows if sum(map(bool, row.cells)) in filled]
    return (
        len(filled) == 1
        and len({len(row.kinds) for row in full}) > 1
        and len({len(row.cells) for row in full}) > 1
        and max(sum(map(bool, row.cells)) for row in rows) in filled
    )


def _join_quoted(lines: list[str], delimiter: str) -> Iterator[tuple[int, str]]:
    """Numbered lines, joined where a quoted cell holds a line break."""
    opening = re.compile(rf'(?:^|{re.escape(delimiter)}) *"(?:[^"]|"")*$')
    closing = re.compile(rf'(?:[^"]|"")*" *(?:$|{re.escape(delimiter)})')
    index = 0
    while index < len(lines):
        start, line = index, lines[index]
        index += 1
        if line.count('"') % 2 and opening.search(line):
            for end in range(index, min(index + QUOTED_LINES, len(lines))):
                joined = " ".join(lines[start : end + 1])
                if joined.count('"') % 2 == 0:
                    if closing.match(" ".join(lines[index : end + 1])):
                        line, index = joined, end + 1
                    break
        yield start + 1, line
