"""The emulator of a field under a likelihood, as a `SurrogateModel`."""

from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from sale_botorch._runtime import chunked
from sale_botorch.models.domain import Domain, Mask
from sale_botorch.models.fields.density import FieldDensity
from sale_botorch.models.observations import Observations
from sale_botorch.models.outputs.calls import Sensitivity

# No forecast claims to be better than this many nats, which is far below what a posterior shows.
_EXACT = 0.01
# The likelihood's sensitivity is measured at this many of the latest calls.
_ANCHORS = 32


@dataclass(frozen=True)
class FieldSurrogate:
    """It learns in rounds: a call between two fits is recorded, and moves nothing else.

    It has the members that the loop reads. Its own sampler, policy and checks use `density`.
    `later_draws` keeps the batches that a large round needs beyond the working sample.
    """

    density: FieldDensity
    X: Tensor
    y: Tensor
    offset: float
    sensitivity: Sensitivity
    later_draws: dict[float, Tensor] = field(default_factory=dict)
    noise_sd = 0.0
    # Its sampler finds the posterior, so there is no climb to wait for.
    climbing = False

    @classmethod
    def of(cls, density: FieldDensity, X: Tensor, y: Tensor) -> Self:
        """Given the `n x d` points of the cube that gave finite values `y`."""
        errors, A = density.emulator.errors, density.arguments(density.calls.Z[-_ANCHORS:])
        root = density.likelihood.curvature_root(A.median(0).values)[:, : errors.shape[1]]
        slopes = density.likelihood.slope(A)[1][:, : errors.shape[1]] @ errors.mT
        slope, fall = slopes.square().sum(-1).median(), (errors @ root.mT).square().sum() / 2
        return cls(density, X, y - y.max(), float(y.max()), Sensitivity(slope, fall))

    def scores(self, U: Tensor) -> Tensor:
        return self.density.calls.scores.from_cube(U)

    def log_prior(self, U: Tensor) -> Tensor:
        space = self.density.calls.scores.space
        X = space.from_unit(U.cpu())
        return (space.log_prior(X) + space.log_warp(X)).to(U)

    def mean(self, U: Tensor) -> Tensor:
        def part(U: Tensor) -> Tensor:
            return self.density.log_likelihood(self.scores(U)) + self.log_prior(U)

        return chunked(part, U) - self.offset

    def sd(self, U: Tensor) -> Tensor:
        density = self.density
        variance = density.emulator.variance(density.calls.features(self.scores(U)))
        return self.sensitivity.sd(variance) + _EXACT

    def moments(self, U: Tensor, exact_above: float) -> tuple[Tensor, Tensor]:
        return self.mean(U), self.sd(U)

    def forecast(self, new: Observations) -> Tensor:
        return torch.cat([self.mean(new.X) + self.offset, new.y, self.sd(new.X)])

    def conditioned(self, new: Observations) -> Self:
        return replace(
            self, X=torch.cat([self.X, new.X]), y=torch.cat([self.y, new.y - self.offset])
        )

    def domain(self, observations: Observations, allowed: Mask | None) -> Domain:
        """Failed calls are too few to outline a region here, so a check counts them."""
        return Domain(allowed)
