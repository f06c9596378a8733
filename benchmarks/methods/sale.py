"""SALE, through its public interface."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import sale_botorch as sale
from benchmarks.methods import Snapshot
from benchmarks.methods.meter import Meter
from benchmarks.metrics import SCORE_DRAWS, score
from benchmarks.problems import Problem

PHASES = ("fit", "ssmcmc", "bo", "ur")
# Words that only that hint of a summary has.
HINTS = {
    "noise": "noise that was not declared",
    "sign": "the wrong way round",
    "angle": "against both of its bounds",
    "bound": "is cut off: widen it",
    "unexplained": "far lower than predicted",
}


def snapshot(
    problem: Problem, seed: int, meter: Meter, make: Callable[[], sale.Result]
) -> Snapshot:
    """Score a result. Its cost counts towards this snapshot alone, and not towards later ones."""
    before = meter.cpu_seconds
    with meter.paused():
        result = make()
        draws = result.sample(SCORE_DRAWS)
        figures = {
            "calls": len(result.X),
            "log_evidence": result.log_evidence,
            "log_evidence_sd": result.log_evidence_sd,
            "converged": result.converged,
            "tv_estimate": result.tv_estimate,
            "cpu_seconds": meter.cpu_seconds,
        }
        figures["final_seconds"] = figures["cpu_seconds"] - before
        for phase in PHASES:
            figures[f"{phase}_seconds"] = np.nansum(
                [row[f"{phase}_seconds"] for row in result.history]
            )
        return figures | score(problem, draws, result.log_prob, seed)


def run(problem: Problem, seed: int, calls: list[int], **options: Any) -> list[Snapshot]:
    """One run, with a snapshot at each budget in `calls`.

    The points depend on neither budget nor tolerance, so a snapshot is what `infer` returns for
    that budget with `tolerance=0`. Its verdict is that of the default tolerance.
    """
    meter, snapshots = Meter(problem.function(seed)), []
    options.setdefault("noise", problem.noise or None)
    sampler = sale.SALE(dict(problem.box), seed=seed, **options)
    for count in range(1, max(calls) + 1):
        x = sampler.ask()
        try:
            value = meter(x[0].numpy())
        except (RuntimeError, ValueError):
            value = math.nan
        sampler.tell(x, [value])
        if count in calls:
            snapshots.append(snapshot(problem, seed, meter, sampler.result))
    return snapshots


def run_with_defaults(
    problem: Problem, seed: int, calls: list[int], **options: Any
) -> list[Snapshot]:
    """`infer` with its default budget and tolerance; `calls` is ignored.

    The snapshot adds the summary's hints, and how far the best call falls short of a typical draw.
    """
    meter = Meter(problem.function(seed))
    options.setdefault("noise", problem.noise or None)
    result = sale.infer(meter, problem.box, seed=seed, progress=False, **options)
    figures, text = (
        snapshot(problem, seed, meter, lambda: result),
        " ".join(result.summary().split()),
    )
    figures["hints"] = " ".join(name for name, words in HINTS.items() if words in text)
    typical = np.median(problem.reference(500, seed)[1])
    return [figures | {"shortfall": typical - float(result.Y.nan_to_num(-math.inf).max())}]


def run_within(problem: Problem, seed: int, calls: list[int]) -> list[Snapshot]:
    """The same with the largest of `calls` as its budget."""
    return run_with_defaults(problem, seed, [], budget=max(calls))


run_paper = partial(run, config=sale.Config.paper())
run_inferring_noise = partial(run, noise="infer")
