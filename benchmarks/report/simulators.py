"""The tables on simulators."""

import math
from dataclasses import dataclass
from statistics import geometric_mean, median_high

from benchmarks.markdown import share, table
from benchmarks.methods import Snapshot
from benchmarks.metrics import GOOD_TV, WRONG_TV
from benchmarks.problems.simulators import SIMULATOR_NAMES
from benchmarks.records import FAILED, middle, run_store, runs
from benchmarks.simulators.parts import PARTS, RIVAL_RUNS, part_file

FORMS = {"batched": "`Batched`", "built_in": "built-in"}
# Its outputs hold nothing that its log density does not, so it can gain nothing.
CONTROL = "rough_quartic"
LOST_TV, MOST_MEAN_ERROR = 0.5, 0.2


def simulator_runs(part: str, problem: str) -> list[list[Snapshot]]:
    """Each seed's snapshots. A run that raised has one, with no calls and a TV of 1."""
    if part == "pyvbmc" and problem in RIVAL_RUNS:
        return runs("pyvbmc", "pyvbmc", RIVAL_RUNS[problem])
    records = run_store(part_file(part)).select(problem=problem)
    return [record["snapshots"] or [FAILED | {"calls": None}] for record in records]


def end_of(run: list[Snapshot]) -> Snapshot:
    """Where a run stopped by itself, or else where it was cut off."""
    return next((s for s in run if s.get("stopped")), run[-1])


def _count(snapshots: list[Snapshot], key: str = "calls") -> int | None:
    return None if math.isnan(value := middle(snapshots, key)) else round(value)


@dataclass(frozen=True)
class Reach:
    """The median calls that some runs took to a good TV. If not `reached`, a lower bound."""

    calls: int | None
    reached: bool

    @classmethod
    def of(cls, found: list[list[Snapshot]]) -> "Reach":
        """A run that never got there ranks last, and of two middle runs the worse counts."""
        firsts = [next((s["calls"] for s in run if s["tv"] <= GOOD_TV), math.inf) for run in found]
        if found and (calls := median_high(firsts)) < math.inf:
            return cls(calls, True)
        ends = [
            run[-1]["calls"] for run, first in zip(found, firsts, strict=True) if first == math.inf
        ]
        return cls(min(filter(None, ends), default=None), False)


def _reach_cell(part: str, problem: str) -> str | None:
    if not (found := simulator_runs(part, problem)):
        return None
    reach, ends = Reach.of(found), [run[-1] for run in found]
    if reach.reached:
        text = str(reach.calls)
    elif reach.calls is None:
        text = "raised"
    elif part in ("batched", "scalar"):
        text = f"> {reach.calls}: TV {middle(ends):.2f}"
    else:
        text = f"ends at {_count(ends)}: TV {middle(ends):.2f}"
    return f"{text} ({len(found)})"


def simulator_calls() -> str:
    """The calls to a good TV, by method."""
    rows, ratios, unknown = [], {}, []
    for name in SIMULATOR_NAMES:
        ours, scalar = (Reach.of(simulator_runs(part, name)) for part in ("batched", "scalar"))
        ratio = None
        if ours.calls and scalar.calls and (ours.reached or scalar.reached):
            ratios[name] = ours.calls / scalar.calls
            sign = "> " if not ours.reached else "" if scalar.reached else "< "
            ratio = f"{sign}{ratios[name]:.2f}"
        else:
            unknown.append(f"`{name}`")
        parts = ("batched", "scalar", "pyvbmc", "least_squares")
        rows.append([f"`{name}`", *(_reach_cell(part, name) for part in parts), ratio])
    header = ["Problem", "Outputs", "Scalar", "PyVBMC", "Least squares", "Outputs / scalar"]
    if not (others := [ratio for name, ratio in ratios.items() if name != CONTROL]):
        return table(header, rows)
    return (
        f"{table(header, rows)}\nGeometric mean of the ratio, with each bound taken as its value: "
        f"**{geometric_mean(ratios.values()):.2f}** over {len(ratios)} problems, and "
        f"{geometric_mean(others):.2f} without `{CONTROL}`. "
        f"No ratio is known for: {', '.join(unknown) or 'none'}.\n"
    )


def simulator_defaults() -> str:
    """Runs left to stop by themselves."""
    rows = []
    for name in SIMULATOR_NAMES:
        for part, label in FORMS.items():
            if ends := [end_of(run) for run in simulator_runs(part, name)]:
                figures = middle(ends), max(s["tv"] for s in ends), middle(ends, "tv_estimate")
                converged = sum(s["converged"] and s["stopped"] for s in ends)
                costs = f"{converged} of {len(ends)}", _count(ends, "cpu_seconds")
                rows.append([f"`{name}`", label, _count(ends), *figures, *costs])
    header = ["Calls", "TV", "Worst", "`tv_estimate`", "Converged", "CPU seconds"]
    return table(["Problem", "Likelihood", *header], rows)


def simulator_verdict() -> str:
    """Whether the error estimates can be believed, along the runs and where they end."""
    found = [
        run for part in FORMS for name in SIMULATOR_NAMES for run in simulator_runs(part, name)
    ]
    samples = [end_of(run) for run in found], [s for run in found for s in run]

    def honest(snapshots: list[Snapshot], highest: float) -> list[bool]:
        rough = [s for s in snapshots if GOOD_TV < s["tv"] <= highest]
        return [0.5 <= (s.get("tv_estimate") or 0) / s["tv"] <= 2 for s in rough]

    checks = {
        f"Say `converged` with TV over {WRONG_TV}": lambda snapshots: [
            s["tv"] > WRONG_TV for s in snapshots if s["converged"]
        ],
        f"`tv_estimate` within a factor of two, for TV over {GOOD_TV}": lambda s: honest(s, 1),
        f"The same, for TV from {GOOD_TV} to {LOST_TV}": lambda s: honest(s, LOST_TV),
        "Raised": lambda snapshots: ["failed" in s for s in snapshots],
    }
    rows = [[text, *(share(check(s)) for s in samples)] for text, check in checks.items()]
    header = [f"The ends of {len(found)} runs", f"All {len(samples[1])} results along them"]
    return table(["Check", *header], rows)


def simulator_switches() -> str:
    """Outputs that are not smooth."""
    rows = []
    for name in PARTS["switches"].problems:
        ends = [run[-1] for run in simulator_runs("switches", name)]
        misled = sum(s["converged"] and s["tv"] > WRONG_TV for s in ends)
        converged = f"{sum(s['converged'] for s in ends)} of {len(ends)}"
        rows.append([f"`{name}`", _count(ends), middle(ends), converged, misled])
    return table(["Outputs", "Calls", "TV", "Converged", f"With TV over {WRONG_TV}"], rows)


def simulator_shift() -> str:
    """Stored calls under shifted data."""
    rows = []
    for name in PARTS["shift"].problems:
        if ends := [run[-1] for run in simulator_runs("shift", name)]:
            errors = [s.get("mean_error", math.inf) for s in ends]
            close = share([error <= MOST_MEAN_ERROR for error in errors])
            warned = share([not s.get("far_converged", True) for s in ends])
            figures = middle(ends, "true_shift"), median_high(errors), close, warned
            before = share([s["converged"] for s in ends])
            rows.append([f"`{name}`", _count(ends), before, *figures])
    header = ["Converged", "The mean moves (sd)", "Its error (sd)", f"Within {MOST_MEAN_ERROR} sd"]
    return table(["Problem", "Calls", *header, "Not `converged` after 30 sd"], rows)


def simulator_costs() -> str:
    """Our CPU time beside CAMB's, and its growth with the outputs."""
    camb = []
    for part, label in FORMS.items():
        if ends := [
            s for run in simulator_runs(part, "planck") for s in run if "simulator_seconds" in s
        ]:
            ratios = [{"ratio": s["cpu_seconds"] / s["simulator_seconds"]} for s in ends]
            seconds = (_count(ends, key) for key in ("cpu_seconds", "simulator_seconds"))
            camb.append([label, _count(ends), *seconds, middle(ratios, "ratio"), len(ends)])
    sizes = []
    for size in PARTS["scaling"].problems:
        ends = [run[-1] for run in simulator_runs("scaling", size)]
        keys = ("calls", "cpu_seconds", "start_mb", "peak_mb")
        sizes.append([f"{int(size):,}", *(_count(ends, key) for key in keys), len(ends)])
    return (
        table(["`planck`", "Calls", "Our CPU seconds", "CAMB's", "Ratio", "Seeds"], camb)
        + "\n"
        + table(["Outputs", "Calls", "CPU seconds", "MB at the start", "Peak MB", "Seeds"], sizes)
    )


def simulator_sigkill() -> str:
    """Runs that were killed and resumed."""
    keys = ("calls", "kills", "lost", "repeated_after_recording", "same_points")
    rows = [
        [f"`{name}`", *map(run[-1].get, keys)]
        for name in PARTS["sigkill"].problems
        for run in simulator_runs("sigkill", name)
    ]
    return table(["Problem", "Calls", "Kills", "Lost", "Repeated", "Same points"], rows)


TABLES = (
    *(simulator_calls, simulator_defaults, simulator_verdict),
    *(simulator_switches, simulator_shift, simulator_costs, simulator_sigkill),
)
