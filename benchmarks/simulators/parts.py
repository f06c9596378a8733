"""The experiments on simulators: which method meets which problems, and where it is recorded."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.files import RESULTS_DIR
from benchmarks.methods import Snapshot
from benchmarks.problems.simulators import SIMULATOR_NAMES, get_simulator
from benchmarks.run import Job
from benchmarks.simulators import by_hand, calls, checks, switches
from benchmarks.suite import SEEDS

SIMULATORS_DIR = RESULTS_DIR / "simulators"
# A call of CAMB takes seconds, and a method on the log density needs hundreds.
CHEAP = tuple(name for name in SIMULATOR_NAMES if name != "planck")
# PyVBMC's runs on these log densities are those of `benchmarks.suite`.
RIVAL_RUNS = {"lynx_hare": "lynx_hare", "bus": "bus", "rough_quartic": "quartic4"}


@dataclass(frozen=True)
class Part:
    """An experiment.

    Attributes:
        measure: Maps a problem and a seed to snapshots.
        problems: Those that it runs on by default.
        seeds: The same.
        own: Whether it makes its problems itself, from those names.
    """

    measure: Callable[[Any, int], list[Snapshot]]
    problems: tuple[str, ...]
    seeds: tuple[int, ...] = SEEDS
    own: bool = False


PARTS = {
    "batched": Part(calls.outputs, SIMULATOR_NAMES),
    "built_in": Part(calls.built_in, SIMULATOR_NAMES),
    "shift": Part(checks.shifted, ("bruno", "impedance")),
    "scaling": Part(checks.scaling, ("1000", "10000"), SEEDS[:1], own=True),
    "switches": Part(switches.with_defaults, switches.KINDS, tuple(range(101, 111)), own=True),
    "sigkill": Part(checks.killed, ("ridge",), SEEDS[:2]),
    "scalar": Part(calls.scalar, CHEAP),
    "least_squares": Part(by_hand.least_squares_laplace, SIMULATOR_NAMES),
    "pyvbmc": Part(calls.pyvbmc, tuple(name for name in CHEAP if name not in RIVAL_RUNS)),
}


def part_file(part: str, folder: Path = SIMULATORS_DIR) -> Path:
    """Where a part's runs are recorded."""
    return folder / f"{part}.jsonl"


class SimulatorJob(Job):
    """One run of the part that `method` names."""

    def prepare(self) -> Callable[[list[int]], list[Snapshot]]:
        """See `Job`. A part chooses its own budgets."""
        part = PARTS[self.method]
        problem = self.problem if part.own else get_simulator(self.problem, self.data_dir)
        measure = partial(part.measure, problem, self.seed)
        return lambda _: measure()
