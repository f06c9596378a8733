"""A stochastic simulator's log posterior, as a `SurrogateModel`. That describes the members."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Generator, Tensor

from sale_botorch._newton import Summit, newton
from sale_botorch._runtime import normal
from sale_botorch.models.domain import Domain, Mask
from sale_botorch.models.feasibility import learn_feasibility
from sale_botorch.models.observations import Observations
from sale_botorch.models.outputs.target import NUISANCE_SCALE
from sale_botorch.models.stochastic.fit import WIDENING, LocalFit, Value, bulk_depth, fit_locally
from sale_botorch.models.stochastic.problem import Problem
from sale_botorch.models.surrogate import Probe

# The error that the paths leave out: that of the power, the amplitudes and the choice of calls.
_INFLATION = 0.2
# A verdict needs this many calls about the posterior, and as many for each parameter. With fewer,
# a test of the scatter's form would miss one run in thirty that is unlike the rest.
_FEWEST, _PER_PARAMETER = 100, 15
# The mean moves in a direction if its variance over the calls is this share of the scatter's.
_MOVES = 0.1
# A path's error is cut off a nat above this many times the typical one, which is about 3 sd.
_MOST_GAIN = 4.5
_LOWEST = -1e9


@dataclass(frozen=True)
class StochasticSurrogate:
    """f(x) = log p(data | x) + log prior, under the fitted law of the outputs.

    The paths of f carry, to first order, the errors of the law's mean, of its covariance, and of
    the slopes of its variances. One more call moves the fit little, so it waits for the next.

    Args:
        fit: The law and the likelihood.
        X, F: The `n x d` calls that gave outputs, at the best nuisance values, and those `n x m`.
        y: f at each, by the fit.
        offset: A constant near the values.
        summit: The top of f.
    """

    fit: LocalFit
    X: Tensor
    F: Tensor
    y: Tensor
    offset: float
    summit: Summit

    @classmethod
    def of(cls, problem: Problem, data: Observations) -> Self:
        assert data.outputs is not None
        data = data[data.outputs.isfinite().all(-1)]
        assert data.outputs is not None
        start = data.X[data.y.nan_to_num(-torch.inf).argmax()]
        fit, y = fit_locally(problem, data.X, data.outputs, start)
        X, offset = fit.aligned(data.X), max(float(y.max()), _LOWEST)
        scale = torch.full_like(start, NUISANCE_SCALE)
        scale[list(problem.simulated)] = problem.inputs(X[fit.rows]).std(0).clamp_min(1e-9)
        summit = newton(lambda U: fit(U).log_density - offset, X[y.argmax()], scale, 6)
        return cls(fit, X, data.outputs, (y - offset).clamp_min(_LOWEST), offset, summit)

    @property
    def incumbent(self) -> Tensor:
        return self.summit.point

    @property
    def best(self) -> Tensor:
        return self.summit.value

    @property
    def columns(self) -> tuple[int, ...]:
        return self.fit.problem.simulated

    @property
    def design_depth(self) -> float:
        """Nats below the best value down to which calls are made, and fitted."""
        return WIDENING**2 * bulk_depth(len(self.columns))

    @property
    def climbing(self) -> bool:
        return int((self.y > self.best - self.design_depth).sum()) < 2 * (len(self.columns) + 1)

    @property
    def sd_inflation(self) -> float:
        return _INFLATION

    @property
    def noise_sd(self) -> float:
        return 0.0

    @property
    def calls_lacking(self) -> int:
        return max(_FEWEST, _PER_PARAMETER * len(self.columns)) - int(self.fit.rows.sum())

    def mean(self, U: Tensor) -> Tensor:
        return self.fit(U).log_density - self.offset

    def sd(self, U: Tensor) -> Tensor:
        return self.moments(U, 0)[1]

    def moments(self, U: Tensor, exact_above: float) -> tuple[Tensor, Tensor]:
        value = self.fit(U)
        return value.log_density - self.offset, self._sensitivity(value).norm(dim=-1)

    def slope(self, U: Tensor) -> tuple[Tensor, Tensor]:
        steps = torch.diag(1e-3 * (self.curvature().diagonal().abs() + 1).rsqrt())
        ends = torch.stack([U.unsqueeze(1) + steps, U.unsqueeze(1) - steps]).clamp(0, 1)
        above, below = self.mean(ends.flatten(0, 2)).view(2, *U.shape)
        return self.mean(U), ((above - below) / (ends[0] - ends[1]).sum(-1)).nan_to_num(0, 0, 0)

    def curvature(self) -> Tensor:
        return self.summit.curvature

    @cached_property
    def _span(self) -> Tensor:
        """`m x q` directions that hold the data's residuals wherever the posterior lies."""
        residuals = self.fit(self.X[self.fit.rows]).residuals.nan_to_num(0, 0, 0)
        return torch.linalg.svd(residuals, full_matrices=False).Vh[: len(self.columns) + 8].mT

    def _sensitivity(self, value: Value) -> Tensor:
        residuals = value.residuals.nan_to_num(0, 0, 0)
        return self.fit.marginal.sensitivity(value.forecast, residuals, self._span)

    def _weights(self, count: int, generator: Generator) -> Tensor:
        size = self._sensitivity(self.fit(self.incumbent[None])).shape[-1]
        return normal(self.X, generator, count, size)

    def paths(self, count: int, features: int, generator: Generator) -> Callable[[Tensor], Tensor]:
        weights = self._weights(count, generator)

        def values(U: Tensor) -> Tensor:
            value = self.fit(U)
            # To first order an error in the covariance could turn a misfit into a gain.
            most = value.residuals.square().sum(-1).nan_to_num(0) / 4 + 1
            errors = torch.linalg.vecdot(self._sensitivity(value), weights)
            return value.log_density - self.offset + torch.minimum(errors, most)

        return values

    def errors(self, U: Tensor, count: int, generator: Generator) -> Tensor:
        errors = self._weights(count, generator) @ self._sensitivity(self.fit(U)).mT
        # First order overstates a gain, and one stray draw would then carry a whole path's mass.
        middle = errors.median(-1, keepdim=True).values
        return torch.minimum(errors, middle + 1 + _MOST_GAIN * (errors - middle).abs().median())

    def probe(self, sample: Tensor) -> Probe:
        value = self.fit(sample)
        squares, error = value.residuals.square().sum(-1), value.forecast.error

        def reduction(candidates: Tensor, weights: Tensor) -> Tensor:
            return (self.fit(candidates).forecast.error @ error.mT).square() @ (weights * squares)

        return Probe(value.log_density - self.offset, self.sd(sample).square(), reduction)

    @cached_property
    def informative(self) -> Tensor:
        """`m x j` directions of the whitened outputs in which their mean moves, the most first."""
        moves = self.fit.density.moves
        _, sizes, axes = torch.linalg.svd(moves, full_matrices=False)
        count = int((sizes.square() > _MOVES * len(moves)).sum())
        return axes[: min(max(count, 1), len(self.columns))].mT

    def held_out(self) -> tuple[Tensor, Tensor]:
        sizes = (self.fit.density.residuals @ self.informative).square().mean(-1).sqrt()
        return sizes, torch.ones_like(sizes)

    def forecast(self, new: Observations) -> Tensor:
        """One call has no value of f. The size of its informative residuals stands in, about 0."""
        assert new.outputs is not None
        value = self.fit(self.fit.aligned(new.X))
        whitened = self.fit.density.whitened(value.forecast, new.outputs[:, self.fit.columns])
        size = (whitened @ self.informative).square().mean().sqrt().nan_to_num(1).clamp(1e-6, 1e6)
        # How far off it is in the depths says nothing about the posterior.
        deep = value.log_density[0] - self.offset < self.best - self.design_depth
        return torch.stack([0 * size, size, torch.where(deep, size, 1.0)])

    def conditioned(self, new: Observations) -> Self:
        return self

    def believing(self, U: Tensor | None) -> Self:
        return self

    def domain(self, observations: Observations, allowed: Mask | None) -> Domain:
        assert observations.outputs is not None
        if (good := observations.outputs.isfinite().all(-1)).all():
            return Domain(allowed)
        y = self.mean(self.fit.aligned(observations.X)).clamp_min(_LOWEST)
        data = replace(observations, y=y.masked_fill(~good, torch.nan), outputs=None)
        return Domain(allowed, learn_feasibility(data))
