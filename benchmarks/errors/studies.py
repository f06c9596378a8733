"""Ways of making data around one cheap model, each with the likelihood that is then assumed.

The data are made here with NumPy and dense covariances, and never by the likelihoods' own code.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sale_botorch import likelihoods as laws

TIMES = np.linspace(0, 4, 60)
APART = np.abs(TIMES[:, None] - TIMES)
BOX = {"start": (10.0, 40.0), "rate": (0.1, 1.5)}
# Each data set has its own truth, from the middle of the box.
TRUTH = np.array([[15.0, 0.4], [30.0, 0.9]])
SIGMA, PHI = {"sigma": (0.02, 5.0)}, {"phi": (-0.5, 0.99)}
BIAS = {"bias": (0.0, 5.0), "ell": (0.2, 5.0)}
SD, OUTLIER, LIMIT = 0.5, 23, 3.0

Rng = np.random.Generator


def decay(x: np.ndarray) -> np.ndarray:
    """The outputs at `... x 2` points."""
    return x[..., :1] * np.exp(-x[..., 1:2] * TIMES)


@dataclass(frozen=True)
class Study:
    """How data arise from the true outputs, the likelihood of them, and its parameters."""

    data: Callable[[np.ndarray, Rng], np.ndarray]
    likelihood: Callable[[np.ndarray], laws.Likelihood]
    nuisance: dict[str, tuple[float, float]] = field(default_factory=dict)


def _process(cov: np.ndarray, rng: Rng) -> np.ndarray:
    return np.linalg.cholesky(cov + 1e-10 * np.eye(len(cov))) @ rng.standard_normal(len(cov))


def _plain(f: np.ndarray, rng: Rng) -> np.ndarray:
    return rng.normal(f, SD)


def _ar1(rng: Rng) -> np.ndarray:
    return _process(0.7 ** (APART / TIMES[1]), rng)


def _matern(rng: Rng) -> np.ndarray:
    return _process((1 + np.sqrt(3) * APART) * np.exp(-np.sqrt(3) * APART), rng)


def _unknown_sd(y: np.ndarray) -> laws.Likelihood:
    return laws.Gaussian(y, "sigma")


def _with_bias(y: np.ndarray) -> laws.Likelihood:
    return laws.Gaussian(y, "sigma", at=TIMES, discrepancy="bias", length="ell")


TRUE_MODELS = {
    "known sd": Study(_plain, lambda y: laws.Gaussian(y, SD)),
    "unknown sd": Study(_plain, _unknown_sd, SIGMA),
    "relative and correlation": Study(
        lambda f, rng: f + (0.2 + 0.05 * f) * _ar1(rng),
        lambda y: laws.Gaussian(y, "sigma", relative="b", correlation="phi"),
        SIGMA | {"b": (0.0, 0.5)} | PHI,
    ),
    "discrepancy": Study(lambda f, rng: _plain(f, rng) + _matern(rng), _with_bias, SIGMA | BIAS),
    "censored": Study(
        _plain,
        lambda y: laws.Gaussian(np.maximum(y, LIMIT), "sigma", censored=-1 * (y < LIMIT)),
        SIGMA,
    ),
    "LogNormal": Study(
        lambda f, rng: f * rng.lognormal(0, 0.1, len(f)),
        lambda y: laws.LogNormal(y, "sigma"),
        SIGMA,
    ),
    "StudentT": Study(
        lambda f, rng: f + SD * rng.standard_t(4, len(f)),
        lambda y: laws.StudentT(y, "sigma"),
        SIGMA,
    ),
    "Poisson": Study(lambda f, rng: rng.poisson(f), laws.Poisson),
    "NegativeBinomial": Study(
        lambda f, rng: rng.negative_binomial(5, 5 / (5 + f)),
        lambda y: laws.NegativeBinomial(y, "dispersion"),
        {"dispersion": (0.5, 30.0)},
    ),
}

# Each is named after the check that should find it.
FAULTS = {
    "size": Study(_plain, lambda y: laws.Gaussian(y, SD / 1.5)),
    "correlation": Study(lambda f, rng: f + SD * _ar1(rng), _unknown_sd, SIGMA),
    "spread": Study(lambda f, rng: rng.normal(f, 0.1 * f), _unknown_sd, SIGMA),
    "outliers": Study(
        lambda f, rng: _plain(f, rng) + 7 * SD * (np.arange(len(f)) == OUTLIER), _unknown_sd, SIGMA
    ),
}

# Neither bias is the Matérn process that `discrepancy` assumes. Both are twice the noise.
_BIASES = {
    "random bias": lambda f, rng: _plain(f, rng) + _process(np.exp(-(APART**2) / 2), rng),
    "sine bias": lambda f, rng: _plain(f, rng) + np.sqrt(2) * np.sin(2 * TIMES + 1),
}
BIASED = {f"{name}, ignored": Study(data, _unknown_sd, SIGMA) for name, data in _BIASES.items()} | {
    f"{name}, with discrepancy": Study(data, _with_bias, SIGMA | BIAS)
    for name, data in _BIASES.items()
}
STUDIES = TRUE_MODELS | FAULTS | BIASED
