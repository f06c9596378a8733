"""Branches that maximise a BoTorch acquisition function within the search region."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from botorch.acquisition import AcquisitionFunction, UpperConfidenceBound
from torch import Generator, Tensor

from sale_botorch._checks import check_count, check_range
from sale_botorch._minimise import minimise_each
from sale_botorch._runtime import choose_rows
from sale_botorch.acquisition.lognormal import LogNormalVariance
from sale_botorch.acquisition.uncertainty import UncertaintyReduction
from sale_botorch.generation.climbing import SamplePath, Slope, slope_of
from sale_botorch.generation.region import SearchRegion
from sale_botorch.generation.situation import Situation
from sale_botorch.models.frozen import FrozenGP

# Points tried on the way back from a maximum that lies outside the domain.
_RETREAT_POINTS = 17
# Nats. Where σ is small its rounding error is about this, and a search would stall in it.
_TOLERANCE = 1e-5


@dataclass(frozen=True, kw_only=True)
class AcquisitionSearch(ABC):
    """Query the maximum of an acquisition function over the search region, by L-BFGS-B.

    Subclass it and define `acquisition` to use any of BoTorch's. The defaults are the paper's.

    Args:
        starts: Searches, each from a random point of the sample.
        iterations: The most steps in each.

    Example:
        >>> class Greedy(AcquisitionSearch):
        ...     def acquisition(self, model, generator):
        ...         return PosteriorMean(model)
    """

    starts: int = 8
    iterations: int = 100

    def __post_init__(self) -> None:
        check_count(self, 1, "starts", "iterations")

    @abstractmethod
    def acquisition(self, model: FrozenGP, generator: Generator) -> AcquisitionFunction:
        """The score of `batch x 1 x d` points, for a model that has seen the pending points."""

    def choose(self, situation: Situation) -> Tensor | None:
        gp, sample, generator = situation.gp, situation.sample, situation.generator
        acquisition = self.acquisition(gp, generator)
        starts = sample[situation.searchable(sample)]
        if len(starts) == 0:
            return None
        starts = choose_rows(starts, min(self.starts, len(starts)), generator)
        slope = slope_of(acquisition, gp)
        tops = _climb(slope, starts, situation.region, self.iterations)
        # The way back offers a runner-up when each maximum is out of bounds or evaluated already.
        steps = torch.linspace(0, 1, _RETREAT_POINTS, dtype=tops.dtype, device=tops.device)
        if not (situation.searchable(tops).all() and all(map(situation.is_new, tops))):
            tops = starts.lerp(tops, steps.view(-1, 1, 1)).flatten(0, 1)
            tops = tops[situation.searchable(tops)]
        return situation.best_new(tops, acquisition(gp.from_unit(tops).unsqueeze(-2)))


def _climb(slope: Slope, starts: Tensor, region: SearchRegion, iterations: int) -> Tensor:
    """Local maxima from `b x d` starts, found in the coordinates in which the region is a box."""
    centre, whitening, limits = region.centre, region.whitening, region.limits
    if torch.linalg.matrix_rank(whitening) < len(centre):
        # The region is open in some direction, so the cube is the only box at hand.
        centre, limits = torch.zeros_like(centre), region.bounds
        whitening = torch.diag(torch.ones_like(centre))
    colouring = whitening.inverse()
    # SciPy stops on a gain that is small relative to the value, whose level is arbitrary.
    level = slope(starts)[0].max()

    def loss(Z: Tensor) -> tuple[Tensor, Tensor]:
        free = torch.addmm(centre, Z, colouring)
        U = free.clamp(0, 1)
        value, gradient = slope(U)
        # A point on a face keeps its gradient, so that it can leave the face again.
        return level - value, torch.where(free == U, -gradient, 0.0) @ colouring.mT

    low, high = limits
    Z = minimise_each(loss, (starts - centre) @ whitening, low, high, iterations, _TOLERANCE)
    return torch.addmm(centre, Z, colouring).clamp(0, 1)


@dataclass(frozen=True, kw_only=True)
class ThompsonSearch(AcquisitionSearch):
    """Thompson sampling: the maximum of one sample path.

    Args:
        features: Fourier features in the path.
    """

    features: int = 1024

    def __post_init__(self) -> None:
        check_count(self, 1, "starts", "iterations", "features")

    def acquisition(self, model: FrozenGP, generator: Generator) -> AcquisitionFunction:
        return SamplePath(model, self.features, generator)


@dataclass(frozen=True, kw_only=True)
class ConfidenceBoundSearch(AcquisitionSearch):
    """UCB: the maximum of μ + √β σ, with β = 2 log(n² π² / 6δ) after n evaluations.

    Args:
        delta: δ. The paper's β also has the domain's volume, which is 1 for the unit cube. Divide
            δ by another volume to use that.
    """

    delta: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range(self, 1e-100, 1, "delta")

    def acquisition(self, model: FrozenGP, generator: Generator) -> AcquisitionFunction:
        beta = 2 * math.log((len(model.X) * math.pi) ** 2 / (6 * self.delta))
        return UpperConfidenceBound(model, model.X.new_tensor(beta))


@dataclass(frozen=True, kw_only=True)
class LogNormalEntropySearch(AcquisitionSearch):
    """Log-GP entropy: the maximum of μ + log σ, the entropy of exp f(x) up to a constant."""

    def acquisition(self, model: FrozenGP, generator: Generator) -> AcquisitionFunction:
        """The UR proxy at a BO probability of 1."""
        return UncertaintyReduction(model, 1.0)


@dataclass(frozen=True, kw_only=True)
class LogNormalVarianceSearch(AcquisitionSearch):
    """Log-GP variance: the maximum of the variance of exp f(x)."""

    def acquisition(self, model: FrozenGP, generator: Generator) -> AcquisitionFunction:
        return LogNormalVariance(model)
