"""The time of 100,000 draws, beside that of another checkout of the package on the same calls.

Example:
    git worktree add ../first 89dff54
    python -m benchmarks.speed.draws ../first
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.problems import get_problem
from benchmarks.speed.common import record
from benchmarks.speed.scaling import earlier_calls

PROBLEMS, CALLS = ("funnel6", "quartic6", "rosenbrock4"), 300
# Runs in a process of its own, so that either package can be the one imported.
TIMER = """
import sys, time, numpy as np, sale_botorch as sale
for path in sys.argv[1:]:
    bounds, X, y = np.load(path).values()
    result = sale.SALE(bounds.T.tolist(), data=(X, y), seed=0).result()
    result.sample(10)
    start = time.process_time()
    result.sample(100_000)
    print(time.process_time() - start)
"""


def seconds(checkout: Path, files: list[str]) -> list[float]:
    """The CPU seconds of the draws on each file's calls."""
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-c", TIMER, *files]
    printed = subprocess.check_output(command, cwd=checkout, env=environment, text=True)
    return [round(float(word), 2) for word in printed.split()]


def main() -> None:
    """The command line."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path, help="the root of the other checkout")
    other = parser.parse_args().other
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/{name}.npz" for name in PROBLEMS]
        for problem, file in zip(map(get_problem, PROBLEMS), files, strict=True):
            np.savez(file, problem.bounds, *earlier_calls(problem, CALLS))
        rows = zip(
            PROBLEMS, seconds(other, files), seconds(Path(__file__).parents[2], files), strict=True
        )
    record("draws", {name: {"other": theirs, "ours": ours} for name, theirs, ours in rows})


if __name__ == "__main__":
    main()
