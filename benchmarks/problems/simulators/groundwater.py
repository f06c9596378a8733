"""Steady flow through an aquifer whose log conductivity has 20 unknown modes."""

from functools import partial

import numpy as np
from scipy import stats
from scipy.linalg.lapack import dpbsv

from benchmarks.problems.base import Problem
from benchmarks.problems.mcmc import mcmc_reference
from benchmarks.problems.simulators.base import BuiltIn, SimulatorProblem, composed
from benchmarks.problems.terms import normal_sum

CELLS, MODES, WELLS = 16, 20, 30
# The field has unit variance, and the spectrum of a Matérn field with this range.
RANGE = 0.25
# Heads run from 0 to 1 in the first flow, and recharge raises them about as much in the second.
HEAD_SD, RECHARGE = 0.02, 8.0


def conductivity_modes() -> np.ndarray:
    """The `MODES x CELLS x CELLS` smoothest cosines on the unit square, weighted."""
    centres = (np.arange(CELLS) + 0.5) / CELLS
    orders = sorted(np.ndindex(MODES, MODES), key=lambda pair: np.hypot(*pair))[:MODES]
    waves = np.pi * np.array(orders)
    down, across = np.cos(waves.T[..., None] * centres)
    modes = down[:, :, None] * across[:, None, :]
    weights = 1 / (1 + RANGE**2 * (waves**2).sum(axis=1))
    weights /= np.linalg.norm(weights) * np.sqrt((modes**2).mean(axis=(1, 2)))
    return weights[:, None, None] * modes


def heads(conductivity: np.ndarray) -> np.ndarray:
    """Solve -div(K grad h) = q by finite volumes, for `n x CELLS x CELLS` values of K.

    No water crosses the sides. In the first flow h is 1 along the top and 0 along the bottom. In
    the second it is 0 along both, and rain recharges the aquifer evenly.

    Returns:
        `n x 2 x CELLS^2` heads.
    """
    count, resistance = len(conductivity), 1 / conductivity
    down = 2 / (resistance[:, 1:] + resistance[:, :-1])
    across = 2 / (resistance[:, :, 1:] + resistance[:, :, :-1])
    # The last axis holds a cell's column of the matrix, from the diagonal down.
    band = np.zeros((count, CELLS, CELLS, CELLS + 1))
    band[:, :, :-1, 1], band[:, :-1, :, CELLS] = -across, -down
    diagonal = band[..., 0]
    diagonal[:, 1:] += down
    diagonal[:, :-1] += down
    diagonal[:, :, 1:] += across
    diagonal[:, :, :-1] += across
    diagonal[:, [0, -1]] += 2 * conductivity[:, [0, -1]]
    inflow = np.zeros((count, 2, CELLS**2))
    inflow[:, 0, :CELLS], inflow[:, 1] = 2 * conductivity[:, 0], RECHARGE / CELLS**2
    systems = zip(band.reshape(count, CELLS**2, -1), inflow, strict=True)
    return np.array([dpbsv(matrix.T, right.T, lower=1)[1].T for matrix, right in systems])


def groundwater() -> SimulatorProblem:
    """The heads in 30 wells under two flows, with a standard normal prior on each mode."""
    rng, modes = np.random.default_rng(0), conductivity_modes()
    wells = np.sort(rng.choice(CELLS**2, WELLS, replace=False))

    def outputs(X: np.ndarray) -> np.ndarray:
        return heads(np.exp(np.tensordot(X, modes, 1)))[..., wells].reshape(len(X), -1)

    truth = rng.standard_normal(MODES)
    observed = rng.normal(outputs(truth[None])[0], HEAD_SD)

    def batched(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        return normal_sum(observed, F, HEAD_SD) + normal_sum(X, 0, 1)

    box = {f"z{j + 1}": (-5.0, 5.0) for j in range(MODES)}
    reference = partial(mcmc_reference, start=truth, sweeps=800)
    return SimulatorProblem(
        "groundwater",
        Problem("groundwater", box, composed(outputs, batched, MODES), reference),
        outputs,
        batched,
        residuals=lambda F, X: np.hstack([(F - observed) / HEAD_SD, X]),
        built_in=BuiltIn(
            lambda likelihoods: likelihoods.Gaussian(observed, sd=HEAD_SD),
            prior=dict.fromkeys(box, stats.norm()),
        ),
    )
