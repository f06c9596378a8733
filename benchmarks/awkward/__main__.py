"""Run the awkward targets with all defaults, and print the table. The same command resumes.

Example:
    python -m benchmarks.awkward --jobs 2
"""

import argparse
import sys
from pathlib import Path

from benchmarks.awkward.problems import PROBLEMS
from benchmarks.awkward.runs import METHOD, RESULTS, SEEDS, AwkwardJob, awkward
from benchmarks.run import run_jobs


def main() -> int:
    """The command line. Exits with 1 if a run failed."""
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", default=list(PROBLEMS), choices=list(PROBLEMS), metavar="NAME")
    add("--seeds", nargs="+", default=SEEDS, type=int)
    add("--jobs", default=1, type=int, help="processes to run at a time")
    add("--out", default=RESULTS, type=Path, help="file of the results")
    args = parser.parse_args()
    jobs = [AwkwardJob(METHOD, p, s, out=args.out) for s in args.seeds for p in args.problems]
    failures = run_jobs([job for job in jobs if not job.done()], args.jobs)
    print(awkward(args.out))
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
