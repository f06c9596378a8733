"""Reading the result files."""

import json
from statistics import median

from benchmarks.files import RESULTS_DIR
from benchmarks.methods import Snapshot

# A run that raised counts as wholly wrong.
FAILED: Snapshot = {"tv": 1.0, "paper_tv": 1.0, "converged": False, "failed": True}


def runs(method: str, problem: str) -> list[list[Snapshot]]:
    """Each seed's snapshots, in the order of the seeds."""
    paths = sorted((RESULTS_DIR / method).glob(f"{problem}-*.json"))
    records = [json.loads(path.read_bytes()) for path in paths]
    return [
        record["snapshots"] or [FAILED | {"calls": n} for n in record["requested_calls"] or [None]]
        for record in records
    ]


def at(method: str, problem: str, calls: int | None = None) -> list[Snapshot]:
    """Each seed's snapshot at this budget, or its last one."""
    if calls is None:
        return [run[-1] for run in runs(method, problem)]
    return [s for run in runs(method, problem) for s in run if s["calls"] == calls]


def middle(snapshots: list[Snapshot], key: str = "tv") -> float:
    """The median of a figure over the snapshots that have it, or NaN."""
    values = [s[key] for s in snapshots if s.get(key) is not None]
    return median(values) if values else float("nan")


def rival_calls(problem: str) -> int | None:
    """The median number of calls that PyVBMC took, if it has run."""
    calls = middle(at("pyvbmc", problem), "calls")
    return round(calls) if calls > 0 else None
