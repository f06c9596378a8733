"""Timing, and where the figures are kept."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

from benchmarks.files import RESULTS_DIR
from benchmarks.store import Record, Store

SPEED_DIR = RESULTS_DIR / "speed"
T = TypeVar("T")


def cpu_time(function: Callable[..., T], *arguments: Any) -> tuple[float, T]:
    """The process's CPU seconds in one call, and what it returned."""
    start = time.process_time()
    returned = function(*arguments)
    return time.process_time() - start, returned


def _store(experiment: str) -> Store:
    return Store(SPEED_DIR / f"{experiment}.jsonl", ("case",), decimals=8)


def record(experiment: str, figures: dict[Any, Record]) -> None:
    """Print each case's figures, and keep them for `benchmarks.report`."""
    for case, row in figures.items():
        print(_store(experiment).add({"case": str(case)} | row), flush=True)


def recorded(experiment: str) -> dict[str, Record]:
    """The latest figures of each case."""
    return {row["case"]: row for row in _store(experiment).select()}
