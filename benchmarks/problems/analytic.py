"""The paper's four analytic targets on [-5, 5]^d, with constants omitted as it omits them."""

import numpy as np
from scipy.linalg import toeplitz

from benchmarks.problems.base import BatchDensity, Problem
from benchmarks.problems.exact import Envelope, gaussian_envelope, sum_of_envelopes

HALF_WIDTH = 5.0
# The paper's r, tau_tail and lambda_tail.
TAIL_RADIUS, TAIL_SOFTNESS, TAIL_WEIGHT = 2.0, 0.35, 0.10
# The width of the Bimodal target's second mode, relative to its first.
SECOND_MODE_WIDTH = 0.85


def cube(dim: int) -> dict[str, tuple[float, float]]:
    """The box [-5, 5]^d, with parameters `x1` to `xd`."""
    return {f"x{j + 1}": (-HALF_WIDTH, HALF_WIDTH) for j in range(dim)}


def banded_covariance(scales: np.ndarray, correlation: float) -> np.ndarray:
    """The covariance with these standard deviations and correlations `correlation^|i - j|`."""
    return toeplitz(correlation ** np.arange(len(scales))) * np.outer(scales, scales)


def scales(dim: int) -> np.ndarray:
    """The standard deviations of the Quartic target's Gaussian core."""
    return 0.30 * 6 ** np.linspace(0, 1, dim)


def tail_excess(X: np.ndarray) -> np.ndarray:
    """By how much each squared coordinate lies beyond the tail radius, as a soft positive part."""
    excess = ((X / scales(X.shape[1])) ** 2 - TAIL_RADIUS**2) / TAIL_SOFTNESS
    return TAIL_SOFTNESS * np.logaddexp(0, excess)


def _quartic_parts(dim: int) -> tuple[BatchDensity, Envelope]:
    core = gaussian_envelope(np.zeros(dim), banded_covariance(scales(dim), 0.5))

    def model(X: np.ndarray) -> np.ndarray:
        return core.log_height(X) - TAIL_WEIGHT * (tail_excess(X) ** 2).sum(axis=1)

    return model, core


def quartic(dim: int) -> Problem:
    """A correlated Gaussian whose tails turn quartic beyond two standard deviations."""
    model, envelope = _quartic_parts(dim)
    return Problem(f"quartic{dim}", cube(dim), model, envelope.reference)


def bimodal(dim: int) -> Problem:
    """The Quartic target plus a Gaussian mode that holds about 28% of the mass."""
    first, first_envelope = _quartic_parts(dim)
    second = gaussian_envelope(
        mean=np.full(dim, np.sqrt(8 / dim)),
        covariance=banded_covariance(SECOND_MODE_WIDTH * scales(dim), 0.5),
        log_peak=-0.5 + (3 - dim) * np.log(SECOND_MODE_WIDTH),
    )
    return Problem(
        f"bimodal{dim}",
        cube(dim),
        lambda X: np.logaddexp(first(X), second.log_height(X)),
        sum_of_envelopes(first_envelope, second).reference,
    )


def funnel(dim: int) -> Problem:
    """Neal's funnel: `x1` is the log variance of the other parameters."""

    def model(X: np.ndarray) -> np.ndarray:
        head, squares = X[:, 0], (X[:, 1:] ** 2).sum(axis=1)
        return -0.5 * (head**2 + (dim - 1) * head + np.exp(-head) * squares)

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        X = rng.standard_normal((n, dim))
        X[:, 1:] *= np.exp(X[:, :1] / 2)
        return X

    envelope = Envelope(model, dim / 2 * np.log(2 * np.pi), draw)
    return Problem(f"funnel{dim}", cube(dim), model, envelope.reference)


def rosenbrock(dim: int) -> Problem:
    """A chain of curved ridges: each parameter lies near the square of the one before."""

    def ridges(X: np.ndarray) -> np.ndarray:
        return -((X[:, :-1] ** 2 - X[:, 1:]) ** 2).sum(axis=1)

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        X = rng.normal(scale=np.sqrt(0.5), size=(n, dim))
        X[:, 0] = rng.uniform(-HALF_WIDTH, HALF_WIDTH, n)
        for j in range(1, dim):
            # A draw that has left the box is rejected, so the cap only prevents overflow.
            X[:, j] += np.minimum(X[:, j - 1] ** 2, HALF_WIDTH**2)
        return X

    envelope = Envelope(ridges, np.log(2 * HALF_WIDTH) + (dim - 1) / 2 * np.log(np.pi), draw)
    return Problem(
        f"rosenbrock{dim}",
        cube(dim),
        lambda X: ridges(X) - ((X[:, :-1] - 1) ** 2).sum(axis=1) / 100,
        envelope.reference,
    )
