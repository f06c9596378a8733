"""The map of the star clusters that the background and the bright galaxies do not explain."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy.special import softmax

import sale_botorch as sale
from benchmarks.paper.galaxy_data import KNOWN_GALAXIES, MASK, in_mask
from benchmarks.paper.galaxy_model import GalaxyModel, Residual
from benchmarks.store import Record

# A galaxy's clusters lie within about this many pixels (2.7 kpc) of its centre.
NEAR = 150.0


def sign_rule(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for a standard normal: its mode, and a node for each choice of signs.

    The rule is exact up to degree three, and for the fourth power of the radius.
    """
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=dim))) * np.sqrt(1 + 2 / dim)
    weights = np.append(2, np.full(len(corners), dim / len(corners))) / (dim + 2)
    return np.vstack([np.zeros(dim), corners]), weights


def residual_map(model: GalaxyModel, result: sale.Result) -> tuple[Residual, np.ndarray]:
    """The field's posterior averaged over 17 values of the parameters, and their weights.

    The nodes lie about the mode, along the axes of the posterior's covariance. Each weight is
    corrected by the true density, and a node outside the box has none.
    """
    variances, axes = np.linalg.eigh(np.cov(result.sample(4000, seed=0).numpy().T))
    Z, weights = sign_rule(len(variances))
    nodes = result.mode.numpy() + Z * np.sqrt(variances) @ axes.T
    inside = result.log_prob(nodes).isfinite().numpy()
    values, residuals = zip(*map(model.residual, nodes[inside]), strict=True)
    weights[inside] = softmax(np.log(weights[inside]) + values + (Z[inside] ** 2).sum(axis=1) / 2)
    weights[~inside] = 0
    return Residual(*np.tensordot(weights[inside], residuals, 1)), weights


def excesses(centres: np.ndarray, residual: Residual) -> list[Record]:
    """The highest cell near each known galaxy, and how it ranks among the image's cells."""
    on_image, found = residual.intensity[in_mask(centres)], []
    for galaxy in KNOWN_GALAXIES:
        distances = np.linalg.norm(centres - galaxy, axis=1)
        near = np.flatnonzero(distances <= max(NEAR, distances.min()))
        cell = near[residual.intensity[near].argmax()]
        peak = residual.intensity[cell]
        found.append(
            {
                "intensity": peak,
                "positive": residual.positive[cell],
                "rank": (on_image >= peak).sum(),
                "cells": len(on_image),
                "median": np.median(on_image),
            }
        )
    return found


def plot_map(axes: Axes, x: ArrayLike, y: ArrayLike, intensity: ArrayLike) -> None:
    """Draw `rows x columns` values at cells with these centres, and ring the known galaxies."""
    outside = ~in_mask(np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2))
    values = np.ma.array(intensity, mask=outside, dtype=float)
    mesh = axes.pcolormesh(x, y, values, cmap="viridis")
    axes.scatter(*KNOWN_GALAXIES.T, s=500, facecolors="none", edgecolors="red")
    axes.set(xlim=(0, MASK[:, 0].max()), ylim=(0, MASK[:, 1].max()))
    axes.set(aspect="equal", xlabel="x (pixels)", ylabel="y (pixels)")
    axes.figure.colorbar(mesh, ax=axes, label="Posterior mean of exp U", shrink=0.8)
