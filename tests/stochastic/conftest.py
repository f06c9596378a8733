import numpy as np
import pytest


class Linear:
    """Eight outputs, linear in two parameters, with correlated Gaussian scatter."""

    box = {"a": (-3, 3), "b": (-3, 3)}
    slopes = np.random.default_rng(0).normal(size=(2, 8))
    covariance = 0.09 * (np.eye(8) + 1)

    def __init__(self):
        self.observed = self([0.3, -0.2], 5) + 0.2 * np.random.default_rng(1).normal(size=8)

    def __call__(self, x, seed):
        rng = np.random.default_rng(seed)
        return np.asarray(x) @ self.slopes + 0.3 * (rng.normal(size=8) + rng.normal())

    def exact(self, sd=0.0):
        """The posterior's means and sds, and the log evidence, with errors of this sd added."""
        precision = np.linalg.inv(self.covariance + sd**2 * np.eye(8))
        covariance = np.linalg.inv(self.slopes @ precision @ self.slopes.T)
        mean = covariance @ self.slopes @ precision @ self.observed
        miss = self.observed - mean @ self.slopes
        volumes = [np.linalg.slogdet(m)[1] for m in (precision / 2 / np.pi, 2 * np.pi * covariance)]
        return mean, np.diag(covariance) ** 0.5, (sum(volumes) - miss @ precision @ miss) / 2


@pytest.fixture(scope="session")
def linear():
    return Linear()
