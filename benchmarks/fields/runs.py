"""One run of ours, or of ES-MDA, scored against the reference."""

import resource
import time
from functools import partial
from typing import Any

import numpy as np

import sale_botorch as sale
from benchmarks.fields.problems import PROBLEMS, Field
from benchmarks.fields.reference import moments
from benchmarks.files import cached_arrays

DRAWS = 4000
# ES-MDA's numbers of passes. The ensemble has the calls over that many members.
PASSES = (2, 3, 4, 5, 7, 10)


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def score(
    name: str, seed: int, problem: Field, X: np.ndarray, predicted: Any = None
) -> dict[str, float]:
    """Root mean square errors of draws, in posterior sds. Outputs are the true model's there."""
    reference = cached_arrays(f"field_{name}_{seed}", partial(moments, problem))
    outputs = np.concatenate(
        [problem.outputs(part) for part in np.array_split(X, -(-len(X) // 50))]
    )
    errors = {"floor": float(reference["floor"])}
    for key, draws in {"cells": problem.cells(X), "parameters": X, "outputs": outputs}.items():
        mean, sd = reference[key]
        errors[key] = _rms((draws.mean(0) - mean) / sd)
        errors[f"{key}_log_sd"] = _rms(np.log(draws.std(0) / sd))
    if predicted is not None:
        mean, sd = reference["outputs"]
        errors["predicted"] = _rms((predicted.numpy().mean(0) - mean) / sd)
    return errors


def ours(name: str, seed: int, calls: int) -> dict[str, Any]:
    """The default run, which may stop early. Its CPU time includes the verdict and the draws."""
    problem, start = PROBLEMS[name][0](seed), time.process_time()
    model = sale.Simulator(
        problem.simulate, sale.likelihoods.Gaussian(problem.observed, problem.sd)
    )
    result = sale.infer(model, prior=problem.prior, budget=calls, seed=seed, progress=False)
    failed = [check for check, found in result.diagnostics.items() if not found.passed]
    X = result.sample(DRAWS).numpy()
    return {
        "used": len(result.X),
        "seconds": time.process_time() - start,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "failed": failed,
        "tv_estimate": result.tv_estimate,
        "mean_error": _rms(list(result.mean_error.values())),
    } | score(name, seed, problem, X, result.predict(X).mean)


def smoother(name: str, seed: int, calls: int) -> dict[str, Any]:
    """ES-MDA in whichever setting comes closest in the cells' mean, which only hindsight knows."""
    problem = PROBLEMS[name][0](seed)
    trials = [
        {"passes": passes, "localised": localised}
        | score(name, seed, problem, _es_mda(problem, calls // passes, passes, localised, seed))
        for passes in PASSES
        for localised in (False, True)
    ]
    return min(trials, key=lambda trial: np.nan_to_num(trial["cells"], nan=np.inf))


def _es_mda(problem: Field, size: int, passes: int, localised: bool, seed: int) -> np.ndarray:
    import iterative_ensemble_smoother as ies

    rng, variances = np.random.default_rng(seed), np.full(len(problem.observed), problem.sd**2)
    X = rng.standard_normal((size, len(problem.basis)))
    X = X @ problem.basis if problem.by_cell else X
    kind, options = (ies.AdaptiveESMDA, {"n_jobs": 1}) if localised else (ies.ESMDA, {})
    method = kind(variances, problem.observed, alpha=passes, seed=rng)
    for _ in range(passes):
        method.prepare_assimilation(Y=problem.outputs(X).T, truncation=1.0)
        X = method.assimilate_batch(X=X.T, **options).T
    return X
