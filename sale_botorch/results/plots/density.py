"""Kernel density estimates on a grid, in one and two dimensions."""

import math

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.signal import fftconvolve
from scipy.spatial import KDTree

GRID = 128
# The kernel takes its shape from neighbourhoods that hold this share of the draws, so that it
# follows a thin ridge or one of several modes and not the spread of the whole sample.
NEIGHBOURHOOD, CENTRES, NEIGHBOURS_FROM = 0.25, 100, 2000
MIN_DRAWS = 20
# On Scott's bandwidth, in one and two dimensions. An outer contour runs through sparse draws, and
# comes out ragged without it.
WIDENING = (1.0, 1.8)


def kernel_density(sample: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A density estimate of `n x k` draws, k = 1 or 2, on a grid between `2 x k` limits.

    Returns:
        The mass of each grid cell, and that of the cell at each draw (0 off the grid).
    """
    n, k = sample.shape
    cells = (sample - limits[0]) / (limits[1] - limits[0]) * GRID
    counts, _ = np.histogramdd(cells, bins=GRID, range=[(0, GRID)] * k)
    on_grid = ((cells >= 0) & (cells <= GRID)).all(-1)
    visible = cells[on_grid]
    # A cell's own width is the least that the grid can show.
    local = _local_covariance(visible[:: max(len(visible) // NEIGHBOURS_FROM, 1)])
    covariance = local * WIDENING[k - 1] ** 2 * n ** (-2 / (k + 4)) + 0.5 * np.eye(k)
    offsets = np.stack(np.meshgrid(*[np.arange(-GRID // 2, GRID // 2 + 1)] * k, indexing="ij"), -1)
    kernel = np.exp(-0.5 * ((offsets @ np.linalg.inv(covariance)) * offsets).sum(-1))
    # Dividing by the part of the kernel that lies on the grid keeps the density up at a bound.
    coverage = fftconvolve(np.ones_like(counts), kernel, mode="same")
    mass = fftconvolve(counts, kernel, mode="same").clip(min=0) / coverage / n
    at_draws = map_coordinates(mass, cells.T - 0.5, order=1, mode="nearest")
    return mass, np.where(on_grid, at_draws, 0.0)


def _local_covariance(points: np.ndarray) -> np.ndarray:
    """The covariance of a Gaussian whose draws would be as crowded as the `n x k` points."""
    k = points.shape[-1]
    if len(points) < MIN_DRAWS:
        return np.eye(k)
    root = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)) + 1e-6 * np.eye(k))
    white = np.linalg.solve(root, points.T).T
    centres = white[:: max(len(white) // CENTRES, 1)]
    distances, _ = KDTree(white).query(centres, [math.ceil(NEIGHBOURHOOD * len(white))])
    # The median of that distance in a standard Gaussian sample, in one and in two dimensions.
    gaussian = (0.40, 1.05)[k - 1]
    return root @ root.T * min(np.median(distances) / gaussian, 1.0) ** 2
