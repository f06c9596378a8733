"""Run SALE on other people's models, and print a line for each run. The same command resumes.

Example:
    python -m benchmarks.published --problems battery k2_24_density --seeds 1-5 --budget 400
"""

import argparse
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path

from benchmarks.commands import parser_for, positive, seed_range, single_threaded
from benchmarks.published.cases import CASE_NAMES, DENSITY, get_case
from benchmarks.published.runs import CHECKS, RESULTS, Settings, describe, run, run_store


def _parser() -> argparse.ArgumentParser:
    parser = parser_for("benchmarks.published", __doc__)
    add, known = parser.add_argument, f"{', '.join(CASE_NAMES)}; add {DENSITY} for a log density"
    add("--problems", nargs="+", required=True, metavar="NAME", help=known)
    add("--seeds", nargs="+", type=seed_range, default=[range(1, 6)], help="such as 1-5 9")
    add("--budget", type=positive, help="the most calls (default: that of infer)")
    add("--skip", choices=CHECKS, help="a check to switch off")
    add("--starts", type=positive, help="the least number of local searches")
    add("--batch", type=positive, help="ask for this many points at a time")
    add("--out", default=RESULTS, type=Path, help="file of the results")
    add("--data", type=Path, help="folder of third-party data (default: $SALE_DATA)")
    add("--again", action="store_true", help="repeat the runs that the file already has")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """The command line. Exits with 1 if a run raised, and the next command repeats such runs."""
    parser = _parser()
    args = parser.parse_args(argv)
    settings = Settings(args.budget, args.skip, args.starts, args.batch)
    store, failures = run_store(args.out), 0
    try:
        cases = {name: get_case(name, args.data) for name in args.problems}
    except (FileNotFoundError, ValueError) as error:
        parser.error(str(error))
    for name, case in cases.items():
        for seed in (seed for seeds in args.seeds for seed in seeds):
            record = store.get(name, settings.label, seed)
            if args.again or record is None or "error" in record:
                try:
                    with single_threaded():
                        figures = run(case, seed, settings)
                except Exception as error:
                    traceback.print_exc()
                    figures, failures = {"error": repr(error)}, failures + 1
                key = {"problem": name, "settings": settings.label, "seed": seed}
                record = store.add(key | figures)
            print(describe(record), flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
