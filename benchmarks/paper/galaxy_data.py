"""Star clusters in a field of the Perseus cluster, and its geometry. Positions are in pixels."""

import csv
from pathlib import Path

import numpy as np

from benchmarks.files import data_file

KPC_PER_PIXEL = 76 / 4300
# The image's corners, anticlockwise.
MASK = np.array([[1, 1], [4095, 100.5], [4214, 4300], [219, 4044]])
KNOWN_GALAXIES = np.array([[2628.0, 1532.0], [2517.0, 3289.0]])


def in_mask(points: np.ndarray) -> np.ndarray:
    """Which of the `n x 2` points lie on the image."""
    edges, offsets = np.roll(MASK, -1, axis=0) - MASK, points[:, None] - MASK
    return (edges[:, 0] * offsets[..., 1] >= edges[:, 1] * offsets[..., 0]).all(axis=1)


def elliptical_radii(points: np.ndarray) -> np.ndarray:
    """The `2 x n` distances in kpc of `n x 2` points from the two bright galaxies."""
    z = points @ [1, 1j]
    first = z * np.exp(1j * np.radians(10)) - (800 + 1950j)
    second = (z - (2300 + 5800j)) * np.exp(1j * np.radians(30))
    squares = [first.real**2 + first.imag**2 / 1.733522, second.real**2 + second.imag**2 / 2.25]
    return KPC_PER_PIXEL * np.sqrt(squares)


def read_clusters(data_dir: str | Path | None = None) -> np.ndarray:
    """The `n x 2` positions in the data folder's `udg/v11acs_GC.csv`."""
    path = data_file(data_dir, "udg/v11acs_GC.csv")
    with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
        try:
            points = np.array([[float(row["x"]), float(row["y"])] for row in csv.DictReader(file)])
        except (KeyError, TypeError, ValueError, csv.Error) as error:
            raise ValueError(
                f"{path} needs columns x and y of numbers ({error!r}). Use the original file."
            ) from error
    if len(points) == 0 or not np.isfinite(points).all():
        raise ValueError(f"{path} has no rows, or a position is not finite. Use the original file.")
    return points
