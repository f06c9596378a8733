"""How time and memory grow with the evaluations and with the draws, in 6D.

Example:
    python -m benchmarks.speed.scaling
"""

import resource
import sys

import numpy as np

import sale_botorch as sale
from benchmarks.problems import Problem, get_problem
from benchmarks.speed.common import cpu_time, record

SIZES = (300, 3000)


def peak_megabytes() -> int:
    """The process's highest resident memory so far."""
    unit = 1 if sys.platform == "darwin" else 1024
    return round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6)


def advance(run: sale.SALE, problem: Problem, steps: int) -> None:
    """Ask and tell, one point at a time."""
    for _ in range(steps):
        X = run.ask()
        run.tell(X, problem.log_density_batch(X))


def earlier_calls(problem: Problem, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Points laid out like a run's own, and their values."""
    anywhere = np.random.default_rng(0).uniform(*problem.bounds, (30, problem.dim))
    X = np.vstack([anywhere, (1.3 * problem.reference(size - 30, 0)[0]).clip(*problem.bounds)])
    return X, problem.log_density_batch(X)


def measure(problem: Problem, size: int) -> tuple[dict[str, float], sale.SALE]:
    """The mean ask and tell over one whole refit interval, its refit included, from `size` on.

    The run starts from earlier calls, and its first fit is not timed.
    """
    run = sale.SALE(problem.box, data=earlier_calls(problem, size), seed=0, tolerance=0)
    advance(run, problem, 1)
    share = sale.Config().refresh.share
    steps = int(size * share / (1 - share)) + 1
    seconds, _ = cpu_time(advance, run, problem, steps)
    return {"steps": steps, "step_ms": round(1e3 * seconds / steps, 1)}, run


def main() -> None:
    """Draws are timed at the smaller size first, so that their peak memory shows."""
    problem, figures = get_problem("funnel6"), {}
    for size in SIZES:
        row, run = measure(problem, size)
        result = run.result()
        result.sample(10)
        figures[f"{size} evaluations"] = row | {"peak_mb": peak_megabytes()}
        for draws in (100_000, 1_000_000) if size == SIZES[0] else ():
            seconds = round(cpu_time(result.sample, draws)[0], 2)
            figures[f"{draws} draws"] = {"seconds": seconds, "peak_mb": peak_megabytes()}
    record("scaling", figures)


if __name__ == "__main__":
    main()
