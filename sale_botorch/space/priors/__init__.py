"""One interface to the univariate distributions of SciPy, torch and GPyTorch."""

from sale_botorch.space.priors.families import SCIPY_FAMILIES as SCIPY_FAMILIES
from sale_botorch.space.priors.prior import Prior as Prior
from sale_botorch.space.priors.prior import build_distribution as build_distribution
from sale_botorch.space.priors.prior import read_prior as read_prior
