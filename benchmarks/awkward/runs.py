"""One run on an awkward target, and the table of them all."""

from collections.abc import Callable
from pathlib import Path
from statistics import geometric_mean, median

import sale_botorch as sale
from benchmarks.awkward.problems import PROBLEMS
from benchmarks.markdown import table
from benchmarks.methods import Snapshot
from benchmarks.methods.meter import Meter
from benchmarks.methods.sale import snapshot
from benchmarks.problems import Problem
from benchmarks.records import FAILED, experiment_file, middle, run_store
from benchmarks.run import Job

METHOD, RESULTS = "sale_defaults", experiment_file("awkward")
# Tuning used seeds below 10.
SEEDS = (701, 702, 703, 704, 705)
# A run that says `converged` with a larger TV has misled its user.
MISLEADING = 0.15
# Words that only that hint of a summary has.
HINTS = {
    "noise": "noise that was not declared",
    "sign": "the wrong way round",
    "angle": "against both of its bounds",
    "bound": "is cut off: widen it",
    "unexplained": "far lower than predicted",
}


def measure(problem: Problem, seed: int) -> list[Snapshot]:
    """`infer` given the function and its box alone, with the hints that its summary gave."""
    meter = Meter(problem.function(seed))
    result = sale.infer(meter, problem.box, seed=seed, progress=False)
    figures, text = snapshot(problem, seed, meter, lambda: result), result.summary()
    hints = [name for name, words in HINTS.items() if words in " ".join(text.split())]
    return [figures | {"hints": " ".join(hints)}]


class AwkwardJob(Job):
    """A run on one of `PROBLEMS`."""

    def prepare(self) -> Callable[[list[int]], list[Snapshot]]:
        return lambda _: measure(PROBLEMS[self.problem], self.seed)


def awkward(path: Path = RESULTS) -> str:
    """A row for each problem, and the two figures that judge them all."""
    store, rows, every = run_store(path), [], list[Snapshot]()
    for name in PROBLEMS:
        runs = [(record["snapshots"] or [FAILED])[-1] for record in store.select(problem=name)]
        if not runs:
            continue
        every += runs
        hints = [hint for run in runs for hint in run.get("hints", "").split()]
        rows.append(
            [
                f"`{name}`",
                f"{middle(runs, 'calls'):.0f}",
                middle(runs),
                max(run["tv"] for run in runs),
                middle(runs, "tv_estimate"),
                f"{sum(run['converged'] for run in runs)} of {len(runs)}",
                ", ".join(f"{hint} ({hints.count(hint)})" for hint in sorted(set(hints))) or None,
            ]
        )
    header = ["Problem", "Calls", "TV", "Worst", "`tv_estimate`", "Converged", "Hints"]
    converged = [run["tv"] for run in every if run["converged"]]
    typical, misled = median(run["tv"] for run in every), sum(tv > MISLEADING for tv in converged)
    return (
        f"{table(header, rows)}\nThe median TV of the {len(every)} runs is **{typical:.3f}**. Of "
        f"the {len(converged)} that say `converged`, **{misled}** are above {MISLEADING}.\n"
    )


def checked() -> str:
    """Runs on the ordinary problems, each beside the same run of a release that had no checks."""
    before, rows, ratios = run_store(experiment_file("defaults")), [], []
    for key, record in run_store(experiment_file("checked")).records().items():
        if (earlier := before.get(*key)) is not None:
            (new,), (old,) = record["snapshots"], earlier["snapshots"]
            ratios.append((new["calls"] / old["calls"], new["tv"] / old["tv"]))
            figures = new["calls"], old["calls"], new["tv"], old["tv"], new.get("hints") or None
            rows.append([f"`{record['problem']}`", record["seed"], *figures])
    header = ["Problem", "Seed", "Calls", "Without checks", "TV", "Without checks", "Hints"]
    calls, tv = map(geometric_mean, zip(*ratios, strict=True))
    return f"{table(header, rows)}\nGeometric mean of the ratio: calls {calls:.2f}, TV {tv:.2f}.\n"
