"""Models of the kinds that users bring, each on data simulated from a fixed seed."""

from functools import partial

import numpy as np
from scipy import signal
from scipy.special import expit, gammaln, log_expit

from benchmarks.problems.analytic import banded_covariance
from benchmarks.problems.base import Problem
from benchmarks.problems.mcmc import mcmc_reference
from benchmarks.problems.terms import columns, log_box, normal_sum

# The speed of light over the Hubble constant (70 km/s/Mpc), in megaparsecs.
HUBBLE_DISTANCE = 299_792.458 / 70
# Gauss-Legendre nodes of the distance integral, good to 1e-4 magnitudes out to redshift 1.2.
DISTANCE_NODES = 6


def skewed_scale() -> Problem:
    """A line through seven points, with the noise scale on its natural scale and prior 1/sigma."""
    x = np.arange(7.0)
    y = np.random.default_rng(1).normal(1 + 0.5 * x, 1)

    def model(X: np.ndarray) -> np.ndarray:
        intercept, slope, sigma = columns(X)
        return normal_sum(y, intercept + slope * x, sigma) - np.log(sigma[:, 0])

    box = {"intercept": (-10, 10), "slope": (-3, 3), "sigma": (0.1, 6)}
    return Problem("skewed_scale", box, model, partial(mcmc_reference, start=[1, 0.5, 1]))


def mode_on_bound() -> Problem:
    """Photon counts from a power law and two lines. The second is absent: its flux peaks at 0."""
    energy = np.linspace(1, 8, 50)
    lines = np.exp(-0.5 * ((energy - np.array([[3.0], [6.0]])) / 0.3) ** 2)

    def rates(X: np.ndarray) -> np.ndarray:
        return X[:, :1] * energy ** -X[:, 1:2] + X[:, 2:] @ lines

    truth = np.array([60, 1.2, 15, 0])
    counts = np.random.default_rng(3).poisson(rates(truth[None])[0])

    def model(X: np.ndarray) -> np.ndarray:
        expected = rates(X)
        return (counts * np.log(expected) - expected - gammaln(counts + 1)).sum(axis=1)

    box = {"continuum": (10, 150), "index": (0, 3), "line1": (0, 50), "line2": (0, 20)}
    return Problem("mode_on_bound", box, model, partial(mcmc_reference, start=truth))


def ignored() -> Problem:
    """A decay curve measured at its reference temperature, so `activation` has no effect."""
    times = np.linspace(0, 8, 30)
    y = np.random.default_rng(3).normal(4 * np.exp(-0.7 * times) + 1, 0.25)

    def model(X: np.ndarray) -> np.ndarray:
        amplitude, rate, _, baseline, log_sigma = columns(X)
        return normal_sum(y, amplitude * np.exp(-rate * times) + baseline, np.exp(log_sigma))

    box = {
        "amplitude": (0, 10),
        "rate": (0.05, 3),
        "activation": (0, 5),
        "baseline": (-2, 4),
    } | log_box(sigma=(0.05, 2))
    start = [4, 0.7, 2.5, 1, np.log(0.25)]
    return Problem("ignored", box, model, partial(mcmc_reference, start=start))


def arma_log_likelihood(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The exact likelihood of a stationary ARMA(1, 1) at `n x 4` (mean, phi, theta, sigma)."""
    mean, phi, theta, sigma = X.T
    # The innovations algorithm: one-step errors, and their variances in units of sigma^2.
    errors = y[:, None] - mean
    errors[1:] -= phi * errors[:-1]
    variances = np.empty_like(errors)
    variances[0] = (1 + 2 * phi * theta + theta**2) / (1 - phi**2)
    for t in range(1, len(y)):
        gain = theta / variances[t - 1]
        errors[t] -= gain * errors[t - 1]
        variances[t] = 1 + theta * (theta - gain)
    return normal_sum(errors.T, 0, (sigma * np.sqrt(variances)).T)


def time_series() -> Problem:
    """ARMA(1, 1) on 120 observations, with flat priors on a wide box."""
    truth = mean, phi, theta, sigma = 3.0, 0.7, 0.3, 1.0
    shocks = np.random.default_rng(4).normal(0, sigma, 220)
    y = mean + signal.lfilter([1, theta], [1, -phi], shocks)[100:]
    box = {"mean": (-20, 20), "phi": (-0.99, 0.99), "theta": (-0.99, 0.99), "sigma": (0.1, 10)}
    model = partial(arma_log_likelihood, y=y)
    return Problem("time_series", box, model, partial(mcmc_reference, start=truth))


def logistic15() -> Problem:
    """Logistic regression on 300 cases and 14 correlated covariates, with N(0, 2.5) priors."""
    rng = np.random.default_rng(5)
    factor = np.linalg.cholesky(banded_covariance(np.ones(14), 0.5))
    design = np.column_stack([np.ones(300), rng.standard_normal((300, 14)) @ factor.T])
    truth = rng.normal(0, 0.6, 15)
    signs = np.where(rng.random(300) < expit(design @ truth), 1, -1)

    def model(X: np.ndarray) -> np.ndarray:
        return log_expit(X @ design.T * signs).sum(axis=1) + normal_sum(X, 0, 2.5)

    box = {f"beta{j}": (-4, 4) for j in range(15)}
    return Problem("logistic15", box, model, partial(mcmc_reference, start=truth, sweeps=500))


def two_compartments(parameters: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Central concentrations (`n x m`) after a unit bolus, at `n x 4` values of (CL, V1, Q, V2)."""
    clearance, central, flow, peripheral = columns(parameters)
    out, across, back = clearance / central, flow / central, flow / peripheral
    total = out + across + back
    gap = np.sqrt(total**2 - 4 * out * back)
    fast, slow = (total + gap) / 2, (total - gap) / 2
    phases = (fast - back) * np.exp(-fast * times) + (back - slow) * np.exp(-slow * times)
    return phases / (gap * central)


def pharmacokinetics() -> Problem:
    """A two-compartment drug model with log-normal errors on 14 samples, in log parameters."""
    hours = np.array([0.1, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24])
    truth = np.array([5, 15, 12, 45, 0.15])
    curve = np.log(two_compartments(truth[None, :4], hours)[0])
    y = np.random.default_rng(6).normal(curve, truth[4])
    prior_mean = np.log([6, 20, 8, 40, 0.2])

    def model(X: np.ndarray) -> np.ndarray:
        fit = np.log(two_compartments(np.exp(X[:, :4]), hours))
        return normal_sum(y, fit, np.exp(X[:, 4:])) + normal_sum(X, prior_mean, 1)

    box = log_box(
        clearance=(1, 20), central=(3, 60), flow=(1, 50), peripheral=(10, 200), sigma=(0.05, 1)
    )
    reference = partial(mcmc_reference, start=np.log(truth))
    return Problem("pharmacokinetics", box, model, reference, held_out=True)


def distance_modulus(omega_m: np.ndarray, w: np.ndarray, redshifts: np.ndarray) -> np.ndarray:
    """Distance moduli (`n x m`) in a flat wCDM universe, for `n x 1` parameters."""
    integral = np.zeros((len(omega_m), len(redshifts)))
    for node, weight in zip(*np.polynomial.legendre.leggauss(DISTANCE_NODES), strict=True):
        stretch = 1 + redshifts * (node + 1) / 2
        expansion = np.sqrt(stretch**3 * (omega_m + (1 - omega_m) * stretch ** (3 * w)))
        integral += weight * redshifts / 2 / expansion
    return 5 * np.log10(HUBBLE_DISTANCE * (1 + redshifts) * integral) + 25


def supernovae() -> Problem:
    """Flat wCDM from 150 standardised supernovae. Matter and dark energy trade off on a curve."""
    rng = np.random.default_rng(7)
    redshifts = np.geomspace(0.02, 1.2, 150)
    stretch, colour = rng.normal(0, [[1.0], [0.1]], (2, 150))
    errors = 0.05 + 0.1 * redshifts

    def magnitudes(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        omega_m, w, absolute, alpha, beta, scatter = columns(X)
        mean = distance_modulus(omega_m, w, redshifts) + absolute - alpha * stretch + beta * colour
        return mean, np.hypot(errors, scatter)

    truth = np.array([0.3, -1, -19.3, 0.14, 3.1, 0.1])
    y = rng.normal(*magnitudes(truth[None]))
    box = {
        "omega_m": (0.01, 0.8),
        "w": (-3, -0.2),
        "magnitude": (-20, -18.5),
        "alpha": (0, 0.4),
        "beta": (1, 5),
        "scatter": (0.01, 0.4),
    }
    reference = partial(mcmc_reference, start=truth, sweeps=500)
    return Problem("supernovae", box, lambda X: normal_sum(y, *magnitudes(X)), reference)
