"""A GP of the log density itself, as a `SurrogateModel`. That protocol describes the members."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import even_rows
from sale_botorch.models.domain import Domain, Mask
from sale_botorch.models.feasibility import learn_feasibility
from sale_botorch.models.frame import climbing
from sale_botorch.models.frozen import FrozenGP, Projection
from sale_botorch.models.observations import Observations
from sale_botorch.models.paths import PathBasis, mean_curvature
from sale_botorch.models.surrogate import Probe

# A GP on this many of the points bounds the variance from above, at a fraction of the cost.
_SCREEN_POINTS = 256
_ERROR_FEATURES = 256
# Forecasts miss part of the error, since calls go where the GP knows that it is unsure and not
# where it is confidently wrong. On the benchmarks that part falls as the calls per parameter grow,
# and equals the GP's own spread at this many.
_CALLS_TO_TRUST = 20
# A verdict needs this many high values, and two more a parameter. However exact the fit is, fewer
# could all have missed a hole in the posterior.
_HIGH_CALLS = 12
# A value is fenced off if it is this many times deeper than the high points reach, where the GP's
# mean is still high. It takes a few such values to make an edge.
_FENCE_DEPTH, _FENCE_POINTS = 20, 2


class ScalarSurrogate(FrozenGP):
    @cached_property
    def best(self) -> Tensor:
        return self.supported_values.max()

    @cached_property
    def climbing(self) -> bool:
        return climbing(self.X, self.y)

    @property
    def sd_inflation(self) -> float:
        return _CALLS_TO_TRUST * self.X.shape[-1] / len(self.X)

    @property
    def noise_sd(self) -> float:
        return 0.0

    @property
    def columns(self) -> tuple[int, ...]:
        return tuple(range(self.X.shape[-1]))

    @cached_property
    def calls_lacking(self) -> int:
        return _HIGH_CALLS + 2 * self.X.shape[-1] - int((self.y >= self.noise.level).sum())

    def moments(self, U: Tensor, exact_above: float) -> tuple[Tensor, Tensor]:
        if len(self.y) <= 2 * _SCREEN_POINTS:
            projected = self.project(U)
            return self.projected_mean(projected), self.variance(projected).sqrt()
        sd = self._screen.sd(U)
        doubtful = sd > exact_above
        sd[doubtful] = self.sd(U[doubtful])
        return self.mean(U), sd

    @cached_property
    def _screen(self) -> FrozenGP:
        rows = even_rows(self.y, _SCREEN_POINTS)
        data = self.X[rows], self.y[rows], self.variances[rows]
        return FrozenGP(self.prior, self.noise, *data, self.offset, self.bounds)

    def slope(self, U: Tensor) -> tuple[Tensor, Tensor]:
        basis = PathBasis(self)
        return basis.value_and_gradient(U, basis.mean_weights)

    def curvature(self) -> Tensor:
        return mean_curvature(self, self.incumbent)

    def paths(self, count: int, features: int, generator: Generator) -> Callable[[Tensor], Tensor]:
        basis = PathBasis(self, features, generator)
        return partial(basis.value, weights=basis.mirrored(count, generator))

    def errors(self, U: Tensor, count: int, generator: Generator) -> Tensor:
        basis = PathBasis(self, _ERROR_FEATURES, generator)
        return basis.deviations(basis.latent(count, generator)) @ basis(U).mT

    def probe(self, sample: Tensor) -> Probe:
        projected = self.project(sample)

        def reduction(candidates: Tensor, weights: Tensor) -> Tensor:
            return variance_reduction(self, candidates.unsqueeze(-2), [(projected, weights)], True)

        return Probe(self.projected_mean(projected), self.variance(projected), reduction)

    def held_out(self) -> tuple[Tensor, Tensor]:
        precision = torch.cholesky_inverse(self.factor).diagonal()
        return self.mean_weights[1] / precision, precision.rsqrt()

    def forecast(self, new: Observations) -> Tensor:
        mean = self.mean(new.X)
        noise = self.noise(torch.maximum(mean, new.y - self.offset), new.noise_var)
        return torch.cat([mean + self.offset, new.y, (self.sd(new.X).square() + noise).sqrt()])

    def conditioned(self, new: Observations) -> Self:
        return self.extended(new.X[0], new.y[0] - self.offset, new.noise_var[0])

    def domain(self, observations: Observations, allowed: Mask | None) -> Domain:
        return Domain(allowed, learn_feasibility(self._fenced(observations)))

    def _fenced(self, observations: Observations) -> Observations:
        """The evaluations, with -inf for very low values on which the mean has put mass.

        The GP all but ignores those as noise. In a climb it would go back to them again and again.
        """
        level = self.noise.level
        deep = self.y < level - _FENCE_DEPTH * (self.y.max() - level)
        if not (self.noise.slope > 0 and (deep & (self.fitted > level)).sum() >= _FENCE_POINTS):
            return observations
        beyond = self.X[deep & (self.fitted > self.y / 2)]
        fenced = (observations.X.unsqueeze(1) == beyond).all(-1).any(-1)
        return replace(observations, y=observations.y.masked_fill(fenced, -torch.inf))


def variance_reduction(
    gp: FrozenGP, U: Tensor, sample: Iterable[tuple[Projection, Tensor]], centred: bool
) -> Tensor:
    """Δ of `batch x q x d` points, over blocks of a projected sample with their weights."""
    projected = gp.project(U)
    (coordinates, features), rows = projected
    flat = (coordinates.flatten(0, -2), features.flatten(0, -2)), rows.flatten(0, -2)
    first, second = U.new_zeros(*U.shape[:-1], 1), U.new_zeros(())
    for block, weights in sample:
        cross = gp.covariance(flat, block).view(*U.shape[:-1], -1)
        first = first + cross @ weights.unsqueeze(-1)
        second = second + (cross * weights) @ cross.mT
    moment = second - first @ first.mT if centred else second
    noise = gp.noise(gp.mean(U), gp.typical_known)
    if U.shape[-2] == 1:
        return moment[..., 0, 0] / (gp.variance(projected) + noise)[..., 0]
    ratio = torch.linalg.solve(gp.joint_covariance(projected, noise), moment)
    return ratio.diagonal(dim1=-2, dim2=-1).sum(-1)
