"""The runs on log densities behind `docs/benchmarks.md`, a file a part. The same command resumes.

Example:
    python -m benchmarks.suite --jobs 2
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

from benchmarks.methods import ABLATIONS
from benchmarks.records import experiment_file, rival_calls
from benchmarks.run import Job, run_jobs

# Tuning used seeds below 10 and above 1000.
SEEDS = (101, 102, 103, 104, 105)
FEW_SEEDS = SEEDS[:3]
# The evidence's error was scaled on seeds 101 to 205, so the verdict is checked on others.
VERDICT_SEEDS = (501, 502, 503, 504, 505)
ABLATION_SEEDS = (11, 12, 13)

TARGETS = ("quartic", "funnel", "rosenbrock", "bimodal")
# The problems of the headline geometric mean.
HEADLINE = (
    *("quartic4", "quartic6", "quartic8", "funnel4", "funnel6", "rosenbrock4", "rosenbrock6"),
    *("bimodal4", "bimodal6", "kilpisjarvi", "lynx_hare"),
)
COMPARED = (
    *HEADLINE,
    *("funnel8", "rosenbrock8", "bimodal8", "bus", "skewed_scale", "mode_on_bound", "heavy_tails"),
    *("ignored", "time_series", "narrow6", "logistic15", "pharmacokinetics", "supernovae"),
)
FIXED_BUDGETS = {
    **{f"{name}{d}": calls for d, calls in ((4, 420), (6, 520), (8, 620)) for name in TARGETS},
    "bus": 260,
    "narrow6": 250,
}
# Starved snapshots, as shares of PyVBMC's calls.
STARVED = (0.3, 0.6)
# The verdict is checked at these shares in rotation, on all but the costliest problems.
MIXED_BUDGETS = (0.3, 0.45, 0.6, 0.8)
SLOW = ("bus", "funnel8", "logistic15")
UP_TO_SIX_PARAMETERS = (
    *(f"{name}{d}" for d in (4, 6) for name in TARGETS),
    *("kilpisjarvi", "skewed_scale", "mode_on_bound", "heavy_tails", "ignored", "time_series"),
    *("narrow6", "pharmacokinetics", "supernovae"),
)
# (method, problem, calls)
ROBUSTNESS = (
    *(("sale", name, 200) for name in ("garch", "garch_raises", "cut_gaussian3", "quartic4_flaky")),
    ("sale", "quartic4_noisy", 300),
    ("sale_infer_noise", "quartic4_noisy", 300),
)
LOOPS = (
    ("loop_stock_q1", "gaussian2", 60),
    ("loop_stock_q4", "gaussian2", 60),
    ("loop_ours_q4", "funnel4", 200),
)
PAPER = (("sale_paper", "quartic4", 420), ("sale_paper", "bus", 520))
# An early budget, and one near the end of a default run.
ABLATED = {
    "quartic6": (105, 140),
    "funnel4": (75, 105),
    "rosenbrock6": (150, 185),
    "skewed_scale": (55, 75),
    "time_series": (80, 110),
    "lotka_volterra": (170, 240),
}
# Here each variant stops by itself, which shows whether it stops with a mode missed.
TWO_MODES = "bimodal4"
# (problem, calls, seeds): half of the paper's budgets on its simulated examples.
SIMULATED = (("lotka_volterra", 460, range(101, 116)), ("random_field", 360, SEEDS))


def _seeds(problem: str) -> tuple[int, ...]:
    return FEW_SEEDS if problem.endswith("8") else SEEDS


def _rival() -> Iterator[Job]:
    for problem in (*COMPARED, "quartic4_noisy"):
        yield from (Job("pyvbmc", problem, seed) for seed in FEW_SEEDS)


def _comparison() -> Iterator[Job]:
    for problem in COMPARED:
        if calls := rival_calls(problem):
            budgets = {calls, FIXED_BUDGETS.get(problem, calls)}
            budgets |= {round(share * calls) for share in STARVED}
            yield from (Job("sale", problem, seed, tuple(budgets)) for seed in _seeds(problem))


def _simulated() -> Iterator[Job]:
    for problem, calls, seeds in SIMULATED:
        yield from (Job("sale", problem, seed, (calls,)) for seed in seeds)


def _defaults() -> Iterator[Job]:
    for seed, problem in product(VERDICT_SEEDS, UP_TO_SIX_PARAMETERS):
        yield Job("sale_defaults", problem, seed)


def _verdict() -> Iterator[Job]:
    problems = [name for name in COMPARED if rival_calls(name) and name not in SLOW]
    for index, (seed, problem) in enumerate(product(VERDICT_SEEDS[:3], problems)):
        calls = round(MIXED_BUDGETS[index % len(MIXED_BUDGETS)] * (rival_calls(problem) or 0))
        yield Job("sale", problem, seed + 100, (calls,))


def _robustness() -> Iterator[Job]:
    for method, problem, calls in ROBUSTNESS:
        budgets = tuple({calls, rival_calls(problem) or calls})
        yield from (Job(method, problem, seed, budgets) for seed in SEEDS)


def _loops() -> Iterator[Job]:
    for method, problem, calls in LOOPS:
        yield from (Job(method, problem, seed, (calls,)) for seed in SEEDS)
        yield from (Job(f"{method}_nei", problem, seed, (calls,)) for seed in SEEDS[:1])


def _paper() -> Iterator[Job]:
    for method, problem, calls in PAPER:
        yield from (Job(method, problem, seed, (calls,)) for seed in FEW_SEEDS)


def _ablation() -> Iterator[Job]:
    for seed in ABLATION_SEEDS:
        for name in ABLATIONS:
            yield from (Job(f"ablation_{name}", p, seed, n) for p, n in ABLATED.items())
            yield Job(f"ablation_{name}", TWO_MODES, seed)
        yield from (
            Job(f"ablation_{name}", "narrow6", seed, (85, 115)) for name in ("none", "shear")
        )


PARTS: dict[str, Callable[[], Iterator[Job]]] = {
    "pyvbmc": _rival,
    "paper": _paper,
    "comparison": _comparison,
    "simulated": _simulated,
    "defaults": _defaults,
    "verdict": _verdict,
    "robustness": _robustness,
    "loops": _loops,
    "ablation": _ablation,
}


def main() -> int:
    """The command line. Real data come from the folder `$SALE_DATA`."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=list(PARTS), choices=list(PARTS))
    parser.add_argument("--jobs", default=1, type=int, help="processes to run at a time")
    args, failures = parser.parse_args(), 0
    for part in args.parts:
        jobs = [replace(job, out=experiment_file(part)) for job in PARTS[part]()]
        jobs = [job for job in jobs if not job.done()]
        print(f"{part}: {len(jobs)} runs to do", flush=True)
        failures += run_jobs(jobs, args.jobs)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
