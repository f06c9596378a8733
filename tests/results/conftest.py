"""Results of small runs whose posteriors are known in closed form."""

import numpy as np
import pytest
from scipy import stats

import sale_botorch as sale


@pytest.fixture(scope="session")
def gaussian_law():
    """A correlated Gaussian. The target is e^3 times its density."""
    return stats.multivariate_normal([1.0, -20.0], [[0.25, 1.2], [1.2, 9.0]])


@pytest.fixture(scope="session")
def gaussian_target(gaussian_law):
    return lambda x: gaussian_law.logpdf(x) + 3.0


@pytest.fixture(scope="session")
def gaussian(gaussian_target):
    bounds = {"my rate": (-3, 5), "cost <$>": (-45, 5)}
    return sale.infer(gaussian_target, bounds, budget=80, seed=0, progress=False)


@pytest.fixture(scope="session")
def counts_likelihood():
    """Six events in two units of time, and one reading of 1 with unit noise."""
    return lambda p: stats.poisson.logpmf(6, 2 * p["rate"]) + stats.norm.logpdf(1.0, p["shift"])


@pytest.fixture(scope="session")
def conjugate(counts_likelihood):
    """Posterior: rate ~ Gamma(8, rate 3) and shift ~ N(0.8, variance 0.8)."""
    return sale.infer(
        counts_likelihood,
        prior={"rate": stats.gamma(2), "shift": stats.norm(0, 2)},
        log_scale=["rate"],
        pass_as="dict",
        budget=50,
        tolerance=0,
        seed=0,
        progress=False,
    )


@pytest.fixture(scope="session")
def conjugate_log_evidence():
    return stats.nbinom.logpmf(6, 2, 1 / 3) + stats.norm.logpdf(1.0, 0, np.sqrt(5))


@pytest.fixture(scope="session")
def awkward():
    """Extreme units, a bound through the mode, a flat parameter, failures and zero density."""
    calls = iter(range(1000))

    def log_density(x):
        call = next(calls)
        if call in (3, 7):
            raise RuntimeError("the solver <diverged>")
        if call == 5:
            return np.nan
        z = (x[0] - 3e-9) / 2e-10, (x[1] - 1e12) / 1e6, x[2] / 0.3
        return -1e30 if z[0] > 8 else -0.5 * np.square(z).sum()

    bounds = {"a_b": (1e-9, 5e-9), "$x^$": (1e12 - 1e7, 1e12 + 1e7), "Ω": (0, 2), "draw": (-1, 1)}
    return sale.infer(log_density, bounds, budget=70, tolerance=0, seed=0, progress=False)
