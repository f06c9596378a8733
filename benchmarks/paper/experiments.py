"""Which methods meet on which problems. Experiments share the runs that they have in common."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.paper import bus, galaxies, traces
from benchmarks.paper.comparison import Report, Runs, report_regret, report_tv
from benchmarks.paper.tasks import Task
from benchmarks.store import Record

DIMENSIONS = (4, 6, 8)


def targets(*families: str) -> tuple[str, ...]:
    """These analytic targets in each of the paper's dimensions."""
    return tuple(f"{family}{dim}" for family in families for dim in DIMENSIONS)


UNIMODAL = targets("quartic", "funnel", "rosenbrock")
# The paper does not say on which scale it searches the random field, so both are run.
SIMULATED = ("random_field", "random_field_log", "lotka_volterra")
ABLATED = ("funnel6", "bimodal8", "random_field_log", "lotka_volterra")
RIVALS = ("sale", "gp-ucb", "gp-ucb+", "entropy", "variance")
ABLATIONS = ("sale", "sale-ts", "sale-mc", "bo-only", "ur-only", "no-restriction")


@dataclass(frozen=True)
class Experiment:
    """A figure and a table of the paper.

    Attributes:
        problems: Their names.
        presets: The paper's methods. `Config()` joins them.
        report: Makes the figures and the table from the records.
        seeds: How many to run by default. An 8D target takes at most three.
        measure: Does one task.
        joint: Whether all methods make one task, because they are scored together.
        on_request: Further problems that may be asked for.
    """

    problems: tuple[str, ...]
    presets: tuple[str, ...]
    report: Callable[[Runs], Report]
    seeds: int
    measure: Callable[[Task], Record] = traces.measure
    joint: bool = False
    on_request: tuple[str, ...] = ()

    def tasks(
        self,
        problems: Sequence[str] | None = None,
        presets: Sequence[str] | None = None,
        seeds: Sequence[int] | None = None,
        calls: int | None = None,
        data_dir: Path | None = None,
    ) -> list[Task]:
        """The tasks, seed by seed. An argument that is left out takes the experiment's value."""
        presets, tasks = tuple(dict.fromkeys(presets or (*self.presets, "default"))), []
        for problem in dict.fromkeys(problems or self.problems):
            groups = {problem: presets} if self.joint else {name: (name,) for name in presets}
            count = min(self.seeds, 3) if problem.endswith("8") else self.seeds
            budget = calls or traces.BUDGETS[problem]
            tasks += [
                Task(self.measure, name, group, problem, budget, seed, data_dir)
                for seed in dict.fromkeys(seeds or range(1, count + 1))
                for name, group in groups.items()
            ]
        return sorted(tasks, key=lambda task: task.seed)


EXPERIMENTS = {
    "regret": Experiment(UNIMODAL, ("sale", "sale-ts", "sale-ucb"), report_regret, 5),
    "analytic": Experiment((*UNIMODAL, *targets("bimodal")), RIVALS, report_tv, 5),
    "simulated": Experiment(SIMULATED, RIVALS, report_tv, 3),
    "ablations": Experiment(ABLATED, ABLATIONS, report_tv, 3, on_request=("random_field",)),
    "bus": Experiment(("bus",), ("sale",), bus.report, 1, bus.measure),
    "galaxies": Experiment(
        ("galaxies",), galaxies.PAIR, galaxies.report, 1, galaxies.measure, joint=True
    ),
}
