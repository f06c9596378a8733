"""Least-squares solvers with restarts, counted until they come near a published fit."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares

from benchmarks.problems.simulators import SimulatorProblem

Residuals = Callable[[np.ndarray], np.ndarray]
Solver = Callable[[Residuals, np.ndarray, np.ndarray], object]

# The ODE solver's tolerance is 1e-6, and SciPy's own step would differentiate its error.
DIFFERENCE_STEP = 1e-4
# A descent ends once a step gains less than this share of the sum of squares, or DFO-LS's trust
# region is this share of the box. Of the values tried on seeds 1 to 7, these served the solvers
# best. The defaults, 1e-8, spend the calls on lesser modes.
LEAST_GAIN, LEAST_RADIUS = 1e-2, 1e-3
# Stands in for the residuals of a failed call, which neither solver accepts, and caps the rest.
WORST_RESIDUAL = 1e10


class _Finished(Exception):
    """Leaves a solver, at the call that arrives or at the last one allowed."""


class Arrival:
    """Counts a simulator's calls, until one is within d nats of the published fit.

    Attributes:
        calls: The calls so far.
        shortfall: The nats by which the best of them falls short of the fit.
    """

    def __init__(self, problem: SimulatorProblem, budget: int) -> None:
        self.problem, self.budget = problem, budget
        self.calls, self.shortfall = 0, np.inf

    @property
    def arrived(self) -> bool:
        """Whether a call has come near enough."""
        return bool(self.shortfall < self.problem.scalar.dim)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        outputs = self.problem.simulate(x)
        self.calls += 1
        self.shortfall = min(self.shortfall, self.problem.shortfall(outputs[None])[0])
        return outputs


def profiled_residuals(problem: SimulatorProblem, outputs: np.ndarray) -> np.ndarray:
    """Residuals whose sum of squares falls as the likelihood rises, at the best noise scales.

    They are the standardised residuals times the geometric mean of the scales. So a solver seeks
    the true maximum, and spends no call on the scales.
    """
    F = outputs[None]
    X = problem.with_best_nuisances(F)
    with np.errstate(all="ignore"):
        standard = problem.residuals(F, X)[0]
        # The residuals are linear in the outputs, with slopes that are the scales' reciprocals.
        slopes = problem.residuals(np.ones_like(F), X) - problem.residuals(np.zeros_like(F), X)
        scaled = standard / np.exp(np.log(slopes).mean())
    return np.nan_to_num(scaled, nan=WORST_RESIDUAL).clip(-WORST_RESIDUAL, WORST_RESIDUAL)


def _scipy(residuals: Residuals, start: np.ndarray, bounds: np.ndarray) -> object:
    return least_squares(
        residuals, start, bounds=tuple(bounds), diff_step=DIFFERENCE_STEP, ftol=LEAST_GAIN
    )


def _dfols(residuals: Residuals, start: np.ndarray, bounds: np.ndarray) -> object:
    import dfols

    options = {"scaling_within_bounds": True, "rhoend": LEAST_RADIUS, "do_logging": False}
    return dfols.solve(residuals, start, bounds=tuple(bounds), **options)


SOLVERS: dict[str, Solver] = {"least_squares": _scipy, "dfols": _dfols}


def restarted(solver: Solver, arrival: Arrival, seed: int) -> None:
    """Descend from the best of k + 4 random points, again and again, until `arrival` is done."""
    problem, rng = arrival.problem, np.random.default_rng(seed)
    k, known = problem.simulated_dim, dict[bytes, np.ndarray]()
    bounds = problem.scalar.bounds[:, :k]

    def residuals(x: np.ndarray) -> np.ndarray:
        # Both solvers begin by calling their start again, which a careful user would not pay for.
        if (key := x.tobytes()) not in known:
            known[key] = profiled_residuals(problem, arrival(x))
            if arrival.arrived or arrival.calls >= arrival.budget:
                raise _Finished
        return known[key].copy()

    with suppress(_Finished):
        while True:
            start = min(rng.uniform(*bounds, (k + 4, k)), key=lambda x: np.sum(residuals(x) ** 2))
            with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
                solver(residuals, start, bounds)
