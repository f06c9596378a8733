"""The numbers that a user's regular expression finds in a text, as a table."""

from __future__ import annotations

import re

from sale_botorch.evaluation.tables import cells
from sale_botorch.evaluation.tables.cells import NUMBER
from sale_botorch.evaluation.tables.layout import Layout
from sale_botorch.evaluation.tables.text import ColumnError, TableError

FOLLOWING = re.compile(r"""[ \t"']*[=:]?\s*[(\[]?([^\s;()\[\]{}]+)""")
MORE_BEFORE = re.compile(r"(?:[-.]|\d)\Z")
MORE_AFTER = re.compile(r"\.?\d|[eEdD][-+]?\d")


def matches(lines: list[str], source: str, pattern: str) -> Layout:
    """A row for each match, and a column for each group. With no group, the number follows."""
    compiled, content = re.compile(pattern, re.MULTILINE), "\n".join(map(cells.plain_text, lines))
    body, line, counted = [], 1, 0
    for match in compiled.finditer(content):
        line, counted = line + content.count("\n", counted, match.end()), match.end()
        spans = [match.span(group + 1) for group in range(compiled.groups)]
        if not spans and (following := FOLLOWING.match(content, match.end())):
            spans = [following.span(1)]
        found = [content[start:end].strip().rstrip(",;") for start, end in spans]
        for (start, end), cell in zip(spans, found, strict=True):
            # `(\d+\.\d+)` would drop a sign or an exponent, and leave another number.
            cut = MORE_BEFORE.search(content, max(start - 2, 0), start) or MORE_AFTER.match(
                content, end
            )
            # In Fortran's columns that touch, one group begins where another ends.
            shared = any(start == e or end == s for s, e in spans)
            if cut and not shared and cells.kind(cell) == NUMBER and cell == content[start:end]:
                cause = f"pattern finds {cell}, which is only a part of a number. Use (\\S+)."
                raise ColumnError(source, line, cause)
        if not any(found):
            raise TableError(source, line, "pattern matches here, but finds no number.")
        body.append(cells.make_row(line, found))
    if not body:
        raise ColumnError(source, None, f"nothing in it matches the pattern {pattern!r}.")
    names = {index: name for name, index in compiled.groupindex.items()}
    return Layout([names.get(group + 1, "") for group in range(compiled.groups)], None, body)
