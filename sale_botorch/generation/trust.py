"""The climb to the posterior, by steps within a trust region about the best call."""

from dataclasses import dataclass

import torch
from botorch.models.model import Model
from torch import Tensor

from sale_botorch._checks import check_range
from sale_botorch._minimise import minimise
from sale_botorch._runtime import uniform
from sale_botorch.generation.allocation import CurvatureAllocation
from sale_botorch.generation.annealed import AnnealedObjective
from sale_botorch.generation.situation import Situation
from sale_botorch.models.frame import read_frame
from sale_botorch.models.paths import PathBasis
from sale_botorch.models.scalar.freezing import freeze
from sale_botorch.models.surrogate import SurrogateModel
from sale_botorch.sampling.esa import ESA

_FEATURES, _ITERATIONS, _TOLERANCE, _RETREAT_POINTS = 64, 15, 0.1, 8
# Steps take turns on paths that stray from the mean by these shares. The second keeps the calls
# spread in every direction, which a climb on the mean alone would not.
_BOLDNESS = (0.4, 1.5)
# The radius, in sds of the high points, follows the last so many calls within these limits.
_MEMORY, _RADII = 12, (0.25, 4.0)
# Its factors after a call that was the best so far, and after one that was not.
_GROWTH, _SHRINKAGE = 1.5, 0.9
# A GP falls back to its bowl, so its steps are too short. After a success they grow this much.
_OVERSHOOT = 1.6
# Once a climb has taken so many calls a parameter, this share of its steps are scans.
_LONG_CLIMB, _SCAN_SHARE = 14, 0.3


@dataclass(frozen=True)
class ClimbAllocation(CurvatureAllocation):
    """A high BO probability until the calls have arrived at the posterior, and then a low one.

    Args:
        neighbours, spacing, cap: The curvature rule, for after the climb. At a spacing of 0 it
            always gives its cap.
        climbing: The probability while few calls are high, or the best value is still rising fast.
    """

    spacing: float = 0.0
    cap: float = 0.08
    climbing: float = 0.7

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range(self, 0, 1, "climbing")

    def __call__(self, model: Model | SurrogateModel) -> float:
        surrogate = freeze(model) if isinstance(model, Model) else model
        return self.climbing if surrogate.climbing else super().__call__(surrogate)


@dataclass(frozen=True)
class TrustClimb(AnnealedObjective):
    """In a climb, the top of a path in a box about the best call. After it, the annealed objective.

    Args:
        esa: The sampler's settings. The refinement does the last of the climbing, so a short, steep
            schedule serves as well as the paper's.
    """

    esa: ESA = ESA(levels=8, cooling=1.8, features=256, refine_iterations=15)

    def choose(self, situation: Situation) -> Tensor | None:
        gp, generator = situation.gp, situation.generator
        if not situation.surrogate.climbing:
            return super().choose(situation)
        (count, dim), start = gp.X.shape, gp.incumbent.clamp(0, 1)
        if count > _LONG_CLIMB * (dim + 1) and uniform(start, generator, 1) < _SCAN_SHARE:
            return _scan(situation, start)
        basis = PathBasis(gp, _FEATURES, generator)
        straying = basis.deviations(basis.latent(1, generator))[0]
        weights = basis.mean_weights + _BOLDNESS[count % 2] * straying
        scale, radius = read_frame(gp.X, gp.y).spread, _radius(gp.y)

        def loss(z: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = basis.value_and_gradient((start + scale * z).unsqueeze(0), weights)
            return -value[0], -scale * gradient[0]

        low, high = (-start / scale).clamp_min(-radius), ((1 - start) / scale).clamp_max(radius)
        step = scale * minimise(loss, 0 * start, low, high, _ITERATIONS, _TOLERANCE)
        shares = 0.6 ** torch.arange(_RETREAT_POINTS, dtype=start.dtype, device=start.device)
        shares = shares * (_OVERSHOOT if gp.y[-1] == gp.y.max() else 1)
        line = (start + shares.unsqueeze(-1) * step).clamp(0, 1)
        return next((u for u in line[situation.domain.contains(line)] if situation.is_new(u)), None)


def _radius(y: Tensor) -> float:
    radius = 1.0
    for success in (y[1:] > y.cummax(0).values[:-1])[-_MEMORY:].tolist():
        radius = min(max(radius * (_GROWTH if success else _SHRINKAGE), _RADII[0]), _RADII[1])
    return radius


def _scan(situation: Situation, start: Tensor) -> Tensor | None:
    """The best call with one parameter moved anywhere in its range, which can leave a plateau."""
    dim, generator = len(start), situation.generator
    moved = torch.diag(torch.ones_like(start)).repeat(2, 1)
    points = start.lerp(uniform(start, generator, 2 * dim, dim), moved)
    recent = situation.surrogate.X[-_MEMORY * dim :]
    gaps = ((points.unsqueeze(1) - recent).abs().amin(1) * moved).sum(-1)
    scores = gaps.clamp_max(0.1) + 1e-3 * uniform(start, generator, 2 * dim)
    return situation.best_new(points, scores + situation.domain.log_probability(points))
