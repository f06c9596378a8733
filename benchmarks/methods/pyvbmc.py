"""PyVBMC with its default options."""

from collections.abc import Callable, Mapping

import numpy as np
from pyvbmc import VBMC

from benchmarks.methods import Snapshot
from benchmarks.methods.meter import Meter
from benchmarks.metrics import SCORE_DRAWS, score
from benchmarks.problems import Problem

# The plausible box is the middle 80% of the bounds.
PLAUSIBLE_MARGIN = 0.1


def run(
    problem: Problem,
    seed: int,
    calls: list[int],
    function: Callable[[np.ndarray], float] | None = None,
    plausible: Mapping[str, tuple[float, float]] | None = None,
) -> list[Snapshot]:
    """Run from a random start until PyVBMC stops by its own rule; `calls` is ignored.

    `function` and `plausible` replace the problem's log density and the middle of its box.
    """
    rng = np.random.default_rng(seed)
    low, high = problem.bounds[:, None]
    margin = PLAUSIBLE_MARGIN * (high - low)
    inner = low + margin, high - margin
    if plausible:
        inner = tuple(np.transpose(list(plausible.values()))[:, None])
    meter = Meter(function or problem.function(seed))
    noisy = problem.noise > 0

    def target(x: np.ndarray) -> float | tuple[float, float]:
        return (meter(x), problem.noise) if noisy else meter(x)

    options = {"display": "off", "specify_target_noise": noisy}
    vbmc = VBMC(target, rng.uniform(*inner), low, high, *inner, options=options, seed=rng)
    posterior, outcome = vbmc.optimize()
    draws, _ = posterior.sample(SCORE_DRAWS)
    snapshot = {
        "calls": meter.calls,
        "cpu_seconds": meter.cpu_seconds,
        "log_evidence": float(outcome["elbo"]),
        "log_evidence_sd": float(outcome["elbo_sd"]),
        "converged": bool(outcome["success_flag"]),
        "tv_estimate": None,
    }
    return [snapshot | score(problem, draws, posterior.log_pdf, seed)]
