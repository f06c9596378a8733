"""Whole runs of `Config.paper()` and of log-GP entropy, at the paper's budgets, on one seed.

Example:
    python -m benchmarks.speed.paper_times quartic4
"""

import argparse

import sale_botorch as sale
from benchmarks.methods.meter import Meter
from benchmarks.paper.presets import PRESETS
from benchmarks.paper.traces import BUDGETS, advance
from benchmarks.problems import get_problem
from benchmarks.speed.common import record

METHODS, SEED = ("sale", "entropy"), 1
# Median seconds for a whole run of each method, from the paper's runtime table.
PAPERS_SECONDS = {
    "quartic4": (138, 74),
    "quartic6": (202, 206),
    "quartic8": (314, 462),
    "random_field_log": (417, 361),
    "lotka_volterra": (951, 896),
}


def _seconds(name: str, method: str) -> float:
    problem = get_problem(name)
    meter = Meter(problem.function(SEED))
    run = sale.SALE(dict(problem.box), seed=SEED, config=PRESETS[method].config, tolerance=0)
    advance(run, meter, BUDGETS[name])
    return round(meter.cpu_seconds, 1)


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PAPERS_SECONDS), help="default: all")
    if unknown := set(names := parser.parse_args().names) - set(PAPERS_SECONDS):
        parser.error(f"Choose among {list(PAPERS_SECONDS)}, not {sorted(unknown)}.")
    for name in names:
        record("paper_times", {name: {method: _seconds(name, method) for method in METHODS}})


if __name__ == "__main__":
    main()
