"""Planck 2018's plik-lite band powers, CAMB's prediction of them, and a cubic stand-in for CAMB."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
from scipy import stats
from scipy.linalg import cholesky, solve_triangular

from benchmarks import files

BINS = {"TT": 215, "TE": 199, "EE": 199}
CAMB_COLUMNS = {"TT": 0, "TE": 3, "EE": 1}
FIRST_MULTIPOLE, LAST_MULTIPOLE = 30, 2508
# About the posterior's mean and sd of ombh2, omch2, H0, logA, ns and tau.
CENTRE = np.array([0.02234, 0.1206, 67.06, 3.051, 0.9626, 0.0567])
SPREAD = np.array([0.00015, 0.0014, 0.61, 0.017, 0.0044, 0.0082])
TAU_PRIOR, CALIBRATION_PRIOR = (0.0506, 0.0086), (1.0, 0.0025)
LOWEST_TAU = 0.01
# A cubic in six parameters has 84 coefficients. It is fitted to calls spread this much wider than
# the posterior, so about four sd from its centre, and checked on calls from the posterior.
FIT_CALLS, FIT_INFLATION, CHECK_CALLS = 128, 1.7, 16


@dataclass(frozen=True)
class BandPowers:
    """The 613 measured band powers, their covariance, and the map from a spectrum to its bins."""

    observed: np.ndarray
    covariance: np.ndarray
    binning: np.ndarray

    @classmethod
    def read(cls, data_dir: str | Path | None) -> "BandPowers":
        """Read the five files of plik-lite."""

        def path(name: str) -> Path:
            return files.data_file(data_dir, f"planck/{name}.dat")

        observed = np.loadtxt(path("cl_cmb_plik_v22"))[:, 1]
        size = len(observed)
        stored = np.fromfile(path("c_matrix_plik_v22"), offset=4, count=size**2)
        lower = np.tril(stored.reshape(size, size))
        weights = np.loadtxt(path("bweight"))
        first, last = (np.loadtxt(path(name)).astype(int) for name in ("blmin", "blmax"))
        j = np.arange(LAST_MULTIPOLE - FIRST_MULTIPOLE + 1)
        count = BINS["TT"]
        in_bin = (first[:count, None] <= j) & (j <= last[:count, None])
        return cls(observed, lower + np.tril(lower, -1).T, in_bin * weights[j])

    def camb(self, x: np.ndarray) -> np.ndarray:
        """CAMB's band powers at (ombh2, omch2, H0, logA, ns, tau)."""
        import camb

        ombh2, omch2, H0, logA, ns, tau = map(float, x)
        settings = camb.set_params(
            ombh2=ombh2,
            omch2=omch2,
            H0=H0,
            As=np.exp(logA) / 1e10,
            ns=ns,
            tau=tau,
            mnu=0.06,
            lmax=LAST_MULTIPOLE,
            lens_potential_accuracy=1,
        )
        spectra = camb.get_results(settings).get_lensed_scalar_cls(
            LAST_MULTIPOLE, CMB_unit="muK", raw_cl=True
        )
        binned = self.binning @ spectra[FIRST_MULTIPOLE:]
        return np.concatenate([binned[:count, CAMB_COLUMNS[key]] for key, count in BINS.items()])


def _monomials(Z: np.ndarray) -> np.ndarray:
    padded = np.column_stack([np.ones(len(Z)), Z])
    a, b, c = np.array(list(combinations_with_replacement(range(padded.shape[1]), 3))).T
    return padded[:, a] * padded[:, b] * padded[:, c]


def cubic_through(X: np.ndarray, F: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The least-squares cubic polynomial through `n x k` points and their `n x m` outputs."""
    mean, factor = X.mean(axis=0), cholesky(np.cov(X.T), lower=True)

    def features(points: np.ndarray) -> np.ndarray:
        return _monomials(solve_triangular(factor, (points - mean).T, lower=True).T)

    coefficients = np.linalg.lstsq(features(X), F)[0]
    return lambda points: features(points) @ coefficients


def _design(data: BandPowers) -> np.ndarray:
    """Where to call CAMB: draws from a Laplace approximation, wide for the fit, then plain."""
    base = data.camb(CENTRE)
    slopes = [(data.camb(CENTRE + step) - base) / step.sum() for step in np.diag(SPREAD)]
    jacobian = np.array([*slopes, -2 * base])
    precision = jacobian @ np.linalg.solve(data.covariance, jacobian.T)
    precision += np.diag([0, 0, 0, 0, 0, TAU_PRIOR[1] ** -2, CALIBRATION_PRIOR[1] ** -2])
    factor = cholesky(np.linalg.inv(precision)[:-1, :-1])
    wide = FIT_INFLATION * stats.norm.ppf(stats.qmc.Sobol(len(CENTRE), seed=0).random(FIT_CALLS))
    plain = np.random.default_rng(0).standard_normal((CHECK_CALLS, len(CENTRE)))
    X = CENTRE + np.vstack([wide, plain]) @ factor
    X[:, -1] = np.maximum(X[:, -1], LOWEST_TAU)
    return X


def reference_calls(data: BandPowers) -> tuple[np.ndarray, np.ndarray]:
    """`FIT_CALLS + CHECK_CALLS` points and CAMB's band powers there, made once and cached."""

    def call() -> dict[str, np.ndarray]:
        X = _design(data)
        return {"X": X, "F": np.array([data.camb(x) for x in X])}

    stored = files.cached_arrays(f"planck-camb-{FIT_CALLS}-{CHECK_CALLS}", call)
    return stored["X"], stored["F"]
