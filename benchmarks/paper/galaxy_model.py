"""The posterior of two Sérsic profiles, with a field of unexplained clusters integrated out."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, ndtr, softmax

from benchmarks.paper.cox import Laplace, Pattern, Precision, matern_precision
from benchmarks.paper.galaxy_data import KPC_PER_PIXEL, MASK, elliptical_radii, in_mask
from benchmarks.problems.terms import normal_sum

# The paper's box, with radii in kpc.
BOX = {"R1": (2.0, 30.0), "n1": (0.05, 4.0), "R2": (2.0, 45.0), "n2": (0.05, 4.0)}
# Log-normal priors. The radii's medians are those of the author's earlier fit of this field.
PRIOR_MEDIAN = np.array([12.5, 1.0, 15.9, 1.0])
PRIOR_LOG_SD = np.array([0.25, 0.3, 0.25, 0.3])
# Medians of the penalised-complexity priors on the field's range, in pixels, and its sd.
MEDIAN_RANGE, MEDIAN_SD = 400.0, 1.5
# A vague prior for the background and the profiles' heights.
COEFFICIENT_SD = 1000**0.5
# Pixels of grid beyond the image, which keep the reflecting edges away from it.
MARGIN = 300.0
# The intensity is integrated over sites at most this many pixels apart.
SITE_SPACING = 50.0
# Where the hyperparameters' posterior is scanned, and how many nats down each scan follows it.
SCAN_LOG_RANGES = np.linspace(np.log(40), np.log(20_000), 11)
SCAN_SDS = np.arange(0.05, 5, 0.1)
SCAN_DEPTH = 10.0


def sersic(theta: ArrayLike, radii: np.ndarray) -> np.ndarray:
    """The `3 x n` covariates at `2 x n` radii: a constant, and each exp(-(r / R)^(1 / n))."""
    scale, index = np.reshape(theta, (2, 2, 1)).transpose(1, 0, 2)
    # The floor keeps subnormal numbers, which are slow, out of the fit.
    profiles = np.exp(-np.minimum((radii / scale) ** (1 / index), 100))
    return np.vstack([np.ones(radii.shape[1]), profiles])


def log_prior(theta: ArrayLike) -> float:
    """The log-normal prior of (R1, n1, R2, n2)."""
    logs = np.log(np.asarray(theta, dtype=float))
    return float(normal_sum(logs, np.log(PRIOR_MEDIAN), PRIOR_LOG_SD) - logs.sum())


def log_hyperprior(log_range: float, sd: float) -> float:
    """The density of the field's log range and its sd, when 1 / range and sd are exponential."""
    scaled, rate = np.log(2) * MEDIAN_RANGE / np.exp(log_range), np.log(2) / MEDIAN_SD
    return float(np.log(scaled * rate) - scaled - rate * sd)


def gauss_rule(
    points: np.ndarray, log_masses: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights that match a discrete law's moments below degree `2 order`."""
    points, masses = points[log_masses > -np.inf], softmax(log_masses[log_masses > -np.inf])
    powers = np.vander(points - masses @ points, order, increasing=True)
    basis = np.linalg.qr(np.sqrt(masses)[:, None] * powers)[0]
    nodes, vectors = np.linalg.eigh(basis.T * points @ basis)
    return nodes, vectors[0] ** 2


def _lattice(counts: tuple[int, int], spacing: float, origin: np.ndarray) -> np.ndarray:
    rows, columns = np.indices(counts).reshape(2, -1)
    return origin + spacing * (np.column_stack([columns, rows]) + 0.5)


class Residual(NamedTuple):
    """Each cell's mean of exp U and P(U > 0), U being the field less its average on the image."""

    intensity: np.ndarray
    positive: np.ndarray


class GalaxyModel:
    """The log posterior of (R1, n1, R2, n2), given the positions of star clusters.

    The field's range and sd are integrated out by one Gauss rule, built for their skewed posterior
    at the prior's median. So a value is smooth in the parameters, and does not depend on earlier
    calls.

    Args:
        clusters: `n x 2` positions in pixels.
        cell: The side of the field's cells, in pixels.
        order: Nodes of the rule along each of its two axes.

    Attributes:
        shape: The grid's rows and columns. A row has one y.
        centres: The `N x 2` centres of its cells, row by row.
    """

    def __init__(self, clusters: ArrayLike, cell: float = 80.0, order: int = 4) -> None:
        clusters = np.asarray(clusters, dtype=float)
        origin = MASK.min(axis=0) - MARGIN
        columns, rows = np.ceil((MASK.max(axis=0) + MARGIN - origin) / cell).astype(int).tolist()
        self.shape, self._cell = (rows, columns), cell
        self.centres = _lattice(self.shape, cell, origin)

        def cells_of(points: np.ndarray) -> np.ndarray:
            return np.ravel_multi_index(((points - origin) // cell).astype(int).T[::-1], self.shape)

        low, high = MASK.min(axis=0), MASK.max(axis=0)
        if clusters.shape[1:] != (2,) or not ((low <= clusters) & (clusters <= high)).all():
            raise ValueError(f"clusters must be n x 2 positions in pixels, from {low} to {high}.")
        split = int(np.ceil(cell / SITE_SPACING))
        sites = _lattice((rows * split, columns * split), cell / split, origin)
        sites = sites[in_mask(sites)]
        self._counts = np.bincount(cells_of(clusters), minlength=rows * columns)
        self._site_cells, self._area = cells_of(sites), (KPC_PER_PIXEL * cell / split) ** 2
        self._radii = elliptical_radii(clusters), elliptical_radii(sites)
        self._fit_rule(order)

    def log_density(self, theta: ArrayLike) -> float:
        """The log of the marginal likelihood times the prior."""
        terms = self._log_weights + [fit.log_evidence for fit in self._fits(theta)]
        return float(logsumexp(terms)) + log_prior(theta)

    def residual(self, theta: ArrayLike) -> tuple[float, Residual]:
        """The log density, and the field's posterior given these parameters."""
        found = [(fit.log_evidence, *fit.field()) for fit in self._fits(theta)]
        log_evidence, mean, variance = map(np.array, zip(*found, strict=True))
        terms = self._log_weights + log_evidence
        maps = np.exp(mean + variance / 2), ndtr(mean / np.sqrt(variance))
        return float(logsumexp(terms)) + log_prior(theta), Residual(*softmax(terms) @ maps)

    def pattern(self, theta: ArrayLike) -> Pattern:
        """The latent Gaussian model's data, given these parameters."""
        at_clusters, at_sites = (sersic(theta, radii) for radii in self._radii)
        totals = at_clusters.sum(axis=1)
        return Pattern(self._counts, totals, self._site_cells, at_sites, self._area, COEFFICIENT_SD)

    def precision(self, log_range: float, sd: float) -> Precision:
        """The field's prior, given the log of its range in pixels, and its sd."""
        return matern_precision(self.shape, np.exp(log_range) / self._cell, sd)

    def _fits(self, theta: ArrayLike) -> Iterator[Laplace]:
        pattern, shift = self.pattern(theta), 0.0
        for precision, pilot in zip(self._precisions, self._pilots, strict=True):
            # Neighbouring nodes move alike when the parameters change.
            fit = Laplace(pattern, precision, pilot + shift)
            shift = fit.mode - pilot
            yield fit

    def _scan(self, pattern: Pattern, log_range: float) -> np.ndarray:
        """The log joint density of the data and the hyperparameters, along `SCAN_SDS`."""
        values, start = np.full(len(SCAN_SDS), -np.inf), np.zeros(len(self._counts) + 3)
        for index, sd in enumerate(SCAN_SDS):
            fit = Laplace(pattern, self.precision(log_range, sd), start)
            values[index], start = fit.log_evidence + log_hyperprior(log_range, sd), fit.mode
            if values[index] < values.max() - SCAN_DEPTH:
                break
        return values

    def _fit_rule(self, order: int) -> None:
        pattern, nodes, weights = self.pattern(PRIOR_MEDIAN), [], []
        masses = logsumexp([self._scan(pattern, value) for value in SCAN_LOG_RANGES], axis=1)
        for log_range, share in zip(*gauss_rule(SCAN_LOG_RANGES, masses, order), strict=True):
            sds, shares = gauss_rule(SCAN_SDS, self._scan(pattern, log_range), order)
            nodes += [(log_range, sd) for sd in sds]
            weights += list(share * shares)
        self._precisions = [self.precision(*node) for node in nodes]
        start = np.zeros(len(self._counts) + 3)
        fits = [Laplace(pattern, precision, start) for precision in self._precisions]
        self._pilots = [fit.mode for fit in fits]
        # The rule averages the ratio of the likelihood to that at the prior's median.
        log_total = logsumexp(masses) + np.log(np.diff(SCAN_LOG_RANGES)[0] * np.diff(SCAN_SDS)[0])
        self._log_weights = np.log(weights) + log_total - [fit.log_evidence for fit in fits]
