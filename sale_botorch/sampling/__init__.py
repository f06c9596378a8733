"""Batched samplers on a GP of a log density."""

from sale_botorch.sampling.esa import ESA
from sale_botorch.sampling.ssmcmc import SSMCMC, sample_expected_posterior

__all__ = ["ESA", "SSMCMC", "sample_expected_posterior"]
