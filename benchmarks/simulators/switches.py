"""A decay whose model changes at a threshold in the rate, close to the posterior."""

from functools import cached_property

import numpy as np

import sale_botorch as sale
from benchmarks.methods import Snapshot

KINDS = ("smooth", "jump", "small_jump", "kink", "crash")
BOX = {"rate": (0.1, 5), "start": (0, 2)}
TIMES, NOISE, BUDGET = np.linspace(0, 2, 12), 0.03, 100
# It holds all the mass of every kind.
GRID = np.stack(np.meshgrid(np.linspace(0.8, 2.4, 260), np.linspace(0.75, 1.25, 100)), -1)


class Switch:
    """One of `KINDS`, with the noise and the threshold that a seed gives."""

    def __init__(self, kind: str, seed: int) -> None:
        rng = np.random.default_rng(seed)
        errors = NOISE * rng.normal(size=len(TIMES))
        self.kind, self.threshold = kind, 1.5 + 0.072 * rng.normal()
        rates = {"jump": self.threshold + 0.05, "crash": min(1.5, self.threshold - 0.03)}
        self.observed = self.outputs(np.array([[rates.get(kind, 1.5), 1]]))[0] + errors

    def outputs(self, X: np.ndarray) -> np.ndarray:
        """The curves at `n x 2` points."""
        excess = X[:, :1] - self.threshold
        changes = {"smooth": 0, "jump": 2 * NOISE, "small_jump": NOISE / 2, "crash": np.nan}
        change = changes.get(self.kind, 0.5 * TIMES * excess)
        return X[:, 1:] * np.exp(-X[:, :1] * TIMES) + np.where(excess > 0, change, 0)

    @cached_property
    def simulator(self) -> sale.Simulator:
        """What `infer` takes."""
        likelihood = sale.likelihoods.Gaussian(self.observed, sd=NOISE)
        return sale.Simulator(lambda x: self.outputs(np.array([x]))[0], likelihood)

    def tv(self, result: sale.Result) -> float:
        """The distance to the true posterior, by sums over the grid."""
        X = GRID.reshape(-1, 2)
        misfit = np.square((self.outputs(X) - self.observed) / NOISE).sum(axis=1)
        logs = np.nan_to_num(-misfit / 2, nan=-np.inf), np.asarray(result.log_prob(X))
        p, q = (np.exp(log - log.max()) for log in logs)
        return float(np.abs(p / p.sum() - q / q.sum()).sum() / 2)


def with_defaults(kind: str, seed: int) -> list[Snapshot]:
    """A run with all defaults but the budget."""
    problem = Switch(kind, seed)
    result = sale.infer(problem.simulator, BOX, budget=BUDGET, seed=seed, progress=False)
    figures = {"converged": result.converged, "tv_estimate": result.tv_estimate}
    return [{"calls": len(result.X), "tv": problem.tv(result)} | figures]
