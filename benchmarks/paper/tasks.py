"""Runs that each leave one record, done in this process, in several, or on a Dask cluster."""

import multiprocessing
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.store import Record, Store
from sale_botorch._extras import require

RESULTS_DIR = Path(__file__).parent / "results"
KEY = ("name", "problem", "calls", "seed")
# Enough for a simple regret of 1e-7.
DECIMALS = 8


@dataclass(frozen=True)
class Task:
    """One seed of some methods on one problem.

    Attributes:
        measure: Does the work. A module-level function, so that it can be sent to a worker.
        name: What its record is filed under: the method, or the problem if there are several.
        presets: The methods.
        problem: The problem's name.
        calls: The budget, with the initial design.
        seed: Seeds the initial design, which all methods share, and the rest of each run.
        data_dir: The folder of third-party data, as the worker sees it.
    """

    measure: Callable[["Task"], Record]
    name: str
    presets: tuple[str, ...]
    problem: str
    calls: int
    seed: int
    data_dir: Path | None = None

    @property
    def key(self) -> tuple[str, str, int, int]:
        """What identifies its record. The budget is part, so a trial never replaces a full run."""
        return self.name, self.problem, self.calls, self.seed

    def run(self) -> Record:
        """The record of a run on one thread. An error is recorded, unless a file is missing."""
        record = {key: getattr(self, key) for key in (*KEY, "presets")}
        try:
            with threadpool_limits(1):
                return record | {"failure": None} | self.measure(self)
        except OSError:
            raise
        except Exception as error:
            traceback.print_exc()
            return record | {"failure": f"{type(error).__name__}: {error}"}


def _stores(out: Path) -> list[Store]:
    return [Store(path, KEY, DECIMALS) for path in sorted(out.glob("*.jsonl"))]


def all_records(out: Path) -> dict[tuple, Record]:
    """The records of all experiments in a folder, by `Task.key`. Experiments share their runs."""
    return {key: record for store in _stores(out) for key, record in store.records().items()}


def read_records(out: Path, name: str, problem: str, calls: int) -> dict[int, Record]:
    """The records of every seed that has been run at this budget."""
    found = all_records(out)
    return {key[-1]: found[key] for key in sorted(found) if key[:-1] == (name, problem, calls)}


def unfinished(tasks: Sequence[Task], out: Path, retry: bool = False) -> list[Task]:
    """The tasks that no record covers. A repeated one keeps the methods that it had."""
    pending, records = [], all_records(out)
    for task in tasks:
        record = records.get(task.key) or {"presets": [], "failure": None}
        if set(task.presets) - set(record["presets"]) or (retry and record["failure"]):
            presets = tuple(dict.fromkeys([*record["presets"], *task.presets]))
            pending.append(replace(task, presets=presets))
    return pending


@contextmanager
def _executor(jobs: int, scheduler: str | None) -> Iterator[Executor]:
    if scheduler:
        client = require("distributed", extra="dask").Client(scheduler, set_as_default=False)
        with client:
            yield client.get_executor(pure=False)
        return
    pool = ProcessPoolExecutor(jobs, mp_context=multiprocessing.get_context("spawn"))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def run_tasks(
    tasks: Sequence[Task], file: Path, jobs: int = 1, scheduler: str | None = None
) -> None:
    """Add each record to an experiment's file, or to the one beside it that has its forerunner.

    Only this process writes, so workers need no shared disk.
    """

    def keep(task: Task, record: Record) -> None:
        holders = (store for store in _stores(file.parent) if store.get(*task.key))
        next(holders, Store(file, KEY, DECIMALS)).add(record)
        print(*task.key, record["failure"] or "done", flush=True)

    if not tasks or (jobs == 1 and not scheduler):
        for task in tasks:
            keep(task, task.run())
        return
    with _executor(jobs, scheduler) as executor:
        futures = {executor.submit(task.run): task for task in tasks}
        for future in as_completed(futures):
            keep(futures[future], future.result())
