"""Pieces that several models share."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel, kl_div


def normal_sum(x: ArrayLike, mean: ArrayLike, sd: ArrayLike) -> np.ndarray:
    """Independent normal log densities, broadcast and summed over the last axis."""
    z = np.subtract(x, mean) / sd
    return (-0.5 * z**2 - np.log(sd) - 0.5 * np.log(2 * np.pi)).sum(axis=-1)


def deviance_residuals(counts: ArrayLike, means: np.ndarray) -> np.ndarray:
    """Residuals whose squares are -2 times the Poisson log likelihood, up to a constant."""
    deviance = 2 * kl_div(counts, np.maximum(means, np.finfo(float).tiny ** 0.5))
    return np.sign(means - counts) * np.sqrt(np.maximum(deviance, 0))


def columns(X: np.ndarray) -> np.ndarray:
    """Split `n x d` points into `d` columns, each `n x 1` to broadcast against data."""
    return X.T[..., None]


def log_box(**box: tuple[float, float]) -> dict[str, tuple[float, float]]:
    """The box of the logs of positive parameters, from their natural ranges."""
    return {f"log_{name}": tuple(np.log(ends).tolist()) for name, ends in box.items()}


def predator_prey(
    rates: np.ndarray, log_start: np.ndarray, times: np.ndarray, max_step: float
) -> np.ndarray:
    """Solve u' = (a - b v) u, v' = (e u - g) v by Runge-Kutta steps on log u and log v.

    Fixed steps keep the solution smooth in the parameters and the same in any batch.

    Args:
        rates: `n x 4` values of (a, b, g, e).
        log_start: `n x 2` log populations at time 0.
        times: `m` increasing times.
        max_step: The longest step.

    Returns:
        `n x 2 x m` log populations.
    """
    a, b, g, e = rates.T
    growth, coupling = np.array([a, -g]), np.array([-b, e])
    state, path = log_start.T.copy(), []

    def slope(z: np.ndarray) -> np.ndarray:
        return growth + coupling * np.exp(z)[::-1]

    for gap in np.diff(times, prepend=0):
        steps = max(int(np.ceil(gap / max_step)), 1)
        h = gap / steps
        for _ in range(steps):
            k1 = slope(state)
            k2 = slope(state + h / 2 * k1)
            k3 = slope(state + h / 2 * k2)
            k4 = slope(state + h * k3)
            state = state + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        path.append(state)
    return np.transpose(path)


def chain_response(first: ArrayLike, second: ArrayLike, t: ArrayLike) -> np.ndarray:
    """(exp(-first t) - exp(-second t)) / (second - first), also where the two rates are equal."""
    gap = np.abs(np.subtract(first, second))
    return t * np.exp(-np.minimum(first, second) * t) * exprel(-gap * t)
