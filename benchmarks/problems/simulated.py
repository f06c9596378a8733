"""The paper's two simulated examples, with its generating values, priors and boxes."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats
from scipy.interpolate import BSpline, make_interp_spline
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.distance import pdist, squareform
from scipy.special import gamma, kv

from benchmarks.problems.base import Problem, Reference
from benchmarks.problems.mcmc import mcmc_reference
from benchmarks.problems.terms import normal_sum, predator_prey

# A quintic spline in log distance replaces 19,900 Bessel functions a call by this many.
SPLINE_NODES, SPLINE_DEGREE = 128, 5
# About a hundred steps per cycle of the populations.
LOTKA_VOLTERRA_STEP = 0.05


class MaternField:
    """A Matérn random field observed with noise at `m x 2` distinct sites.

    A point is (mu, delta, sigma_f, length, nu), and distances are scaled by sqrt(2 nu) / length.
    """

    def __init__(self, sites: np.ndarray) -> None:
        log_distances = np.log(pdist(sites))
        log_nodes = np.linspace(log_distances.min(), log_distances.max(), SPLINE_NODES)
        spline = make_interp_spline(log_nodes, np.eye(SPLINE_NODES), k=SPLINE_DEGREE)
        self._nodes = np.exp(log_nodes)
        self._to_coefficients = spline.c
        self._to_pairs = BSpline.design_matrix(log_distances, spline.t, SPLINE_DEGREE)

    def factor(self, x: np.ndarray) -> np.ndarray:
        """The lower Cholesky factor of the observations' covariance."""
        _, delta, sigma, length, nu = x
        r = np.sqrt(2 * nu) * self._nodes / length
        at_nodes = sigma**2 * 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)
        covariance = squareform(self._to_pairs @ (self._to_coefficients @ at_nodes))
        np.fill_diagonal(covariance, sigma**2 + delta**2)
        return cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)

    def log_likelihood(self, x: np.ndarray, y: np.ndarray) -> float:
        """The log density of the `m` observations `y`."""
        factor = self.factor(x)
        white = solve_triangular(factor, y - x[0], lower=True, check_finite=False)
        return float(normal_sum(white, 0, 1) - np.log(factor.diagonal()).sum())


def random_field() -> Problem:
    """The five parameters of a Matérn field, on their natural scales, from 200 uniform sites."""
    rng = np.random.default_rng(0)
    truth = np.array([0, 0.1, 1, 0.12, 1.5])
    field = MaternField(rng.random((200, 2)))
    y = truth[0] + field.factor(truth) @ rng.standard_normal(200)

    def model(X: np.ndarray) -> np.ndarray:
        log_scales = np.log(X[:, 1:4])
        return (
            np.array([field.log_likelihood(x, y) for x in X])
            + normal_sum(X[:, :1], 0, 2)
            + normal_sum(log_scales, np.log([0.1, 1, 0.15]), 0.5)
            - log_scales.sum(axis=1)
            + stats.gamma.logpdf(X[:, 4], 3, scale=1 / 2)
        )

    box = {
        "mu": (-4, 4),
        "delta": (0.01, 2),
        "sigma_f": (0.1, 4),
        "length": (0.01, 1),
        "nu": (0.5, 5),
    }
    return Problem("random_field", box, model, partial(mcmc_reference, start=truth, sweeps=300))


def random_field_log() -> Problem:
    """The same posterior, in the logs of the three scales, on which the paper states its priors."""
    natural, scales = random_field(), slice(1, 4)

    def to_logs(X: np.ndarray) -> np.ndarray:
        X = X.copy()
        X[:, scales] = np.log(X[:, scales])
        return X

    def model(X: np.ndarray) -> np.ndarray:
        points = X.copy()
        points[:, scales] = np.exp(X[:, scales])
        return natural.model(points) + X[:, scales].sum(axis=1)

    def reference(problem: Problem, rng: np.random.Generator) -> Reference:
        return replace(natural.truth, draws=to_logs(natural.truth.draws))

    names = ("mu", "log_delta", "log_sigma_f", "log_length", "nu")
    box = dict(zip(names, map(tuple, to_logs(natural.bounds).T.tolist()), strict=True))
    return Problem("random_field_log", box, model, reference)


def lotka_volterra() -> Problem:
    """Predator and prey at 20 times, with log alpha = m + d and log gamma = m - d."""
    times = np.linspace(0.5, 20, 20)
    log_truth = np.log([1, 0.05, 1.5, 0.075, 30, 4, 0.25])
    prior_sd = np.array([0.75, 1, 0.75, 1, 0.75, 0.75, 0.75])
    to_logs = np.eye(7)
    to_logs[np.ix_([0, 2], [0, 2])] = [[1, 1], [1, -1]]

    def observations(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        path = predator_prey(np.exp(logs[:, :4]), logs[:, 4:6], times, LOTKA_VOLTERRA_STEP)
        return path.reshape(len(logs), -1), np.exp(logs[:, 6:])

    y = np.random.default_rng(0).normal(*observations(log_truth[None]))

    def model(X: np.ndarray) -> np.ndarray:
        logs = X @ to_logs
        log_prior = normal_sum(logs, log_truth, prior_sd) + np.log(2)  # |det to_logs| = 2
        return normal_sum(y, *observations(logs)) + log_prior

    box = {
        "m": (0.1, 0.3),
        "log_beta": (-4, -2),
        "d": (-0.7, 0.5),
        "log_delta": (-3.5, -1.5),
        "log_x0": (2.5, 4),
        "log_y0": (0.5, 2),
        "log_sigma": (-2.5, -0.5),
    }
    reference = partial(mcmc_reference, start=np.linalg.solve(to_logs, log_truth), sweeps=400)
    return Problem("lotka_volterra", box, model, reference)
