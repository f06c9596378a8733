"""The runs on log densities behind `results/README.md`, a file a part. The same command resumes.

Example:
    python -m benchmarks.suite --jobs 2
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product

from benchmarks.awkward.problems import PROBLEMS as AWKWARD
from benchmarks.awkward.runs import AwkwardJob
from benchmarks.records import experiment_file, rival_calls
from benchmarks.run import Job, run_jobs

# Tuning used seeds up to 50, from 501 to 505, and above 1000.
SEEDS = (101, 102, 103, 104, 105)
FEW_SEEDS = SEEDS[:3]
# The evidence's error was scaled on seeds 101 to 205, so the verdict is checked on others.
VERDICT_SEEDS = (511, 512, 513, 514, 515)
ABLATION_SEEDS, HIDDEN_SEEDS = range(51, 66), range(51, 55)
# Five seeds, but for a slow problem and for one where five did not tell.
SEED_COUNTS = {"diamonds": 3, "time_series": 15}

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
# Starved snapshots, as shares of PyVBMC's calls.
STARVED = (0.3, 0.6)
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
PAPER = (("sale_paper", "quartic4", 420), ("sale_paper", "bus", 520))
# Each problem's parameters, budget and seeds. The last three were kept out of tuning.
LARGER = {
    "eight_schools": (10, 850, SEEDS),
    "bruno_whole": (13, 1000, SEEDS),
    "diamonds": (26, 1200, SEEDS),
    "spectrum12": (12, 1000, SEEDS),
    "clinics18": (18, 1200, SEEDS),
    "league24": (24, 1200, SEEDS),
}
# An early count, and the most calls that a variant may take to stop by itself.
ABLATION_CALLS = {
    "quartic4": (50, 160),
    "quartic6": (100, 260),
    "funnel4": (35, 160),
    "rosenbrock4": (70, 180),
    "rosenbrock6": (160, 300),
    "bimodal4": (70, 300),
    "time_series": (70, 200),
    "skewed_scale": (40, 120),
    "step20_2": (30, 120),
    "lynx_hare": (160, 260),
    "eight_schools": (150, 300),
    "diamonds": (700, 1000),
}
# Each part is tried on the kind of posterior that it is there for.
ABLATED = {
    "gain": ("funnel4", "skewed_scale"),
    "bend": ("time_series", "lynx_hare"),
    "curves": ("quartic6", "rosenbrock6"),
    "gap_noise": ("step20_2",),
    "climb": ("diamonds",),
    "paper_ur": ("quartic4", "bimodal4"),
    "paper_refresh": ("funnel4", "rosenbrock4"),
    "guard": ("eight_schools", "diamonds"),
}
# The search for other modes costs calls where all is well, so it is judged by the runs it saves.
HIDDEN_MODES, HIDDEN_CALLS = tuple(f"hidden_mode{dim}" for dim in (2, 3, 4, 5)), (25, 130)
# (problem, calls, seeds): half of the paper's budgets on its simulated examples.
SIMULATED = (("lotka_volterra", 460, FEW_SEEDS), ("random_field", 360, FEW_SEEDS))


def _rival() -> Iterator[Job]:
    for problem in (*COMPARED, "quartic4_noisy"):
        yield from (Job("pyvbmc", problem, seed) for seed in FEW_SEEDS)


def _comparison() -> Iterator[Job]:
    for seed, problem in product(FEW_SEEDS, COMPARED):
        if calls := rival_calls(problem):
            yield Job("sale", problem, seed, tuple(round(share * calls) for share in (*STARVED, 1)))


def _simulated() -> Iterator[Job]:
    for problem, calls, seeds in SIMULATED:
        yield from (Job("sale", problem, seed, (calls,)) for seed in seeds)


def _defaults() -> Iterator[Job]:
    for seed, problem in product(VERDICT_SEEDS, UP_TO_SIX_PARAMETERS):
        yield Job("sale_defaults", problem, seed)


def _larger() -> Iterator[Job]:
    for problem, (_, budget, seeds) in LARGER.items():
        yield from (Job("sale_within", problem, seed, (budget,)) for seed in seeds)


def _robustness() -> Iterator[Job]:
    for method, problem, calls in ROBUSTNESS:
        budgets = tuple({calls, rival_calls(problem) or calls})
        yield from (Job(method, problem, seed, budgets) for seed in FEW_SEEDS)


def _paper() -> Iterator[Job]:
    for method, problem, calls in PAPER:
        yield from (Job(method, problem, seed, (calls,)) for seed in FEW_SEEDS)


def _ablation() -> Iterator[Job]:
    for seed, name in product(HIDDEN_SEEDS, ("none", "modes")):
        yield from (Job(f"ablation_{name}", p, seed, HIDDEN_CALLS) for p in HIDDEN_MODES)
    for seed, name in product(ABLATION_SEEDS, ("none", *ABLATED)):
        for problem in ABLATED.get(name, ABLATION_CALLS):
            kind = AwkwardJob if problem in AWKWARD else Job
            if seed in ABLATION_SEEDS[: SEED_COUNTS.get(problem, 5)]:
                yield kind(f"ablation_{name}", problem, seed, ABLATION_CALLS[problem])


PARTS: dict[str, Callable[[], Iterator[Job]]] = {
    "pyvbmc": _rival,
    "paper": _paper,
    "comparison": _comparison,
    "simulated": _simulated,
    "defaults": _defaults,
    "larger": _larger,
    "robustness": _robustness,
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
