from typing import NamedTuple

import numpy as np
import pytest
from scipy import stats

import sale_botorch as sale

CELLS, SD = 60, 0.05
NAMES = tuple(f"c{j}" for j in range(CELLS))


class Linear(NamedTuple):
    """Local averages of a Gaussian field, whose posterior and evidence have a closed form."""

    prior: object
    matrix: np.ndarray
    observed: np.ndarray

    names = NAMES
    sd = SD

    def simulate(self, x):
        return self.matrix @ x

    @property
    def model(self):
        return sale.Simulator(self.simulate, sale.likelihoods.Gaussian(self.observed, SD))

    def infer(self, model=None, **options):
        options = {"prior": {NAMES: self.prior}, "seed": 0, "progress": False} | options
        return sale.infer(model or self.model, **options)

    def data_law(self, sd=SD):
        covariance = self.matrix @ self.prior.cov @ self.matrix.T + sd**2 * np.eye(len(self.matrix))
        return stats.multivariate_normal(self.matrix @ self.prior.mean, covariance)

    def posterior(self, sd=SD):
        law = self.data_law(sd)
        gain = np.linalg.solve(law.cov, self.matrix @ self.prior.cov).T
        mean = self.prior.mean + gain @ (self.observed - law.mean)
        return stats.multivariate_normal(mean, self.prior.cov - gain @ self.matrix @ self.prior.cov)


@pytest.fixture(scope="session")
def linear():
    rng, at = np.random.default_rng(0), np.linspace(0, 1, CELLS)
    sd = np.linspace(0.5, 1.5, CELLS)
    prior = stats.multivariate_normal(at, np.outer(sd, sd) * np.exp(-abs(at - at[:, None]) / 0.3))
    matrix = np.exp(-(((np.linspace(0, 1, 8)[:, None] - at) / 0.05) ** 2)) / 5
    return Linear(prior, matrix, rng.normal(matrix @ prior.rvs(random_state=rng), SD))


@pytest.fixture(scope="session")
def solved(linear):
    return linear.infer()
