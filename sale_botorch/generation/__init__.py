"""Choosing the next points."""

from sale_botorch.generation.allocation import CurvatureAllocation
from sale_botorch.generation.annealed import AnnealedObjective
from sale_botorch.generation.policy import Policy
from sale_botorch.generation.reduction import ProxyReduction, VarianceReduction
from sale_botorch.generation.region import SearchRegion
from sale_botorch.generation.strategies import AnnealedObjectiveSampling, SALESampling

__all__ = [
    "AnnealedObjective",
    "AnnealedObjectiveSampling",
    "CurvatureAllocation",
    "Policy",
    "ProxyReduction",
    "SALESampling",
    "SearchRegion",
    "VarianceReduction",
]
