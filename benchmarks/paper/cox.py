"""A log-Gaussian Cox process with a Matérn (nu = 1) field on a grid, by Laplace's method.

The log intensity is a linear predictor plus a field that is constant on each cell. The field has
the precision of the equation (kappa^2 - Laplacian) u = white noise, which is a band matrix.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_triangular
from scipy.special import ellipe

# Newton's decrement, in nats. The determinant is first order in the mode's error, hence so small.
TOLERANCE = 1e-9
MAX_STEPS = 200
# Below this decrement the Hessian has all but settled, and its factor serves further steps.
SETTLED = 1.0


class Precision(NamedTuple):
    """A field's precision as a matrix and in LAPACK's lower band storage, with its log det."""

    matrix: sparse.sparray
    band: np.ndarray
    log_det: float


def _second_difference(size: int) -> sparse.sparray:
    difference = sparse.eye_array(size - 1, size, k=1) - sparse.eye_array(size - 1, size)
    return difference.T @ difference


def matern_precision(shape: tuple[int, int], reach: float, sd: float) -> Precision:
    """The precision of a field on `rows x columns` cells, in row-major order.

    Args:
        shape: The grid. Its edges reflect, which raises the variance within `reach` of them.
        reach: The range sqrt(8) / kappa in cells, at which the correlation is about 0.14.
        sd: The standard deviation that the field would have on an endless grid.
    """
    kappa2, size = 8 / reach**2, shape[0] * shape[1]
    centre = kappa2 + 4
    # The integral of the lattice's spectrum. It tends to 1 / (4 pi kappa^2) as cells shrink.
    scale = 2 * ellipe(16 / centre**2) / (np.pi * (centre**2 - 16)) / sd**2
    root = sparse.kronsum(*map(_second_difference, shape[::-1])) + kappa2 * sparse.eye_array(size)
    matrix = sparse.csr_array(scale * (root @ root))
    lower = sparse.tril(matrix).tocoo()
    band = np.zeros((2 * shape[1] + 1, size), order="F")
    band[lower.row - lower.col, lower.col] = lower.data
    waves = [2 - 2 * np.cos(np.pi * np.arange(count) / count) for count in shape]
    log_det = size * np.log(scale) + 2 * np.log(kappa2 + np.add.outer(*waves)).sum()
    return Precision(matrix, band, float(log_det))


@dataclass(frozen=True)
class Pattern:
    """Points on `N` cells, with `p` covariates.

    Attributes:
        counts: The `N` numbers of points.
        totals: The `p` covariates, each summed over the points.
        cells: The cell of each of `m` sites, over which the intensity is integrated.
        covariates: `p x m`, at those sites.
        area: The area that a site stands for.
        coefficient_sd: The sd of each coefficient's normal prior about 0.
    """

    counts: np.ndarray
    totals: np.ndarray
    cells: np.ndarray
    covariates: np.ndarray
    area: float
    coefficient_sd: float


class _Hessian:
    """Minus the log joint density's Hessian: a band for the field, bordered by the coefficients."""

    def __init__(self, pattern: Pattern, precision: Precision, rates: np.ndarray) -> None:
        cells, size, weighted = pattern.cells, len(pattern.counts), pattern.covariates * rates
        band = precision.band.copy(order="F")
        band[0] += np.bincount(cells, rates, size)
        self.factor = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
        border = np.array([np.bincount(cells, row, size) for row in weighted]).T
        self.response = self._solve_band(border)
        corner = weighted @ pattern.covariates.T + np.eye(len(weighted)) / pattern.coefficient_sd**2
        self.schur = corner - border.T @ self.response

    def _solve_band(self, right: np.ndarray) -> np.ndarray:
        return cho_solve_banded((self.factor, True), right, check_finite=False)

    def solve(self, right: np.ndarray) -> np.ndarray:
        field, rest = np.split(right, [len(self.response)])
        coefficients = np.linalg.solve(self.schur, rest - field @ self.response)
        return np.append(self._solve_band(field) - self.response @ coefficients, coefficients)

    def log_det(self) -> float:
        return 2 * np.log(self.factor[0]).sum() + np.linalg.slogdet(self.schur)[1]

    def field_variance(self) -> np.ndarray:
        """The field's part of the inverse's diagonal, by Takahashi's recursion over blocks."""
        width, size = len(self.factor) - 1, self.factor.shape[1]
        diagonal, later = np.empty(size), np.zeros((0, 0))
        for start in reversed(range(0, size, width)):
            band = self.factor[:, start : start + width]
            count = band.shape[1]
            panel, index = np.zeros((count + width, count)), np.arange(count)
            panel[np.arange(width + 1)[:, None] + index, index] = band
            inverse = solve_triangular(panel[:count], np.eye(count), lower=True)
            below = panel[count : count + len(later)] @ inverse
            later = inverse.T @ inverse + below.T @ later @ below
            diagonal[start : start + count] = later.diagonal()
        return diagonal + (self.response @ np.linalg.inv(self.schur) * self.response).sum(axis=1)


class Laplace:
    """The Gaussian approximation to the field and the coefficients, at their joint mode.

    Args:
        pattern: The data.
        precision: The field's prior.
        start: A guess at `mode`.

    Attributes:
        mode: The `N` values of the field, then the `p` coefficients.
        log_evidence: The log of the integral over both, of the priors times the likelihood
            exp(sum of log intensities at the points - integral of the intensity).
    """

    def __init__(self, pattern: Pattern, precision: Precision, start: np.ndarray) -> None:
        self._pattern, self._precision = pattern, precision
        self.mode, value, rates = self._climb(start)
        self._hessian = _Hessian(pattern, precision, rates)
        log_det_prior = precision.log_det - 2 * len(pattern.totals) * np.log(pattern.coefficient_sd)
        self.log_evidence = float(value + (log_det_prior - self._hessian.log_det()) / 2)

    def field(self) -> tuple[np.ndarray, np.ndarray]:
        """The `N` means and `N` variances of the field less its average over the sites.

        The data cannot tell the field's level from an intercept. At a long range its variance is
        so large that it would swamp the mean of exp(field).
        """
        size, cells = len(self._pattern.counts), self._pattern.cells
        average = np.bincount(cells, minlength=len(self.mode)) / len(cells)
        covariance = self._hessian.solve(average)
        variance = self._hessian.field_variance() - 2 * covariance[:size] + average @ covariance
        return self.mode[:size] - average @ self.mode, variance

    def _evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The log joint density less its constants, its gradient, and each site's mean count."""
        pattern = self._pattern
        field, coefficients = np.split(x, [len(pattern.counts)])
        observed = np.append(pattern.counts, pattern.totals)
        pull = np.append(self._precision.matrix @ field, coefficients / pattern.coefficient_sd**2)
        # A step that is too long overflows, and is then halved.
        with np.errstate(over="ignore", invalid="ignore"):
            rates = pattern.area * np.exp(field[pattern.cells] + coefficients @ pattern.covariates)
            by_cell = np.bincount(pattern.cells, rates, len(field))
            gradient = observed - pull - np.append(by_cell, pattern.covariates @ rates)
            return (observed - pull / 2) @ x - rates.sum(), gradient, rates

    def _climb(self, x: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        value, gradient, rates = self._evaluate(x)
        decrement, stale = np.inf, True
        for _ in range(MAX_STEPS):
            if stale:
                hessian = _Hessian(self._pattern, self._precision, rates)
            step = hessian.solve(gradient)
            earlier, decrement = decrement, gradient @ step
            if decrement < TOLERANCE:
                return x, value, rates
            stale = decrement > min(SETTLED, earlier / 10)
            while (trial := self._evaluate(x + step))[0] < value - TOLERANCE:
                step = step / 2
            x, (value, gradient, rates) = x + step, trial
        raise RuntimeError(f"The field's mode is not found after {MAX_STEPS} Newton steps.")
