"""Fields that are seen through a model: groundwater heads, and travel times."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.spatial.distance import cdist

# Takes `n x m` slopes in the outputs to `n x cells` slopes in the field.
Adjoint = Callable[[np.ndarray], np.ndarray]
# Takes `n x cells` fields to their `n x m` outputs, and the adjoint there.
Model = Callable[[np.ndarray], tuple[np.ndarray, Adjoint]]
WELLS = 6


@dataclass(frozen=True)
class Field:
    """The field is `z @ basis` for standard normal z. The data are its outputs with noise.

    With `by_cell` the parameters are the field's cells under a joint prior, and otherwise z.
    """

    basis: np.ndarray
    model: Model
    truth: np.ndarray
    observed: np.ndarray
    sd: float
    by_cell: bool

    @classmethod
    def of(
        cls, basis: np.ndarray, model: Model, noise: float, seed: int, by_cell: bool = False
    ) -> "Field":
        """The truth is a draw from the prior, and `noise` is a share of its mean output."""
        rng = np.random.default_rng([seed, len(basis)])
        truth = rng.standard_normal(len(basis))
        outputs = model(truth[None] @ basis)[0][0]
        sd = noise * float(np.abs(outputs).mean())
        return cls(basis, model, truth, rng.normal(outputs, sd), sd, by_cell)

    @property
    def prior(self) -> dict[Any, Any]:
        names = tuple(f"x{j}" for j in range(len(self.basis)))
        if self.by_cell:
            return {names: stats.multivariate_normal(cov=self.basis.T @ self.basis)}
        return dict.fromkeys(names, stats.norm())

    def cells(self, X: np.ndarray) -> np.ndarray:
        """The fields at `n x k` parameters."""
        return X if self.by_cell else X @ self.basis

    def outputs(self, X: np.ndarray) -> np.ndarray:
        return self.model(self.cells(X))[0]

    def simulate(self, x: np.ndarray) -> np.ndarray:
        return self.outputs(x[None])[0]


def cosines(size: int, count: int, decay: float) -> np.ndarray:
    """The `count x size²` smoothest products of cosines, scaled to a mean variance of 1."""
    orders = np.array(sorted(np.ndindex(size, size), key=lambda pair: np.hypot(*pair))[:count])
    down, across = np.cos(np.pi * orders.T[..., None] * (np.arange(size) + 0.5) / size)
    amplitudes = (1 + (orders**2).sum(1) / 4) ** -decay
    basis = amplitudes[:, None] * (down[:, :, None] * across[:, None, :]).reshape(count, -1)
    return basis / np.sqrt((basis**2).sum(0).mean())


def heads(fields: np.ndarray) -> tuple[np.ndarray, Adjoint]:
    """Finite volumes for -div(K grad h) = q, with h = 0 around the unit square and K = exp(field).

    The outputs are h at the wells under uniform recharge, and under two point sources together.
    """
    count, size = len(fields), round(fields.shape[1] ** 0.5)
    # A border without resistance puts the boundary half a cell away.
    resistance = np.zeros((count, size + 2, size + 2))
    resistance[:, 1:-1, 1:-1] = np.exp(-fields).reshape(count, size, size)
    down = 2 / (resistance[:, 1:, 1:-1] + resistance[:, :-1, 1:-1])
    across = 2 / (resistance[:, 1:-1, 1:] + resistance[:, 1:-1, :-1])
    band = np.zeros((count, size, size, size + 1))
    band[..., 0] = down[:, 1:] + down[:, :-1] + across[:, :, 1:] + across[:, :, :-1]
    band[:, :, :-1, 1], band[:, :-1, :, size] = -across[:, :, 1:-1], -down[:, 1:-1]
    factors = [dpbtrf(b.T, lower=1, overwrite_ab=1)[0] for b in band.reshape(count, size**2, -1)]
    lines = ((np.arange(WELLS) + 0.5) * size / WELLS).astype(int)
    wells = (lines[:, None] * size + lines).ravel()

    def solve(sources: np.ndarray) -> np.ndarray:
        pairs = zip(factors, sources, strict=True)
        return np.array([dpbtrs(factor, q.T, lower=1)[0].T for factor, q in pairs])

    sources = np.zeros((count, 2, size**2))
    sources[:, 0] = 1 / size**2
    sources[:, 1, [size // 3 * (size + 1), 2 * size // 3 * (size + 1)]] = 0.5
    head = solve(sources)

    def adjoint(slopes: np.ndarray) -> np.ndarray:
        pulls = np.zeros_like(head)
        pulls[..., wells] = slopes.reshape(count, 2, -1)
        h, a = both = np.zeros((2, count, 2, size + 2, size + 2))
        both[..., 1:-1, 1:-1] = np.reshape([head, solve(pulls)], (2, count, 2, size, size))
        vertical = down**2 * (np.diff(h, axis=2) * np.diff(a, axis=2)).sum(1)[:, :, 1:-1]
        level = across**2 * (np.diff(h, axis=3) * np.diff(a, axis=3)).sum(1)[:, 1:-1]
        faces = vertical[:, 1:] + vertical[:, :-1] + level[:, :, 1:] + level[:, :, :-1]
        return -(faces * resistance[:, 1:-1, 1:-1]).reshape(count, -1) / 2

    return head[..., wells].reshape(count, -1), adjoint


def darcy(count: int, seed: int, decay: float = 1.0, noise: float = 0.03, size: int = 18) -> Field:
    return Field.of(cosines(size, count, decay), heads, noise, seed)


def tomography(seed: int, size: int = 12, stations: int = 8) -> Field:
    """Times along straight rays between two boreholes. The parameters are log slownesses."""
    depths, along = (np.arange(stations) + 0.5) / stations, (np.arange(600) + 0.5) / 600
    lengths = np.zeros((stations**2, size**2))
    for ray, (i, j) in enumerate(np.ndindex(stations, stations)):
        rise = depths[j] - depths[i]
        crossed = ((depths[i] + rise * along) * size).astype(int) * size + (along * size) // 1
        np.add.at(lengths[ray], crossed.astype(int), np.hypot(1, rise) / len(along))

    def times(fields: np.ndarray) -> tuple[np.ndarray, Adjoint]:
        slowness = np.exp(fields)
        return slowness @ lengths.T, lambda slopes: slopes @ lengths * slowness

    centres = np.array(list(np.ndindex(size, size))) / size
    covariance = 0.3**2 * np.exp(-cdist(centres, centres) / 0.3)
    return Field.of(np.linalg.cholesky(covariance).T, times, 0.02, seed, by_cell=True)


# Each problem by its seed, and the calls that it is given.
PROBLEMS: dict[str, tuple[Callable[[int], Field], int]] = {
    "darcy100": (partial(darcy, 100), 500),
    "darcy300": (partial(darcy, 300), 1000),
    "rough100": (partial(darcy, 100, decay=0.6, noise=0.01), 1000),
    "tomography144": (tomography, 500),
    "darcy1000": (partial(darcy, 1000, size=32), 2000),
}
