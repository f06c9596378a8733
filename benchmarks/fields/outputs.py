"""What a call costs us when a simulator of five parameters has very many outputs."""

import resource
import time
from typing import Any

import numpy as np
from scipy import optimize

import sale_botorch as sale

TRUTH, SD = np.array([1.0, 0.6, 3.0, 0.5, 0.3]), 0.1
BOX = {"size": (0.2, 3), "decay": (0.1, 2), "rate": (2, 4), "phase": (0, 1.5), "level": (0, 1)}


def many_outputs(count: int, seed: int, infer_sd: bool) -> dict[str, Any]:
    """A damped wave. The posterior is all but Gaussian, so least squares is the reference."""
    t = np.linspace(0, 3, count)

    def simulate(x: np.ndarray) -> np.ndarray:
        return x[0] * np.exp(-x[1] * t) * np.cos(x[2] * t + x[3]) + x[4]

    observed = np.random.default_rng(seed).normal(simulate(TRUTH), SD)
    likelihood = sale.likelihoods.Gaussian(observed, "sd" if infer_sd else SD)
    model, start = sale.Simulator(simulate, likelihood, ["sd"] * infer_sd), time.process_time()
    box = BOX | ({"sd": (0.01, 1)} if infer_sd else {})
    result = sale.infer(model, box, seed=seed, budget=150, progress=False)
    converged, X = result.converged, result.sample(4000).numpy()[:, : len(TRUTH)]
    seconds = time.process_time() - start
    fit = optimize.least_squares(lambda x: (simulate(x) - observed) / SD, TRUTH)
    sd = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac).diagonal())
    return {
        "used": len(result.X),
        "seconds": seconds,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "converged": converged,
        "mean": np.abs((X.mean(0) - fit.x) / sd).max(),
        "log_sd": np.abs(np.log(X.std(0) / sd)).max(),
    }
