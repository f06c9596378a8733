"""Tables, and the places in the docs where they go."""

import math
import re
from collections.abc import Iterable, Sequence

_SLOT = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table. Floats get three decimals, and what is missing a dash."""
    lines = [header, ["---"] * len(header), *([_cell(value) for value in row] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _cell(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.3f}" if isinstance(value, float) else str(value)


def share(outcomes: Sequence[bool]) -> str:
    """How many hold, of how many."""
    if not outcomes:
        return "-"
    return f"{sum(outcomes)} of {len(outcomes)} ({sum(outcomes) / len(outcomes):.0%})"


def fill(text: str, tables: dict[str, str]) -> str:
    """Put each table between its `<!-- table: name -->` and `<!-- end -->` lines."""
    return _SLOT.sub(lambda slot: f"{slot[1]}{tables[slot[2]]}{slot[3]}", text)
