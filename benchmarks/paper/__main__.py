"""Run one of the paper's experiments and write its figures and table. The same command resumes.

Example:
    python -m benchmarks.paper analytic --problems funnel4 --seeds 1 2 3 --jobs 2
    python -m benchmarks.paper claims
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from benchmarks.files import write_atomically
from benchmarks.paper.claims import claims_table
from benchmarks.paper.experiments import EXPERIMENTS
from benchmarks.paper.galaxy_data import read_clusters
from benchmarks.paper.output import save
from benchmarks.paper.presets import PRESETS
from benchmarks.paper.tasks import RESULTS_DIR, Task, all_records, run_tasks, unfinished
from benchmarks.paper.traces import DESIGN
from benchmarks.problems import get_problem


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.paper",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(dest="command", required=True)
    for name, experiment in EXPERIMENTS.items():
        add = commands.add_parser(name).add_argument
        problems = (*experiment.problems, *experiment.on_request)
        add("--seeds", nargs="+", type=int, help="the replicates to run and report")
        add("--problems", nargs="+", choices=problems, help="only these")
        add("--presets", nargs="+", choices=list(PRESETS), help="these methods instead")
        add("--calls", type=int, help="another budget than the paper's, with the initial design")
        add("--jobs", default=1, type=int, help="local processes to run at a time")
        add("--scheduler", help="address of a Dask scheduler, in place of local processes")
        add("--data", type=Path, help="folder of third-party data (default: $SALE_DATA)")
        add("--retry", action="store_true", help="repeat the runs that are recorded as failures")
        add("--figures", type=Path, help="folder of the figures (default: that of --out)")
    commands.add_parser("claims")
    for command in commands.choices.values():
        command.add_argument("--out", default=RESULTS_DIR, type=Path, help="folder of the results")
    return parser


def _prepare(tasks: Sequence[Task]) -> None:
    """Read the data, and build each reference once, before the workers would race to."""
    for problem, data_dir in dict.fromkeys((task.problem, task.data_dir) for task in tasks):
        if problem == "galaxies":
            read_clusters(data_dir)
        else:
            _ = get_problem(problem, data_dir).truth


def main(argv: Sequence[str] | None = None) -> int:
    """The command line. Exits with 1 if a run has failed."""
    parser = _parser()
    args = parser.parse_args(argv)
    if args.command == "claims":
        print(claims_table(args.out), end="")
        return 0
    if args.jobs < 1 or min(args.seeds or [0]) < 0:
        parser.error("--jobs must be positive, and --seeds must not be negative.")
    if args.calls is not None and args.calls <= DESIGN:
        parser.error(f"--calls must exceed the {DESIGN} points of the design, not {args.calls}.")
    if args.scheduler and args.jobs > 1:
        parser.error("--jobs counts local processes. Leave it out when giving --scheduler.")

    experiment = EXPERIMENTS[args.command]
    tasks = experiment.tasks(args.problems, args.presets, args.seeds, args.calls, args.data)
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        pending = unfinished(tasks, args.out, args.retry)
        print(f"{len(pending)} of {len(tasks)} runs to do", flush=True)
        if not args.scheduler:
            _prepare(pending)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    run_tasks(pending, args.out / f"{args.command}.jsonl", args.jobs, args.scheduler)

    runs, failed, records = {}, False, all_records(args.out)
    for task in tasks:
        record = records[task.key]
        runs.setdefault(task.problem, {}).setdefault(task.name, []).append(record)
        failed |= record["failure"] is not None
    figures, table = experiment.report(runs)
    for name, figure in figures.items():
        save(figure, (args.figures or args.out) / f"{args.command}_{name}.png")
    write_atomically(args.out / f"{args.command}.md", table.encode())
    print(table, end="")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
