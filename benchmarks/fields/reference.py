"""The true posterior of a field, by HMC with adjoint gradients. It shares no code with ours."""

import numpy as np

from benchmarks.fields.problems import Field

CHAINS, WINDOWS, WINDOW, SWEEPS, LEAPFROGS = 16, 3, 15, 200, 20


def moments(problem: Field) -> dict[str, np.ndarray]:
    """The mean and sd of the cells, parameters and outputs, and the reference's own error."""
    Z = sample(problem, np.random.default_rng(0))
    cells = Z @ problem.basis
    outputs = np.array([problem.model(sweep)[0] for sweep in cells])
    found = {"cells": cells, "parameters": cells if problem.by_cell else Z, "outputs": outputs}
    floor = np.sqrt((cells.mean(0).var(0, ddof=1) / CHAINS / cells.var((0, 1))).mean())
    summary = {name: np.array([v.mean((0, 1)), v.std((0, 1))]) for name, v in found.items()}
    return summary | {"floor": floor}


def sample(problem: Field, rng: np.random.Generator) -> np.ndarray:
    """`SWEEPS x CHAINS x k` draws of z. Chains start at the truth, which is itself a draw."""

    def density(Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        outputs, adjoint = problem.model(np.clip(Z @ problem.basis, -30, 30))
        residuals = (problem.observed - outputs) / problem.sd
        value = -((residuals**2).sum(1) + (Z**2).sum(1)) / 2
        return value, adjoint(residuals / problem.sd) @ problem.basis.T - Z

    Z, step, draws = np.tile(problem.truth, (CHAINS, 1)), 0.1, []
    value, slope = density(Z)
    for sweep in range(-WINDOWS * WINDOW, SWEEPS):
        if sweep < 0 and sweep % WINDOW == 0:
            root = np.linalg.inv(np.linalg.cholesky(_gauss_newton(problem, Z)))
        steps = step * rng.uniform(0.6, 1.2, (CHAINS, 1))
        start = rng.standard_normal(Z.shape)
        new, momentum = Z, start + steps / 2 * (slope @ root.T)
        for left in reversed(range(LEAPFROGS)):
            new = new + steps * (momentum @ root)
            new_value, new_slope = density(new)
            momentum += steps * (new_slope @ root.T) / (1 if left else 2)
        gain = new_value - value + ((start**2).sum(1) - (momentum**2).sum(1)) / 2
        taken = np.log(rng.random(CHAINS)) < gain
        Z, slope = (np.where(taken[:, None], a, b) for a, b in ((new, Z), (new_slope, slope)))
        value = np.where(taken, new_value, value)
        if sweep < 0:
            step *= np.exp((taken.mean() - 0.8) / 2)
        else:
            draws.append(Z)
    return np.array(draws)


def _gauss_newton(problem: Field, Z: np.ndarray) -> np.ndarray:
    """The Gauss-Newton precision, averaged over the chains."""
    adjoint, precision = problem.model(Z @ problem.basis)[1], np.eye(Z.shape[1])
    for row in np.eye(len(problem.observed)):
        slopes = adjoint(np.tile(row, (len(Z), 1))) @ problem.basis.T / problem.sd
        precision += slopes.T @ slopes / len(Z)
    return precision
