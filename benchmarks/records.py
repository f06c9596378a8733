"""The runs of an experiment on a log density, and their medians."""

from pathlib import Path
from statistics import median

from benchmarks.files import RESULTS_DIR
from benchmarks.methods import Snapshot
from benchmarks.store import Store

HOSTS = Store(RESULTS_DIR / "hosts.jsonl", key=("part", "problem", "method", "seed"))
# A run that raised counts as wholly wrong.
FAILED: Snapshot = {"tv": 1.0, "paper_tv": 1.0, "converged": False, "failed": True}


def run_store(path: Path) -> Store:
    """A file with a record for each method, problem and seed."""
    return Store(path, ("method", "problem", "seed"))


def experiment_file(experiment: str) -> Path:
    """Where the results that the docs show are kept."""
    return RESULTS_DIR / f"{experiment}.jsonl"


def runs(experiment: str, method: str, problem: str) -> list[list[Snapshot]]:
    """Each seed's snapshots, in the order of the seeds."""
    records = run_store(experiment_file(experiment)).select(method=method, problem=problem)
    return [
        record["snapshots"] or [FAILED | {"calls": n} for n in record["requested_calls"] or [None]]
        for record in sorted(records, key=lambda record: record["seed"])
    ]


def at(experiment: str, method: str, problem: str, calls: int | None = None) -> list[Snapshot]:
    """Each seed's snapshot at this budget, or its last one."""
    found = runs(experiment, method, problem)
    if calls is None:
        return [run[-1] for run in found]
    return [s for run in found for s in run if s["calls"] == calls]


def middle(snapshots: list[Snapshot], key: str = "tv") -> float:
    """The median of a figure over the snapshots that have it, or NaN."""
    values = [s[key] for s in snapshots if s.get(key) is not None]
    return median(values) if values else float("nan")


def rival(problem: str) -> list[Snapshot]:
    """Where each of PyVBMC's runs ended."""
    return at("pyvbmc", "pyvbmc", problem)


def rival_calls(problem: str) -> int | None:
    """The median number of calls that PyVBMC took, if it has run."""
    calls = middle(rival(problem), "calls")
    return round(calls) if calls > 0 else None


def hint_counts(snapshots: list[Snapshot]) -> str | None:
    """Each hint that the summaries gave, with how many gave it."""
    hints = [hint for s in snapshots for hint in s.get("hints", "").split()]
    return ", ".join(f"{hint} ({hints.count(hint)})" for hint in sorted(set(hints))) or None
