"""Cheap comparisons of a simulator's outputs with data."""

from sale_botorch.likelihoods.base import Likelihood
from sale_botorch.likelihoods.batched import Batched
from sale_botorch.likelihoods.continuous import Gaussian, LogNormal, StudentT
from sale_botorch.likelihoods.counts import Binomial, NegativeBinomial, Poisson
from sale_botorch.likelihoods.synthetic import Synthetic

__all__ = [
    "Batched",
    "Binomial",
    "Gaussian",
    "Likelihood",
    "LogNormal",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
    "Synthetic",
]
