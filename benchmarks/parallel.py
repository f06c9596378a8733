"""Wall time and accuracy with many workers against one, on a likelihood that sleeps.

The same command resumes. Modes and seeds can be run apart, and the table covers all that is done.
Local workers start inside the timed run; a Dask cluster is up before it.

Example:
    python -m benchmarks.parallel --modes serial local dask --seeds 1 2 3 4 5
"""

import argparse
import itertools
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from benchmarks.files import RESULTS_DIR
from benchmarks.markdown import table
from benchmarks.metrics import SCORE_DRAWS, score
from benchmarks.problems import get_problem
from benchmarks.store import Record, Store

MODES = ("serial", "local", "dask")
PROBLEM = "quartic4"


@contextmanager
def _placement(mode: str, workers: int) -> Iterator[dict[str, Any]]:
    """The arguments of `infer` that say where calls run."""
    if mode != "dask":
        yield {"workers": workers if mode == "local" else 1}
        return
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        yield {"executor": client}


def measure(mode: str, seed: int, calls: int, sleep: float, workers: int) -> dict[str, float]:
    """Time one run, and score its posterior."""
    # Dask's workers import this module, and have no use for torch.
    import sale_botorch as sale

    problem = get_problem(PROBLEM)

    def log_density(x: np.ndarray) -> float:
        time.sleep(sleep)
        return problem.log_density(x)

    arguments = {"budget": calls, "tolerance": 0, "seed": seed, "progress": False}
    with _placement(mode, workers) as placement:
        start = time.perf_counter()
        result = sale.infer(log_density, problem.box, **arguments, **placement)
        seconds = time.perf_counter() - start
    draws = result.sample(SCORE_DRAWS).numpy()
    tv = score(problem, draws, lambda X: result.log_prob(X).numpy(), seed)["tv"]
    return {"seconds": round(seconds, 2), "tv": round(tv, 4), "failed": int(result.Y.isnan().sum())}


def summarise(records: Sequence[Record]) -> str:
    """Medians over seeds. A speed-up compares the runs of one seed."""
    runs = {mode: {r["seed"]: r for r in records if r["mode"] == mode} for mode in MODES}
    rows = []
    for mode, by_seed in runs.items():
        if not by_seed:
            continue
        paired = by_seed.keys() & runs["serial"].keys()
        ratios = [runs["serial"][seed]["seconds"] / by_seed[seed]["seconds"] for seed in paired]
        speed_up = f"{median(ratios):.2f}" if ratios else "-"
        seconds, tv = (median(run[key] for run in by_seed.values()) for key in ("seconds", "tv"))
        rows.append([mode, len(by_seed), f"{seconds:.1f}", speed_up, tv])
    return table(["Mode", "Seeds", "Wall time (s)", "Speed-up", "TV"], rows)


def main(argv: Sequence[str] | None = None) -> int:
    """The command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--modes", nargs="+", default=MODES, choices=MODES)
    add("--seeds", nargs="+", default=[1, 2, 3, 4, 5], type=int)
    add("--calls", default=200, type=int)
    add("--sleep", default=2.0, type=float, help="seconds per call")
    add("--workers", default=8, type=int)
    add("--out", default=RESULTS_DIR / "parallel.jsonl", type=Path, help="file of the results")
    args = parser.parse_args(argv)

    setting = {"calls": args.calls, "sleep": args.sleep, "workers": args.workers}
    store = Store(args.out, ("mode", "seed", *setting))
    for mode, seed in itertools.product(args.modes, args.seeds):
        if store.get(mode, seed, *setting.values()) is None:
            figures = measure(mode, seed, args.calls, args.sleep, args.workers)
            print(store.add({"mode": mode, "seed": seed} | setting | figures), flush=True)
    print(summarise(store.select(**setting)), end="")
    return 0


if __name__ == "__main__":
    sys.exit(main())
