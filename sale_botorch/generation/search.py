"""Branches that maximise a BoTorch acquisition function within the search region."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import torch
from botorch.acquisition import AcquisitionFunction, UpperConfidenceBound
from botorch.exceptions import OptimizationWarning
from botorch.generation.gen import gen_candidates_scipy
from botorch.utils.transforms import t_batch_mode_transform
from torch import Generator, Tensor

from sale_botorch._checks import check_count, check_range
from sale_botorch._runtime import choose_rows
from sale_botorch.acquisition.lognormal import LogNormalVariance
from sale_botorch.acquisition.uncertainty import UncertaintyReduction
from sale_botorch.generation.region import SearchRegion
from sale_botorch.generation.situation import Situation
from sale_botorch.models.frozen import FrozenGP
from sale_botorch.models.paths import PathBasis

# Points tried on the way back from a maximum that lies outside the domain.
_RETREAT_POINTS = 17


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
        """The next point of the unit cube."""
        gp, sample, generator = situation.gp, situation.sample, situation.generator
        acquisition = self.acquisition(gp, generator)

        def score(U: Tensor) -> Tensor:
            return acquisition(gp.from_unit(U).unsqueeze(-2))

        starts = sample[situation.searchable(sample)]
        if len(starts) == 0:
            return None
        starts = choose_rows(starts, min(self.starts, len(starts)), generator)
        tops = _climb(score, starts, situation.region, self.iterations)
        # The way back also offers a runner-up when a maximum has been evaluated already.
        steps = torch.linspace(0, 1, _RETREAT_POINTS, dtype=tops.dtype, device=tops.device)
        lines = starts.lerp(tops, steps.view(-1, 1, 1)).flatten(0, 1)
        candidates = lines[situation.searchable(lines)]
        return situation.best_new(candidates, score(candidates))


def _climb(
    score: Callable[[Tensor], Tensor], starts: Tensor, region: SearchRegion, iterations: int
) -> Tensor:
    """Local maxima from `b x d` starts, found in the coordinates in which the region is a box."""
    centre, whitening, limits = region.centre, region.whitening, region.limits
    if torch.linalg.matrix_rank(whitening) < len(centre):
        # The region is open in some direction, so the cube is the only box at hand.
        centre, limits = torch.zeros_like(centre), region.bounds
        whitening = torch.diag(torch.ones_like(centre))
    colouring = whitening.inverse()
    # SciPy stops on a gain that is small relative to the value, whose level is arbitrary.
    level = score(starts).max()

    def to_cube(Z: Tensor) -> Tensor:
        U = centre + Z.squeeze(-2) @ colouring
        # A point on a face keeps its gradient, so that it can leave the face again.
        return torch.where((U >= 0) & (U <= 1), U, U.clamp(0, 1))

    low, high = limits
    Z = ((starts - centre) @ whitening).clamp(low, high).unsqueeze(-2)
    # BoTorch only ever calls its acquisition function, so a plain function serves.
    objective = cast(AcquisitionFunction, lambda Z: score(to_cube(Z)) - level)
    with torch.enable_grad(), warnings.catch_warnings(record=True) as caught:
        Z, _ = gen_candidates_scipy(Z, objective, low, high, options={"maxiter": iterations})
    # A line search that stalls in rounding error has still ended at a good point.
    for warning in caught:
        if not issubclass(warning.category, OptimizationWarning):
            warnings.warn(warning.message, stacklevel=2)
    return to_cube(Z.detach())


class _SamplePath(AcquisitionFunction):
    """One path of the GP. BoTorch's own cannot take a generator, nor our kernels."""

    def __init__(self, model: FrozenGP, features: int, generator: Generator) -> None:
        super().__init__(model)
        self._basis = PathBasis(model, features, generator)
        self._weights = self._basis.weights(self._basis.latent(1, generator))[0]

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        return self._basis.value(self._basis.gp.to_unit(X.squeeze(-2)), self._weights)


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
        """A fresh path."""
        return _SamplePath(model, self.features, generator)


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
        """BoTorch's `UpperConfidenceBound`."""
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
        """`LogNormalVariance`."""
        return LogNormalVariance(model)
