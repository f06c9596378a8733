"""Count the alarms of the fit checks, and the intervals that cover. The same command resumes.

By default the posterior of each data set is found by importance sampling on the true model, and
goes through the package's own likelihoods and checks. With --runs, `infer` finds it instead.

Example:
    python -m benchmarks.errors
    python -m benchmarks.errors --runs 2
"""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import sale_botorch as sale
from benchmarks.commands import parser_for, positive, single_threaded
from benchmarks.errors import studies
from benchmarks.errors.posterior import effective, importance_sample
from benchmarks.errors.studies import BIASED, BOX, FAULTS, STUDIES, TRUE_MODELS, decay
from benchmarks.files import RESULTS_DIR
from benchmarks.markdown import share, table
from benchmarks.store import Record, Store
from sale_botorch.results.assessment import CHECK_DRAWS
from sale_botorch.results.fit_checks import PASSED, check_fit

DRAWS, FIT_SETS, BIASED_SETS = 4000, 200, 100
# A file with a line for each data set would be large, so a record holds this many.
BLOCK = 50


def one(name: str, seed: int, whole: bool) -> Record:
    """The checks that one data set fails, and whether each 90% interval holds the truth."""
    # A biased model gets the same data with and without the remedy.
    study, rng = (
        STUDIES[name],
        np.random.default_rng([seed, zlib.crc32(name.split(",")[0].encode())]),
    )
    truth, bounds = rng.uniform(*studies.TRUTH), BOX | study.nuisance
    likelihood = study.likelihood(study.data(decay(truth), rng))
    if whole:
        model = sale.Simulator(decay, likelihood, nuisance=list(study.nuisance))
        result = sale.infer(model, bounds, seed=seed, progress=False)
        draws, checks = result.sample(DRAWS).numpy(), result.fit_checks
        record: Record = {"calls": len(result.X), "converged": result.converged}
    else:
        bound: Any = likelihood.bind(list(bounds))

        def log_density(X: np.ndarray) -> np.ndarray:
            return bound.forward(torch.from_numpy(decay(X)), torch.from_numpy(X)).numpy()

        X, weights = importance_sample(log_density, np.array(list(bounds.values())).T, rng)
        draws, record = rng.choice(X, DRAWS, p=weights), {"effective": round(effective(weights))}
        few = draws[:CHECK_DRAWS]
        checks = check_fit([bound], torch.from_numpy(decay(few)), torch.from_numpy(few), rng)
    failed = [check for check, found in checks.items() if not found.passed]
    if name == "outliers" and f"index {studies.OUTLIER} " not in checks[name].message:
        failed = [check for check in failed if check != name]
    low, high = np.quantile(draws[:, :2], [0.05, 0.95], axis=0)
    return record | {
        "failed": " ".join(failed),
        "covered": int(((low < truth) & (truth < high)) @ [1, 2]),
        "mean": draws[:, :2].mean(0),
        "sd": draws[:, :2].std(0),
    }


def _exact(store: Store, name: str) -> list[Record]:
    rows = []
    for first in range(0, BIASED_SETS if name in BIASED else FIT_SETS, BLOCK):
        if (block := store.get(name, "exact", first)) is None:
            sets = [one(name, seed, False) for seed in range(first, first + BLOCK)]
            columns = {
                key: [row[key] for row in sets] for key in ("failed", "covered", "effective")
            }
            block = store.add({"study": name, "method": "exact", "seed": first} | columns)
        columns = block["failed"], block["covered"], block["effective"]
        rows += [
            {"failed": f.split(), "covered": c, "effective": e}
            for f, c, e in zip(*columns, strict=True)
        ]
    return rows


def _tables(found: dict[str, list[Record]]) -> str:
    alarms = [
        [
            f"{'true' if name in TRUE_MODELS else 'fault'}: {name}",
            share([bool(row["failed"]) for row in found[name]]),
            *(sum(check in row["failed"] for row in found[name]) for check in PASSED),
        ]
        for name in found
        if name in TRUE_MODELS | FAULTS
    ]
    covers = [
        [name, *(share([bool(row["covered"] & bit) for row in found[name]]) for bit in (1, 2))]
        for name in found
        if name in BIASED
    ]
    least = min(row["effective"] for rows in found.values() for row in rows)
    return (
        f"{table(['Data', 'Any check fails', *PASSED], alarms)}\n"
        f"{table(['90% intervals that cover', *BOX], covers)}\nFewest effective draws: {least}"
    )


def _runs(store: Store, name: str, seed: int) -> list[object]:
    """A whole run beside the exact posterior of the same data."""
    if (record := store.get(name, "infer", seed)) is None:
        run, exact = one(name, seed, True), one(name, seed, False)
        record = store.add(
            {"study": name, "method": "infer", "seed": seed}
            | {key: run[key] for key in ("calls", "converged", "failed")}
            | {"failed_exactly": exact["failed"]}
            | {"shift": np.abs((run["mean"] - exact["mean"]) / exact["sd"]).max()}
        )
    keys = "study", "seed", "calls", "converged", "shift", "failed", "failed_exactly"
    return [record[key] for key in keys]


def main(argv: Sequence[str] | None = None) -> None:
    """The command line."""
    parser = parser_for("benchmarks.errors", __doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--runs", type=positive, help="whole runs of each study")
    parser.add_argument("--out", type=Path, default=RESULTS_DIR / "errors.jsonl")
    args = parser.parse_args(argv)
    store = Store(args.out, ("study", "method", "seed"))
    with single_threaded():
        if args.runs:
            rows = [_runs(store, name, seed) for name in args.studies for seed in range(args.runs)]
            header = (
                "Study",
                "Seed",
                "Calls",
                "Converged",
                "Mean off, in sd",
                "Fails",
                "Exact fails",
            )
            print(table(header, rows))
        else:
            print(_tables({name: _exact(store, name) for name in args.studies}))


if __name__ == "__main__":
    main()
