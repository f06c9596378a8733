"""Measure SALE inside BoTorch and Cobaya. Finished runs are kept, and not made again.

Example:
    python -m benchmarks.hosts restricted --seeds 1 2 3
    SALE_DATA=data python -m benchmarks.hosts real cobaya --seeds 1
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean

from benchmarks.hosts import loops
from benchmarks.markdown import table
from benchmarks.records import HOSTS
from benchmarks.store import Record


def measure(part: str, problem: str, method: str, seed: int, run: Callable[[], Record]) -> Record:
    """The stored record, made first if there is none."""
    key = {"part": part, "problem": problem, "method": method, "seed": seed}
    if (record := HOSTS.get(*key.values())) is None:
        start = time.process_time()
        record = HOSTS.add(key | run() | {"cpu_seconds": time.process_time() - start})
    return record


def show(records: list[Record]) -> None:
    columns = [key for key in records[0] if key != "part"]
    print(table(columns, [[record.get(key) for key in columns] for record in records]))


def restricted(arguments: argparse.Namespace) -> None:
    runs = [(way, seed) for way in loops.RESTRICTIONS for seed in arguments.seeds]
    show([measure("restricted", "rosenbrock3", *r, partial(loops.restricted, *r)) for r in runs])


def real(arguments: argparse.Namespace) -> None:
    records, ratios = [], []
    for seed in arguments.seeds:
        for name in arguments.problems:
            ours = measure("real", name, "infer", seed, partial(loops.by_infer, name, seed))
            run = partial(loops.real, name, seed, ours["calls"])
            sale, nei = (measure("real", name, w, seed, partial(run, w)) for w in ("sale", "nei"))
            records += [ours, sale, nei]
            ratios.append(sale["tv"] / nei["tv"])
    show(records)
    print(f"TV, SALEAcquisition over qLogNEI: {geometric_mean(ratios):.2f} ({len(ratios)} pairs)")


def cobaya(arguments: argparse.Namespace) -> None:
    from benchmarks.hosts import planck

    show([measure("cobaya", "planck", "camb", s, partial(planck.run, s)) for s in arguments.seeds])


def main() -> None:
    parts = {part.__name__: part for part in (restricted, real, cobaya)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3])
    parser.add_argument("--problems", nargs="+", choices=loops.REAL, default=loops.REAL)
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
