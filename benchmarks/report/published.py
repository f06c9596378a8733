"""The tables on other people's models."""

from statistics import median

from benchmarks.markdown import table
from benchmarks.metrics import WRONG_TV
from benchmarks.published.agreement import agreement
from benchmarks.published.runs import run_store
from benchmarks.published.search import search_calls
from benchmarks.records import middle
from benchmarks.store import Record

NO_RUNS = "No runs are recorded.\n"
# A run that raised counts as wholly wrong.
RAISED = {"converged": False, "tv": 1.0, "ks": 1.0}


def _groups() -> dict[tuple[str, str], list[Record]]:
    """The runs of each problem and settings."""
    groups: dict[tuple[str, str], list[Record]] = {}
    for run in run_store().select():
        key = run["problem"], run["settings"]
        groups.setdefault(key, []).append(run | RAISED if "error" in run else run)
    return dict(sorted(groups.items()))


def _calls(runs: list[Record]) -> int | None:
    calls = [run["calls"] for run in runs if "calls" in run]
    return round(median(calls)) if calls else None


def _verdicts(runs: list[Record]) -> tuple[str, int | None]:
    """How many converged, and how many of those are wrong, if there is a reference."""
    converged = [run for run in runs if run["converged"]]
    wrong = sum(max(run.get("tv", 0), run.get("ks", 0)) > WRONG_TV for run in converged)
    scored = any("marginal_tv" in run for run in runs)
    return f"{len(converged)} of {len(runs)}", wrong if scored else None


def published_summary() -> str:
    """The runs that change nothing but the budget."""
    rows = [
        [f"`{problem}`", _calls(runs), middle(runs), *_verdicts(runs)]
        for (problem, settings), runs in _groups().items()
        if all(word.startswith(("defaults", "budget")) for word in settings.split())
    ]
    return table(["Problem", "Calls", "TV", "Converged", "Wrongly"], rows) if rows else NO_RUNS


def published() -> str:
    """Every group of runs, with the checks that held some back."""
    rows = []
    for (problem, settings), runs in _groups().items():
        worst = max((run["ks"] for run in runs if "ks" in run), default=None)
        scores = [middle(runs, key) for key in ("tv", "ks")]
        scores += [worst, *(middle(runs, key) for key in ("mean_error", "period_tv"))]
        failed = [name for run in runs for name in run.get("failed", ())]
        checks = ", ".join(f"{name} ({failed.count(name)})" for name in sorted(set(failed)))
        figures = _calls(runs), *_verdicts(runs), *scores, middle(runs, "cpu_per_call")
        rows.append([f"`{problem}`", settings, *figures, checks or None])
    header = ["Problem", "Settings", "Calls", "Converged", "Wrongly", "TV", "KS", "Worst KS"]
    header += ["Mean error", "Period's TV", "CPU seconds a call", "Failed checks"]
    return table(header, rows) if rows else NO_RUNS


TABLES = (published_summary, published, search_calls, agreement)
