"""One run of SALE on a published model, as a record and as a line of text."""

from collections import Counter
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

import sale_botorch as sale
from benchmarks.files import RESULTS_DIR
from benchmarks.methods.meter import Meter
from benchmarks.published.cases import Case
from benchmarks.store import Record, Store
from sale_botorch.loop.stopping import ErrorStopping

CHECKS = ("accuracy", "holdout", "residuals", "coverage", "tails", "modes", "sampler")
RESULTS = RESULTS_DIR / "published.jsonl"


def run_store(path: Path = RESULTS) -> Store:
    """A file with a record for each problem, settings and seed."""
    return Store(path, ("problem", "settings", "seed"))


@dataclass(frozen=True)
class Settings:
    """What a run changes from the defaults.

    Attributes:
        budget: The most calls.
        skip: A check to switch off.
        starts: The least number of local searches.
        batch: Points are asked for this many at a time.
    """

    budget: int | None = None
    skip: str | None = None
    starts: int | None = None
    batch: int | None = None

    @property
    def label(self) -> str:
        """Identifies these settings in a record."""
        given = [(field.name, getattr(self, field.name)) for field in fields(self)]
        return " ".join(f"{name}={value}" for name, value in given if value) or "defaults"

    @property
    def options(self) -> dict[str, Any]:
        """Keywords of `infer` and `SALE`."""
        config = sale.Config(stopping=ErrorStopping(skip=(self.skip,))) if self.skip else None
        given = {"budget": self.budget, "starts": self.starts, "config": config}
        return {name: value for name, value in given.items() if value is not None}


def _in_batches(case: Case, meter: Meter, size: int, options: dict[str, Any]) -> sale.Result:
    dim, form = case.problem.scalar.dim, case.form
    budget = options.pop("budget", 100 + 75 * dim)
    if not case.density:
        options |= {"likelihood": form.likelihood(), "nuisance": form.nuisance}
    run = sale.SALE(**options)
    while meter.calls < budget and not run.settled:
        X = run.ask(min(size, budget - meter.calls))
        if case.density:
            run.tell(X, [meter(x) for x in X.numpy()])
        else:
            run.tell(X, outputs=[meter(x) for x in X[:, : dim - len(form.nuisance)].numpy()])
    return run.result()


def infer(case: Case, seed: int, settings: Settings, **more: Any) -> tuple[sale.Result, Meter]:
    """The result, and what it cost. `more` are further keywords of `sale.infer`."""
    form = case.form
    meter = Meter(case.problem.log_density if case.density else form.simulate)
    options = case.arguments | settings.options | {"seed": seed} | more
    if settings.batch:
        return _in_batches(case, meter, settings.batch, options), meter
    model = (
        meter if case.density else sale.Simulator(meter, form.likelihood(), nuisance=form.nuisance)
    )
    return sale.infer(model, **options, progress=False), meter


def _own_account(result: sale.Result) -> Record:
    """What the result says of itself."""
    return {
        "converged": result.converged,
        "failed": [name for name, check in result.diagnostics.items() if not check.passed],
        "tv_estimate": result.tv_estimate,
        "log_evidence_sd": result.log_evidence_sd,
        "purposes": Counter(row["purpose"] for row in result.history),
        "mean_error_estimates": list(result.mean_error.values()),
        "mode_masses": [float(mode.mass) for mode in result.modes],
    }


def run(case: Case, seed: int, settings: Settings) -> Record:
    """Infer and score. `cpu_per_call` is SALE's own time, up to and including its verdict."""
    result, meter = infer(case, seed, settings)
    record = {"calls": meter.calls} | _own_account(result)
    record["cpu_per_call"] = meter.cpu_seconds / meter.calls
    return record | case.score(result, seed)


def describe(record: Record) -> str:
    """A record on one line."""
    words = []
    for key, value in record.items():
        if key == "mean_error_estimates":
            key, value = "mean_error_estimate", float(np.array(value, dtype=float).max())
        if isinstance(value, dict):
            value = ",".join(f"{name}:{count}" for name, count in value.items())
        elif isinstance(value, list):
            value = ",".join(map(str, value)) or "-"
        elif isinstance(value, float):
            value = f"{value:.3f}"
        if key != "mean_errors":
            words.append(value if key in ("problem", "settings") else f"{key}={value}")
    return " ".join(words)
