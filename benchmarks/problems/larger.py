"""Three models of 12 to 24 parameters, on simulated data. All are kept out of tuning."""

from functools import partial

import numpy as np
from scipy.special import gammaln, log_ndtr

from benchmarks.problems.base import Problem
from benchmarks.problems.mcmc import mcmc_reference
from benchmarks.problems.terms import normal_sum


def spectrum12() -> Problem:
    """Three overlapping emission lines on a sloping continuum, with an unknown noise level."""
    channels = np.linspace(0, 10, 150)

    def curve(X: np.ndarray) -> np.ndarray:
        height, centre, width = (X[:, j:9:3, None] for j in range(3))
        lines = height * np.exp(-0.5 * ((channels - centre) / width) ** 2)
        return lines.sum(axis=1) + X[:, 9:10] + X[:, 10:11] * channels

    truth = np.array([5, 2.4, 0.5, 3, 4.6, 0.8, 4, 7.3, 0.4, 1, 0.1, 0.25])
    y = np.random.default_rng(8).normal(curve(truth[None])[0], truth[-1])
    box: dict[str, tuple[float, float]] = {}
    for j, window in enumerate([(1.5, 3.3), (3.7, 5.8), (6.3, 8.5)], start=1):
        box |= {f"height{j}": (0.5, 10), f"centre{j}": window, f"width{j}": (0.15, 1.5)}
    box |= {"level": (-1, 3), "tilt": (-0.3, 0.5), "sigma": (0.05, 2)}
    reference = partial(mcmc_reference, start=truth, sweeps=500)
    return Problem(
        "spectrum12", box, lambda X: normal_sum(y, curve(X), X[:, 11:]), reference, held_out=True
    )


def clinics18() -> Problem:
    """Poisson counts with four covariates, and a centred random effect for each of 12 clinics."""
    rng = np.random.default_rng(9)
    clinic, design = np.repeat(np.arange(12), 15), rng.standard_normal((180, 4))
    truth = np.concatenate([rng.normal(1, 0.6, 12), [0.4, -0.3, 0.15, 0], [1, 0.6]])

    def log_rates(X: np.ndarray) -> np.ndarray:
        return X[:, clinic] + X[:, 12:16] @ design.T

    counts = rng.poisson(np.exp(log_rates(truth[None])[0]))

    def model(X: np.ndarray) -> np.ndarray:
        logs = log_rates(X)
        fit = (counts * logs - np.exp(logs) - gammaln(counts + 1)).sum(axis=1)
        return fit + normal_sum(X[:, :12], X[:, 16:17], X[:, 17:]) + normal_sum(X[:, 12:], 0, 2)

    box: dict[str, tuple[float, float]] = {f"clinic{j + 1}": (-2, 4) for j in range(12)}
    box |= {f"beta{j + 1}": (-1, 1) for j in range(4)} | {"mu": (-2, 4), "tau": (0.05, 3)}
    reference = partial(mcmc_reference, start=truth, sweeps=500)
    return Problem("clinics18", box, model, reference, held_out=True)


def league24() -> Problem:
    """A probit rating of 23 teams from two seasons of matches, with a home advantage."""
    rng = np.random.default_rng(10)
    home, away = np.tile(np.nonzero(~np.eye(23, dtype=bool)), 2)
    truth = np.append(rng.normal(0, 0.5, 23), 0.3)

    def margins(X: np.ndarray) -> np.ndarray:
        return X[:, home] - X[:, away] + X[:, 23:]

    signs = np.sign(rng.normal(margins(truth[None])[0]))

    def model(X: np.ndarray) -> np.ndarray:
        return log_ndtr(signs * margins(X)).sum(axis=1) + normal_sum(X, 0, 1)

    box: dict[str, tuple[float, float]] = {f"team{j + 1}": (-3, 3) for j in range(23)}
    reference = partial(mcmc_reference, start=truth, sweeps=400)
    return Problem("league24", box | {"home": (-1, 1)}, model, reference, held_out=True)
