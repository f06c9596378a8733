"""What the commands share: their exit statuses, and their way of speaking."""

from __future__ import annotations

import math
import re
import shlex
import sys
from pathlib import Path

# 1 is left to a crash, which Python reports so, and 2 is argparse's status for a bad command.
CONVERGED, ERROR, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 130
CONTROL_CODES = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class Mistake(Exception):
    """Something that the user can put right, and that the message tells in full."""


def say(text: str = "") -> None:
    print(CONTROL_CODES.sub("", text), flush=True)


def warn(text: str) -> None:
    print(CONTROL_CODES.sub("", text), file=sys.stderr, flush=True)


def shown(path: Path) -> str:
    """A path as the user would type it from here."""
    here = Path.cwd()
    return shlex.quote(str(path.relative_to(here) if path.is_relative_to(here) else path))


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.{0 if seconds >= 10 else 1 - math.floor(math.log10(max(seconds, 1e-3)))}f} s"
