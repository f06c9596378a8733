"""Failed calls, grouped by cause. Messages often quote the point or a folder, so few are equal."""

import re
from collections import Counter
from collections.abc import Iterable

CAUSES_SHOWN = 5
# That of a summary.
WIDTH = 88
_NUMBER = r"(?<![\w.])[-+]?(?:0x[0-9a-f]+|(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?)"
# What may differ between two failures with one cause: a path, or a row of numbers. An exit status,
# a signal's number and an errno tell causes apart.
_VARIABLE = re.compile(
    r"((?:[a-z]:)?(?<![\w.])[\w.~-]*[/\\][\w.~-]+[/\\][^\s'\"\])]*"
    rf"|(?<!status )(?<!errno )(?<!signal )(?<!code )(?:(?<=[\[(])\s*)?{_NUMBER}"
    rf"(?:[\s,]+{_NUMBER})*(?:\s*(?=[\])]))?)",
    re.IGNORECASE,
)
# A long message is stored cut short, and so is a program's last output, from its other end. Where
# the cut falls depends on the digits, so only this many characters away from it are compared.
_COMPARED = 60
_CUT = ": ..."
# How a `Program` names the folder of a failed call.
_KEPT = re.compile(r" \[kept in .*")


def group_causes(causes: Iterable[str]) -> list[tuple[str, int]]:
    """Each cause with its count, the most common first. What varies within one reads "..."."""
    groups: dict[tuple[str, str], list[list[str]]] = {}
    for cause in causes:
        parts = _VARIABLE.split(_one_line(cause))
        head, _, tail = "#".join(parts[::2]).partition(_CUT)
        groups.setdefault((head[: 2 * _COMPARED], tail[-_COMPARED:]), []).append(parts)
    counted = [(_shared(members), len(members)) for members in groups.values()]
    return sorted(counted, key=lambda pair: -pair[1])


def failure_counts(causes: list[str]) -> list[str]:
    """An indented line for each of the most common causes, with its count."""
    groups = group_causes(causes)
    if len(groups) > CAUSES_SHOWN:
        # Messages that differ in their words too are counted by the kind of error.
        merged = Counter(dict(pair for pair in groups if pair[1] > 1))
        merged.update(cause.partition(":")[0] for cause, count in groups if count == 1)
        groups = merged.most_common(CAUSES_SHOWN)
    if others := len(causes) - sum(count for _, count in groups):
        groups.append(("other causes", others))
    lines = [f"  {count} x {cause}" for cause, count in groups]
    return [line if len(line) <= WIDTH else line[: WIDTH - 3] + "..." for line in lines]


def _one_line(cause: str) -> str:
    lines = cause.strip().splitlines() or ["unknown"]
    # The last line of a traceback is the one that names the error.
    text = lines[-1] if lines[0].startswith("Traceback") else " ".join(lines)
    return _KEPT.sub("", " ".join(text.split())).rstrip(":")


def _shared(members: list[list[str]]) -> str:
    """The first message, less the variable parts (those at odd places) that another lacks."""
    return "".join(
        "..." if i % 2 and any(other[i : i + 1] != [part] for other in members) else part
        for i, part in enumerate(members[0])
    )
