"""A whole run under torch's default thread count against one thread, in wall and CPU time.

Run it on an idle machine, without OMP_NUM_THREADS set.

Example:
    python -m benchmarks.speed.threads
"""

import time
from statistics import median

import torch

import sale_botorch as sale
from benchmarks.problems import get_problem
from benchmarks.speed.common import cpu_time, record

# Single runs vary by a fifth on a shared machine.
REPEATS = 9


def main() -> None:
    """Alternate between the two settings on one seed."""
    problem, default = get_problem("funnel4"), torch.get_num_threads()

    def run() -> None:
        options = {"budget": 100, "tolerance": 0, "seed": 0, "progress": False}
        sale.infer(problem.log_density, problem.box, **options).sample(4000)

    run()
    times: dict[int, list[tuple[float, float]]] = {1: [], default: []}
    for threads in REPEATS * list(times):
        torch.set_num_threads(threads)
        start = time.perf_counter()
        cpu, _ = cpu_time(run)
        times[threads].append((time.perf_counter() - start, cpu))
    figures = {
        threads: dict(
            zip(
                ("wall", "cpu"),
                (round(median(c), 2) for c in zip(*pairs, strict=True)),
                strict=True,
            )
        )
        for threads, pairs in times.items()
    }
    record("threads", figures)


if __name__ == "__main__":
    main()
