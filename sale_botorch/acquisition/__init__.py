"""Scores of what an evaluation would teach."""

from sale_botorch.acquisition.lognormal import LogNormalVariance
from sale_botorch.acquisition.uncertainty import UncertaintyReduction
from sale_botorch.acquisition.variance import WeightedVarianceReduction

__all__ = ["LogNormalVariance", "UncertaintyReduction", "WeightedVarianceReduction"]
