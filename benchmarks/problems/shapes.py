"""Awkward shapes with exact references."""

import numpy as np
from scipy import stats
from scipy.special import log_ndtr

from benchmarks.problems.analytic import banded_covariance, cube
from benchmarks.problems.base import Problem
from benchmarks.problems.exact import Envelope, gaussian_envelope, sum_of_envelopes


def gaussian2() -> Problem:
    """A Gaussian with correlation 0.8."""
    bump = gaussian_envelope(np.array([0.5, -1.0]), banded_covariance(np.array([1.0, 0.6]), 0.8))
    return Problem("gaussian2", cube(2), bump.log_height, bump.reference)


def cut_gaussian3() -> Problem:
    """A correlated Gaussian with zero density beyond a paraboloid through its bulk."""
    bump = gaussian_envelope(np.zeros(3), banded_covariance(np.array([1.0, 0.8, 1.2]), 0.5))

    def model(X: np.ndarray) -> np.ndarray:
        x1, x2, x3 = X.T
        return np.where(x3 < 0.6 - 0.3 * x1**2 - 0.2 * x2**2, bump.log_height(X), -np.inf)

    return Problem("cut_gaussian3", cube(3), model, bump.reference)


def heavy_tails() -> Problem:
    """A correlated Student t with three degrees of freedom, in a box 40 to 160 scales wide."""
    shape = banded_covariance(np.array([0.5, 1.0, 1.5, 2.0]), 0.6)
    law = stats.multivariate_t([2.0, -3.0, 5.0, 0.0], shape, df=3)
    envelope = Envelope(law.logpdf, 0.0, lambda rng, n: law.rvs(n, random_state=rng))
    box = dict.fromkeys(cube(4), (-40, 40))
    return Problem("heavy_tails", box, law.logpdf, envelope.reference)


def narrow6() -> Problem:
    """An off-centre, correlated, skewed bump whose standard deviations are 1e-3 of the box."""
    centre = np.array([1.7, -2.3, 0.6, 3.1, -1.2, -2.8])
    scales = np.array([0.012, 0.008, 0.010, 0.013, 0.009, 0.011])
    bump = gaussian_envelope(centre, banded_covariance(scales, 0.6))
    skews = np.array([[2.0, 0, 0, 0, 0, 0], [0, 0, 0, 1.5, 0, -1.5]])

    def model(X: np.ndarray) -> np.ndarray:
        return bump.log_height(X) + log_ndtr((X - centre) / scales @ skews.T).sum(axis=1)

    return Problem("narrow6", cube(6), model, bump.reference)


def hidden_mode(dim: int) -> Problem:
    """Two Gaussians, 5.5 sds apart in a random direction. The narrower holds 30% of the mass."""
    rng, width = np.random.default_rng(100 + dim), 0.85
    covariance, direction = (
        banded_covariance(rng.uniform(0.25, 0.6, dim), 0.5),
        rng.normal(size=dim),
    )
    apart = 5.5 * np.linalg.cholesky(covariance) @ direction / np.linalg.norm(direction)
    first = gaussian_envelope(np.zeros(dim), covariance)
    second = gaussian_envelope(apart, width**2 * covariance, np.log(3 / 7) - dim * np.log(width))
    both = sum_of_envelopes(first, second)
    return Problem(f"hidden_mode{dim}", cube(dim), both.log_height, both.reference, held_out=True)
