"""One run on an awkward target, and the table of them all."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median

from benchmarks.awkward.problems import PROBLEMS
from benchmarks.markdown import table
from benchmarks.methods import Snapshot, get_method
from benchmarks.methods.sale import run_with_defaults
from benchmarks.metrics import WRONG_TV
from benchmarks.records import FAILED, experiment_file, hint_counts, middle, run_store
from benchmarks.run import Job

METHOD, RESULTS = "sale_defaults", experiment_file("awkward")
# Tuning used seeds below 100, from 701 to 715, and above 1000.
SEEDS = (721, 722, 723, 724, 725)


class AwkwardJob(Job):
    """A run on one of `PROBLEMS`, given the function and its box alone."""

    def prepare(self) -> Callable[[list[int]], list[Snapshot]]:
        if self.method != METHOD:
            return partial(get_method(self.method), PROBLEMS[self.problem], self.seed)
        return partial(run_with_defaults, PROBLEMS[self.problem], self.seed, noise=None)


def awkward(path: Path = RESULTS) -> str:
    """A row for each problem, and the two figures that judge them all."""
    store, rows, every = run_store(path), [], list[Snapshot]()
    for name in PROBLEMS:
        runs = [(record["snapshots"] or [FAILED])[-1] for record in store.select(problem=name)]
        if not runs:
            continue
        every += runs
        rows.append(
            [
                f"`{name}`",
                f"{middle(runs, 'calls'):.0f}",
                middle(runs),
                max(run["tv"] for run in runs),
                middle(runs, "tv_estimate"),
                f"{sum(run['converged'] for run in runs)} of {len(runs)}",
                hint_counts(runs),
            ]
        )
    header = ["Problem", "Calls", "TV", "Worst", "`tv_estimate`", "Converged", "Hints"]
    converged = [run["tv"] for run in every if run["converged"]]
    typical, misled = median(run["tv"] for run in every), sum(tv > WRONG_TV for tv in converged)
    return (
        f"{table(header, rows)}\nThe median TV of the {len(every)} runs is **{typical:.3f}**. Of "
        f"the {len(converged)} that say `converged`, **{misled}** are above {WRONG_TV}.\n"
    )
