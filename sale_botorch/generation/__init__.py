"""Choosing the next points."""

from sale_botorch.generation.allocation import CurvatureAllocation
from sale_botorch.generation.annealed import AnnealedObjective
from sale_botorch.generation.monte_carlo import MonteCarloReduction
from sale_botorch.generation.policy import Policy
from sale_botorch.generation.reduction import ProxyReduction, VarianceReduction
from sale_botorch.generation.region import SearchRegion
from sale_botorch.generation.search import (
    AcquisitionSearch,
    ConfidenceBoundSearch,
    LogNormalEntropySearch,
    LogNormalVarianceSearch,
    ThompsonSearch,
)
from sale_botorch.generation.strategies import AnnealedObjectiveSampling, SALESampling
from sale_botorch.generation.trust import ClimbAllocation, TrustClimb
from sale_botorch.generation.unguided import FixedAllocation, RandomInterleaving, WholeBox

__all__ = [
    "AcquisitionSearch",
    "AnnealedObjective",
    "AnnealedObjectiveSampling",
    "ClimbAllocation",
    "ConfidenceBoundSearch",
    "CurvatureAllocation",
    "FixedAllocation",
    "LogNormalEntropySearch",
    "LogNormalVarianceSearch",
    "MonteCarloReduction",
    "Policy",
    "ProxyReduction",
    "RandomInterleaving",
    "SALESampling",
    "SearchRegion",
    "ThompsonSearch",
    "TrustClimb",
    "VarianceReduction",
    "WholeBox",
]
