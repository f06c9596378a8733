"""The CPU time of whole runs: PyVBMC's, then ours at its number of calls, in the same process.

The likelihood is left out, and 4,000 final draws are included. The same command resumes.

Example:
    python -m benchmarks.speed.whole_runs
"""

from threadpoolctl import threadpool_limits

from benchmarks.methods import pyvbmc, sale
from benchmarks.problems import get_problem
from benchmarks.speed.common import record, recorded

TARGETS = ("quartic", "funnel", "rosenbrock", "bimodal")
PROBLEMS = (*(f"{name}{dim}" for dim in (4, 6) for name in TARGETS), "lynx_hare")
SEED = 102


def main() -> None:
    """One seed of each problem, on one thread."""
    theirs, ours = pyvbmc.run, sale.run
    for name in (name for name in PROBLEMS if name not in recorded("whole_runs")):
        with threadpool_limits(1):
            (rival,) = theirs(problem := get_problem(name), SEED, [])
            (own,) = ours(problem, SEED, [rival["calls"]], tolerance=0)
        seconds = {key: value for key, value in own.items() if key.endswith("_seconds")}
        seconds["pyvbmc_seconds"] = rival["cpu_seconds"]
        figures = {"calls": own["calls"]} | {k: round(v, 2) for k, v in seconds.items()}
        record("whole_runs", {name: figures})


if __name__ == "__main__":
    main()
