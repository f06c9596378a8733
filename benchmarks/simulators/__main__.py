"""Every run behind the tables on simulators in `results/README.md`. The same command resumes.

Example:
    python -m benchmarks.simulators --parts batched scalar --problems ridge --seeds 101 --jobs 2
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.problems.simulators import SIMULATOR_NAMES, get_simulator
from benchmarks.run import run_jobs
from benchmarks.simulators.parts import PARTS, SIMULATORS_DIR, SimulatorJob, part_file


def _jobs(name: str, args: argparse.Namespace) -> list[SimulatorJob]:
    """A part's unfinished runs, seed by seed, so that a table fills evenly."""
    part, out = PARTS[name], part_file(name, args.out)
    problems = part.problems if part.own else args.problems or part.problems
    jobs = [
        SimulatorJob(name, problem, seed, out=out, data_dir=args.data)
        for seed in dict.fromkeys(args.seeds or part.seeds)
        for problem in dict.fromkeys(problems)
        if problem not in args.skip
    ]
    return [job for job in jobs if not job.done(args.retry)]


def main(argv: Sequence[str] | None = None) -> int:
    """The command line. Exits with 1 if a run failed."""
    parser = argparse.ArgumentParser(
        "python -m benchmarks.simulators",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add, names = parser.add_argument, {"nargs": "+", "choices": SIMULATOR_NAMES, "metavar": "NAME"}
    add("--parts", nargs="+", default=list(PARTS), choices=list(PARTS))
    add("--problems", **names, help="in place of each part's own")
    add("--skip", **names, default=(), help="problems to leave out")
    add("--seeds", nargs="+", type=int, help="in place of each part's own")
    add("--jobs", default=1, type=int, help="processes to run at a time")
    add("--out", default=SIMULATORS_DIR, type=Path, help="folder of the results")
    add("--data", type=Path, help="folder of third-party data (default: $SALE_DATA)")
    add("--retry", action="store_true", help="repeat the runs that are recorded as failures")
    args = parser.parse_args(argv)
    if args.jobs < 1 or min(args.seeds or [0]) < 0:
        parser.error("--jobs must be positive, and --seeds must not be negative.")
    pending = {name: _jobs(name, args) for name in args.parts}
    needed = {job.problem for jobs in pending.values() for job in jobs}
    try:
        # Build each reference once, before the workers would race to.
        for name in filter(needed.__contains__, SIMULATOR_NAMES):
            _ = get_simulator(name, args.data).scalar.truth
    except (FileNotFoundError, ValueError) as error:
        parser.error(str(error))
    failures = 0
    for name, jobs in pending.items():
        print(f"{name}: {len(jobs)} runs to do", flush=True)
        # A process's peak memory is that of all its runs, so each size gets its own.
        for batch in ([job] for job in jobs) if name == "scaling" else [jobs]:
            failures += run_jobs(batch, args.jobs)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
