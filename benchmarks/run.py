"""Run problems x methods x seeds in parallel processes. The same command resumes.

Example:
    python -m benchmarks.run --methods sale pyvbmc --problems quartic4 --seeds 1 2 --calls 100 200
"""

import argparse
import itertools
import multiprocessing
import os
import sys
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks.methods import METHODS, SELF_STOPPING, Snapshot, get_method
from benchmarks.problems import PROBLEM_NAMES, get_problem
from benchmarks.records import run_store
from benchmarks.store import Record

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
DEFAULT_OUT = Path("runs.jsonl")


@dataclass(frozen=True)
class Job:
    """One run of one method, with the file that records it."""

    method: str
    problem: str
    seed: int
    calls: tuple[int, ...] = ()
    out: Path = DEFAULT_OUT
    data_dir: Path | None = None

    def recorded(self) -> Record | None:
        """The record of an earlier run, if there is a readable one."""
        return run_store(self.out).get(self.method, self.problem, self.seed)

    def done(self, retry: bool = False) -> bool:
        """Whether the record covers these budgets. A failure counts, unless `retry` is set."""
        record = self.recorded()
        if record is None or (retry and record["failure"]):
            return False
        return self.method in SELF_STOPPING or set(self.calls) <= set(record["requested_calls"])

    def prepare(self) -> Callable[[list[int]], list[Snapshot]]:
        """The run, as a function of its budgets. An error here is not the method's failure."""
        return partial(get_method(self.method), get_problem(self.problem, self.data_dir), self.seed)

    def run(self) -> Record:
        """Run, keeping the budgets of an earlier record, and write the new record."""
        measure = self.prepare()
        calls = sorted({*self.calls, *(self.recorded() or {}).get("requested_calls", ())})
        snapshots, failure = [], None
        try:
            snapshots = measure(list(calls))
        except Exception as error:
            traceback.print_exc()
            failure = f"{type(error).__name__}: {error}"
        record = {
            "problem": self.problem,
            "method": self.method,
            "seed": self.seed,
            "requested_calls": calls,
            "failure": failure,
            "snapshots": snapshots,
        }
        return run_store(self.out).add(record)


def _describe(record: Record) -> str:
    outcome = record["failure"] or ", ".join(
        f"TV {s['tv']:.3f} at {s['calls']} calls" if "tv" in s else str(s)
        for s in record["snapshots"]
    )
    if seconds := [s["cpu_seconds"] for s in record["snapshots"] if "cpu_seconds" in s]:
        outcome += f" ({max(seconds):.0f} s)"
    return f"{record['method']} {record['problem']} seed {record['seed']}: {outcome}"


def run_jobs(jobs: Sequence[Job], workers: int) -> int:
    """Run jobs in single-threaded processes, printing a line for each. Returns the failures."""
    # The workers are spawned, so they read these before they load a numerical library.
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    failures = 0
    pool = ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn"))
    try:
        for future in as_completed([pool.submit(job.run) for job in jobs]):
            record = future.result()
            failures += record["failure"] is not None
            print(_describe(record), flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    return failures


def main(argv: Sequence[str] | None = None) -> int:
    """The command line. Exits with 1 if a run failed."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--methods", nargs="+", required=True, choices=list(METHODS))
    add("--problems", nargs="+", required=True, choices=PROBLEM_NAMES, metavar="NAME")
    add("--seeds", nargs="+", required=True, type=int)
    add("--calls", nargs="+", default=[], type=int, help="budgets at which to take snapshots")
    add("--jobs", default=1, type=int, help="processes to run at a time")
    add("--out", default=DEFAULT_OUT, type=Path, help="file of the results (default: runs.jsonl)")
    add("--data", type=Path, help="folder of third-party data (default: $SALE_DATA)")
    add("--retry", action="store_true", help="repeat the runs that are recorded as failures")
    args = parser.parse_args(argv)
    if min([args.jobs, *args.calls]) < 1 or min(args.seeds) < 0:
        parser.error("--jobs and --calls must be positive, and --seeds must not be negative.")
    if args.out.is_dir():
        parser.error(f"--out names a file, but {args.out} is a folder.")
    if not args.calls and (budgeted := set(args.methods) - SELF_STOPPING):
        parser.error(f"--calls is needed for {', '.join(sorted(budgeted))}.")

    grid = dict.fromkeys(itertools.product(args.problems, args.methods, args.seeds))
    jobs = [Job(m, p, seed, tuple(args.calls), args.out, args.data) for p, m, seed in grid]
    pending = [job for job in jobs if not job.done(args.retry)]
    print(f"{len(pending)} of {len(jobs)} runs to do", flush=True)
    try:
        # Build each reference once, before the workers would race to.
        for name in dict.fromkeys(job.problem for job in pending):
            _ = get_problem(name, args.data).truth
    except (FileNotFoundError, ValueError) as error:
        parser.error(str(error))
    return int(run_jobs(pending, args.jobs) > 0)


if __name__ == "__main__":
    sys.exit(main())
