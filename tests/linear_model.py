"""A straight line with Gaussian errors, whose posterior and evidence have closed forms."""

import numpy as np
from scipy import stats

TIMES = np.linspace(-1, 2, 12)
BASIS = np.column_stack([TIMES, np.ones_like(TIMES)])
SD = 0.3
OBSERVED = BASIS @ [1.5, -0.5] + SD * np.random.default_rng(3).standard_normal(len(TIMES))
BOX = {"slope": (-4.0, 4.0), "level": (-3.0, 5.0)}


def line(x):
    return BASIS @ np.asarray(x)


def exact(observed=OBSERVED, sd=SD):
    """The posterior under a flat prior of density 1, and the log evidence."""
    mean = np.linalg.lstsq(BASIS, observed, rcond=None)[0]
    posterior = stats.multivariate_normal(mean, sd**2 * np.linalg.inv(BASIS.T @ BASIS))
    return posterior, stats.norm.logpdf(observed, line(mean), sd).sum() - posterior.logpdf(mean)


def never(x):
    raise AssertionError("no call was needed")
