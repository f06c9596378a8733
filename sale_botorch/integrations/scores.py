"""A policy as a score of batches, for optimisers that choose the points themselves."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sale_botorch._runtime import one_thread, seeded, uniform
from sale_botorch.acquisition.views import view_of
from sale_botorch.acquisition.worth import Cloud, PathHeight, ReductionScore, reduction
from sale_botorch.generation.annealed import AnnealedObjective
from sale_botorch.generation.emulated import PathClimb
from sale_botorch.generation.monte_carlo import MonteCarloReduction
from sale_botorch.generation.policy import Policy
from sale_botorch.generation.reduction import ProxyReduction, VarianceReduction
from sale_botorch.generation.search import ThompsonSearch
from sale_botorch.generation.trust import TrustClimb
from sale_botorch.integrations.steering import steered
from sale_botorch.models.domain import Domain
from sale_botorch.models.surrogate import SurrogateModel
from sale_botorch.sampling.ascent import ascend

# From `b x q x d` points, and the `2 x d` bounds that they are in, to `b` values.
Score = Callable[[Tensor, Tensor], Tensor]

_ASCENT_STEPS = 15
# Stands for the log of zero, which a tilt of zero would turn into NaN.
_LOWEST = -1e30
# Distances to named points count in millionths of the box, so that an optimiser's absolute
# tolerances stop it well within the width of a narrow posterior.
_RESOLUTION = 1e-6
# Numbers in the largest block that is scored at once, which bounds the memory of a long menu.
_BLOCK = 2**22


def score_for(policy: Policy, surrogate: Any, sample: Tensor, pending: Tensor, seed: int) -> Score:
    """The score of the points that follow `pending`. A subclass of a branch only names points."""
    paths = type(policy.optimisation) in (AnnealedObjective, TrustClimb, ThompsonSearch, PathClimb)
    reduces = type(policy.calibration) in (VarianceReduction, MonteCarloReduction, ProxyReduction)
    return (_Worth if paths and reduces else _Nearness)(policy, surrogate, sample, pending, seed)


class _Worth:
    def __init__(
        self, policy: Policy, surrogate: Any, sample: Tensor, pending: Tensor, seed: int
    ) -> None:
        self._seed, self._first, self._trim = seed, len(pending), policy.trim
        self._cloud, self._branch = Cloud(sample), policy.calibration
        self._view, self._believed = (
            view_of(surrogate, self._cloud.widths),
            surrogate.believing(pending),
        )
        # A call repeats another whatever its nuisance parameters are.
        self._calls, self._taken = (
            Cloud(self._view.inputs(sample)),
            torch.cat([surrogate.X, pending]),
        )
        self._probability = policy.allocation(surrogate)
        self._stretch, self._gain = (
            getattr(self._branch, "stretch", 1.0),
            self._read_gain(surrogate),
        )
        self._ur_score = self._score_after(pending[:0])
        # For each place so far: its path, or None if it drew UR; a good point; the score up to it.
        self._paths: list[PathHeight | None] = []
        self._good, self._levels = pending[:0], [pending.new_zeros(())]

    def _read_gain(self, surrogate: SurrogateModel) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
        branch, p = self._branch, self._probability
        if isinstance(branch, ProxyReduction):
            return lambda mean, sd, shifts: p * (mean - surrogate.best) + sd.log()
        mean, variance, _ = surrogate.probe(self._cloud.sample)
        if isinstance(branch, VarianceReduction):
            weights = branch.weights(surrogate, mean.clamp_min(_LOWEST), variance)
            return reduction(weights, variance, self._view.centred)
        return reduction(torch.full_like(mean, 1 / len(mean)), variance, centred=False)

    def _score_after(self, points: Tensor) -> ReductionScore:
        view = view_of(self._believed.believing(points), self._cloud.widths)
        return ReductionScore(view, self._cloud, self._stretch, self._gain)

    def _novelty(self, U: Tensor, taken: Tensor) -> Tensor:
        return self._calls.novelty(self._view.inputs(U), self._view.inputs(taken)).sum(-1)

    def __call__(self, X: Tensor, bounds: Tensor) -> Tensor:
        q, dim = X.shape[-2:]
        with torch.no_grad(), one_thread():
            while len(self._paths) < q:
                self._add_place()
        width = q * max(len(self._cloud.sample), dim * (len(self._taken) + q))
        known = bounds, self._cloud.factor, self._good[:q], self._levels[q]
        blocks = X.split(max(_BLOCK // width, 1))
        return torch.cat([steered(partial(_slope, self._sum), part, *known) for part in blocks])

    def _sum(self, U: Tensor) -> Tensor:
        paths, total = self._paths[: U.shape[-2]], self._novelty(U, self._taken)
        if None in paths:
            total = total + self._ur_score(U)[:, [path is None for path in paths]].sum(-1)
        for path, points in zip(paths, U.unbind(-2), strict=True):
            if path is not None:
                total = total + path(points)
        return total

    def _add_place(self) -> None:
        """Draw the next place's branch, and find a good point for it as that branch would."""
        cloud, taken = self._cloud, torch.cat([self._taken, self._good])
        sample, path = cloud.sample, None
        generator = seeded(self._seed, self._first + len(self._paths), device=sample.device)
        if uniform(sample, generator, 1) < self._probability:
            path = PathHeight(self._view.path(generator), cloud, self._trim)
        else:
            ur_score = self._score_after(self._good) if len(self._good) else self._ur_score
            factors = 1 + (self._stretch - 1) * uniform(sample, generator, len(sample), 1)
            factors[::2] = 1
            sample = cloud.centre.lerp(sample, factors).clamp(0, 1)

        def worth(U: Tensor) -> Tensor:
            batches = U.unsqueeze(-2)
            own = ur_score(batches)[:, 0] if path is None else path(U)
            return own + self._novelty(batches, taken)

        point = sample[worth(sample).argmax()]
        if path is not None:
            climb = partial(_slope, worth, wanted=True)
            point = ascend(climb, point, cloud.widths, Domain().permits, _ASCENT_STEPS)
        self._paths.append(path)
        self._good = torch.cat([self._good, point.unsqueeze(0)])
        self._levels.append(self._sum(self._good.unsqueeze(0))[0])


def _slope(function: Callable[[Tensor], Tensor], U: Tensor, wanted: bool) -> tuple[Tensor, Tensor]:
    with torch.set_grad_enabled(wanted):
        U = U.detach().requires_grad_(wanted)
        value = function(U)
        return value.detach(), torch.autograd.grad(value.sum(), U)[0] if wanted else U


class _Nearness:
    def __init__(
        self, policy: Policy, surrogate: SurrogateModel, sample: Tensor, pending: Tensor, seed: int
    ) -> None:
        self._policy, self._surrogate, self._sample, self._seed = policy, surrogate, sample, seed
        self._first, self._points = len(pending), pending

    def __call__(self, X: Tensor, bounds: Tensor) -> Tensor:
        end = self._first + X.shape[-2]
        with torch.no_grad(), one_thread():
            while len(before := self._points) < end:
                generator = seeded(self._seed, len(before), device=before.device)
                choice = self._policy.choose(
                    self._surrogate, self._sample, before, before[:0], Domain(), generator
                )
                self._points = torch.cat([before, choice.point.unsqueeze(0)])
        apart = (X - bounds[0]) / (bounds[1] - bounds[0]) - self._points[self._first : end]
        return -(apart / _RESOLUTION).square().sum((-2, -1))
