"""Timing, and where the figures are kept."""

import json
import time
from collections.abc import Callable
from typing import Any, TypeVar

from benchmarks.files import RESULTS_DIR, write_atomically

SPEED_DIR = RESULTS_DIR / "speed"
T = TypeVar("T")


def cpu_time(function: Callable[..., T], *arguments: Any) -> tuple[float, T]:
    """The process's CPU seconds in one call, and what it returned."""
    start = time.process_time()
    returned = function(*arguments)
    return time.process_time() - start, returned


def record(name: str, figures: Any) -> None:
    """Print the figures, and keep them for `benchmarks.report`."""
    text = json.dumps(figures, indent=1) + "\n"
    write_atomically(SPEED_DIR / f"{name}.json", text.encode())
    print(text)
