"""python -m benchmarks.fields [part ...]: make the runs that are missing, and write the tables."""

import argparse
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.fields.outputs import many_outputs
from benchmarks.fields.problems import PROBLEMS
from benchmarks.fields.runs import ours, smoother
from benchmarks.markdown import fill, share, table
from benchmarks.store import Record, Store

HERE = Path(__file__).parent
STORE = Store(HERE / "results.jsonl", key=("problem", "method", "seed", "calls"))
# The method was tuned on seed 100.
SEEDS = {"darcy100": 5, "darcy300": 5, "tomography144": 3, "rough100": 2, "darcy1000": 1}
# Budgets that are too small, to test the error estimate. Each seed takes the next.
STARVED = (100, 150, 200)
OUTPUTS = 100_000


def jobs(part: str) -> Iterator[tuple[tuple[Any, ...], Callable[[], Record]]]:
    if part == "outputs":
        for name in ("known sd", "inferred sd"):
            yield (part, name, 1, OUTPUTS), partial(many_outputs, OUTPUTS, 1, name != "known sd")
        return
    calls = PROBLEMS[part][1]
    for seed in range(1, SEEDS[part] + 1):
        yield (part, "ours", seed, calls), partial(ours, part, seed, calls)
        yield (part, "es-mda", seed, calls), partial(smoother, part, seed, calls)
        if part != "darcy1000":
            few = STARVED[seed % len(STARVED)]
            yield (part, "starved", seed, few), partial(ours, part, seed, few)


def middle(records: list[Record], key: str) -> float:
    return median(record[key] for record in records)


def tables() -> dict[str, str]:
    accuracy, cost = [], []
    for name, (_, calls) in PROBLEMS.items():
        runs, rivals = (STORE.select(problem=name, method=m) for m in ("ours", "es-mda"))
        if not (runs and rivals):
            continue
        errors = [middle(runs, key) for key in ("cells", "cells_log_sd", "predicted", "outputs")]
        theirs = [middle(rivals, key) for key in ("cells", "cells_log_sd", "outputs")]
        worst, ratio = max(run["cells"] for run in runs), f"{errors[0] / theirs[0]:.2f}"
        accuracy.append([name, len(runs), calls, errors[0], worst, *errors[1:], *theirs, ratio])
        each = median(run["seconds"] / run["used"] for run in runs)
        ended = share([not run["failed"] for run in runs])
        memory = round(max(run["megabytes"] for run in runs))
        cost.append([name, round(middle(runs, "used")), ended, each, memory, middle(runs, "floor")])
    honesty = []
    for method in ("ours", "starved"):
        runs = STORE.select(method=method)
        near = [0.5 <= run["mean_error"] / run["parameters"] <= 2 for run in runs]
        claimed = [run["cells"] for run in runs if not run["failed"]]
        worst = max((run["cells"] for run in runs), default=None)
        honesty.append([method, share(near), len(claimed), max(claimed, default=None), worst])
    outputs = [
        [
            r["method"],
            r["used"],
            r["converged"],
            r["mean"],
            r["log_sd"],
            r["seconds"] / r["used"],
            round(r["megabytes"]),
        ]
        for r in STORE.select(problem="outputs")
    ]
    own, rival = (
        ["Mean", "Worst mean", "Log sd", "Predicted", "Outputs"],
        ["mean", "log sd", "outputs"],
    )
    return {
        "accuracy": table(
            ["Problem", "Data sets", "Budget", *own, *(f"ES-MDA {x}" for x in rival), "Ratio"],
            accuracy,
        ),
        "cost": table(
            ["Problem", "Calls used", "Converged", "CPU s a call", "Peak MB", "Reference's error"],
            cost,
        ),
        "honesty": table(
            ["Runs", "Within a factor of 2", "Converged", "Worst converged", "Worst"], honesty
        ),
        "outputs": table(
            ["Likelihood", "Calls", "Converged", "Mean", "Log sd", "CPU s a call", "Peak MB"],
            outputs,
        ),
    }


def main() -> None:
    parser, parts = argparse.ArgumentParser(description=__doc__), [*PROBLEMS, "outputs"]
    parser.add_argument("parts", nargs="*", help=f"any of {parts}; the default is all")
    if unknown := set(chosen := parser.parse_args().parts or parts) - set(parts):
        parser.error(f"unknown parts: {sorted(unknown)}")
    # A process for each run, so that the peak memory is its own.
    context = get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.fields.runs", "sale_botorch.runs.infer"])
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for key, job in (pair for part in chosen for pair in jobs(part)):
            if STORE.get(*key) is None:
                record = dict(zip(STORE.key, key, strict=True)) | pool.submit(job).result()
                print(STORE.add(record), flush=True)
    readme = HERE / "README.md"
    readme.write_text(fill(readme.read_text(encoding="utf-8"), tables()), encoding="utf-8")


if __name__ == "__main__":
    main()
