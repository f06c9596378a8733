"""One run of one method, scored as its budget grows."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.optimize import minimize

import sale_botorch as sale
from benchmarks.methods.meter import Meter
from benchmarks.metrics import SCORE_DRAWS, score
from benchmarks.paper.presets import PAPER, PRESETS
from benchmarks.paper.tasks import Task
from benchmarks.problems import Problem, get_problem
from benchmarks.store import Record

DESIGN = PAPER.initial_points
# The paper's budgets, with the initial design.
BUDGETS = {
    **{
        f"{target}{dim}": DESIGN + 200 + 50 * dim
        for target in ("quartic", "funnel", "rosenbrock", "bimodal")
        for dim in (4, 6, 8)
    },
    "random_field": 720,
    "random_field_log": 720,
    "lotka_volterra": 920,
    "bus": 520,
    "galaxies": 100,
}
# Calls between scores. Each score costs a fit and a run of the final sampler.
SCORE_EVERY = 100
# The paper counts a run that ends above this TV as a severe failure.
SEVERE_TV = 0.9


def advance(run: sale.SALE, meter: Meter, calls: int) -> None:
    """Go on until the run has made this many calls."""
    while meter.calls < calls:
        X = run.ask()
        run.tell(X, [meter(X[0].numpy())])


def query_figures(values: np.ndarray, branches: Sequence[str]) -> Record:
    """The mean value of the BO calls, their share after the initial design, and the best value."""
    is_bo, is_initial = (np.array(branches) == name for name in ("bo", "initial"))
    return {
        "bo_mean": values[is_bo].mean() if is_bo.any() else np.nan,
        "bo_share": is_bo[~is_initial].mean(),
        "best": values.max(),
    }


def follow(problem: Problem, task: Task) -> tuple[list[Record], sale.Result]:
    """Snapshots along a run, and its last result. Scoring changes neither its points nor time."""
    meter, snapshots = Meter(problem.function(task.seed)), []
    config = PRESETS[task.presets[0]].config
    run = sale.SALE(dict(problem.box), seed=task.seed, config=config, tolerance=0)
    for calls in [*range(DESIGN + SCORE_EVERY, task.calls, SCORE_EVERY), task.calls]:
        advance(run, meter, calls)
        snapshot = {"calls": calls, "cpu_seconds": meter.cpu_seconds}
        with meter.paused():
            result = run.result()
            snapshot |= score(problem, result.sample(SCORE_DRAWS), result.log_prob, task.seed)
            branches = [row["branch"] for row in result.history]
            snapshots.append(snapshot | query_figures(result.Y[:, 0].numpy(), branches))
    return snapshots, result


def measure(task: Task) -> Record:
    """The record of a run."""
    return {"snapshots": follow(get_problem(task.problem, task.data_dir), task)[0]}


def curves(records: Sequence[Record], metric: str, peak: float = np.nan) -> np.ndarray:
    """A metric of `r` runs at their `k` snapshots, as `r x k`, with NaN where it is unknown.

    Args:
        records: Runs of one budget. One that raised has a TV of 1 throughout.
        metric: A field of a snapshot, "bo_regret" or "simple_regret".
        peak: The highest log density, for the regrets.
    """
    regrets = {"bo_regret": "bo_mean", "simple_regret": "best"}
    size = max([1, *(len(record.get("snapshots", ())) for record in records)])
    table = np.full((len(records), size), 1.0 if metric in ("tv", "paper_tv") else np.nan)
    for row, record in zip(table, records, strict=True):
        if not record["failure"]:
            row[:] = [snapshot[regrets.get(metric, metric)] for snapshot in record["snapshots"]]
    return peak - table if metric in regrets else table


@cache
def find_peak(name: str) -> float:
    """A problem's highest log density, by local searches from its best reference draws."""
    problem = get_problem(name)
    draws, values = problem.reference(SCORE_DRAWS, seed=0)
    options = {"bounds": problem.bounds.T, "jac": "3-point", "tol": 1e-14}
    starts = draws[np.argsort(values)[-4:]]
    return -min(minimize(lambda x: -problem.log_density(x), x, **options).fun for x in starts)
