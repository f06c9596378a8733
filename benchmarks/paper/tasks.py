"""Runs that each leave one small file, done in this process, in several, or on a Dask cluster."""

import json
import math
import multiprocessing
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from benchmarks.files import write_atomically
from sale_botorch._extras import require

RESULTS_DIR = Path(__file__).parent / "results"
Record = dict[str, Any]
# Enough for a simple regret of 1e-7.
DECIMALS = 8


@dataclass(frozen=True)
class Task:
    """One seed of some methods on one problem.

    Attributes:
        measure: Does the work. A module-level function, so that it can be sent to a worker.
        name: The folder of its record.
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

    def path(self, out: Path) -> Path:
        """`OUT/NAME/PROBLEM-CALLS-SEED.json`, so that a trial never replaces a full run."""
        return out / self.name / f"{self.problem}-{self.calls}-{self.seed}.json"

    def run(self) -> Record:
        """The record of a run on one thread. An error is recorded, unless a file is missing."""
        record = {key: getattr(self, key) for key in ("presets", "problem", "calls", "seed")}
        try:
            with threadpool_limits(1):
                return record | {"failure": None} | _plain(self.measure(self))
        except OSError:
            raise
        except Exception as error:
            traceback.print_exc()
            return record | {"failure": f"{type(error).__name__}: {error}"}


def _plain(value: Any) -> Any:
    """Strict JSON data, with null for a number that is not finite."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return round(value, DECIMALS) if math.isfinite(value) else None
    return value


def read_record(path: Path) -> Record | None:
    """A record, or None if it is missing or torn."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None


def read_records(out: Path, name: str, problem: str, calls: int) -> dict[int, Record]:
    """The records of every seed that has been run at this budget."""
    records = map(read_record, sorted((out / name).glob(f"{problem}-{calls}-*.json")))
    return {record["seed"]: record for record in records if record}


def unfinished(tasks: Sequence[Task], out: Path, retry: bool = False) -> list[Task]:
    """The tasks that no record covers. A repeated one keeps the methods that it had."""
    pending = []
    for task in tasks:
        record = read_record(task.path(out)) or {"presets": [], "failure": None}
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
    tasks: Sequence[Task], out: Path, jobs: int = 1, scheduler: str | None = None
) -> None:
    """Write each record as it arrives. Only this process writes, so workers need no shared disk."""

    def keep(task: Task, record: Record) -> None:
        write_atomically(task.path(out), json.dumps(record, separators=(",", ":")).encode() + b"\n")
        print(f"{task.path(out).relative_to(out)}: {record['failure'] or 'done'}", flush=True)

    if not tasks or (jobs == 1 and not scheduler):
        for task in tasks:
            keep(task, task.run())
        return
    with _executor(jobs, scheduler) as executor:
        futures = {executor.submit(task.run): task for task in tasks}
        for future in as_completed(futures):
            keep(futures[future], future.result())
