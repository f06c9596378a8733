"""The tables of `benchmarks/speed.md`."""

import math
from statistics import geometric_mean

from benchmarks.markdown import table
from benchmarks.paper.traces import BUDGETS
from benchmarks.speed.common import recorded
from benchmarks.speed.paper_times import METHODS, PAPERS_SECONDS

PHASES = {"fit": "Fit", "ssmcmc": "ssMCMC", "bo": "BO", "ur": "UR", "final": "Final"}


def whole_runs() -> str:
    """Our CPU time beside PyVBMC's."""
    rows, ratios = [], []
    for name, row in recorded("whole_runs").items():
        ratios.append(row["cpu_seconds"] / row["pyvbmc_seconds"])
        # The loop's phases are timed by the wall clock, so they are scaled to its CPU time.
        final = row["final_seconds"] / row["cpu_seconds"]
        loop = [row[f"{key}_seconds"] for key in PHASES if key != "final"]
        shares = [f"{share:.0%}" for share in (*((1 - final) * t / sum(loop) for t in loop), final)]
        seconds = (f"{row[key]:.1f}" for key in ("pyvbmc_seconds", "cpu_seconds"))
        rows.append([f"`{name}`", row["calls"], *seconds, f"{ratios[-1]:.3f}", *shares])
    header = ["Problem", "Calls", "PyVBMC", "Ours", "Ratio", *PHASES.values()]
    mean = geometric_mean(ratios or [math.nan])
    return f"{table(header, rows)}\nGeometric mean of the ratio: **{mean:.3f}**.\n"


def samplers() -> str:
    """Ours against the plain way."""
    jobs = {"esa": "ESA, a query", "ssmcmc": "ssMCMC, an effective draw", "fit": "A cold MAP fit"}
    rows = [
        [job, n, f"{plain:.4g}", f"{ours:.3g}", f"{plain / ours:.1f}"]
        for key, job in jobs.items()
        for n, row in recorded("samplers").items()
        for plain, ours in [(row[f"{key}_literal_ms"], row[f"{key}_ms"])]
    ]
    return table(["Job", "n", "Baseline (ms)", "Ours (ms)", "Gain"], rows)


def scaling() -> str:
    """Growth with evaluations and with draws, each against its smaller case."""
    rows, first = [], {}
    for name, row in sorted(recorded("scaling").items(), key=lambda item: item[0].split()[::-1]):
        key, unit = ("step_ms", "ms an ask and tell") if "step_ms" in row else ("seconds", "s")
        growth = row[key] / first.setdefault(key, row[key])
        rows.append([name, f"{row[key]} {unit}", f"{growth:.1f}", row["peak_mb"]])
    return table(["Size", "Time", "Growth", "Peak memory so far (MB)"], rows)


def threads() -> str:
    """One thread against torch's default."""
    rows = [
        [n, f"{row['wall']:.2f}", f"{row['cpu']:.2f}"] for n, row in recorded("threads").items()
    ]
    return table(["torch threads", "Wall time (s)", "CPU time (s)"], rows)


def paper_times() -> str:
    """`Config.paper()` beside the paper's own times."""
    rows = []
    for name, ours in sorted(recorded("paper_times").items(), key=lambda row: BUDGETS[row[0]]):
        row = [f"`{name}`", BUDGETS[name]]
        for method, theirs in zip(METHODS, PAPERS_SECONDS[name], strict=True):
            row += [f"{ours[method]:.0f}", theirs]
        rows.append(row)
    header = ["SALE here", "In the paper", "Log-GP entropy here", "In the paper"]
    return table(["Problem", "Calls", *header], rows)


TABLES = (whole_runs, samplers, scaling, threads, paper_times)
