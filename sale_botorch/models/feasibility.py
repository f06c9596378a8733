"""The region where the log density is finite, learned by a GP classifier."""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from sale_botorch._runtime import chunked
from sale_botorch.models.frame import read_frame
from sale_botorch.models.observations import Observations

# The classifier costs the cube of this. Past it, the points nearest to the other class are kept.
_MAX_POINTS = 200
# EP ends early once no point's held-out probability moves by more than this.
_SWEEPS, _SETTLED = 25, 0.01
_DAMPING = 0.6
# Latent noise: the edge is taken to be sharp to about this share of the posterior's width.
_BLUR = 0.005
# Failures make a region only if that explains them better than chance by this many nats.
_EVIDENCE_FOR_REGION = 6.0
# The weight of the kernel's short-range term, where there are patches that the rest cannot follow.
_PATCHY = 1.0
# Nats that each further model must gain, since one of several fits chance better than one alone.
_SECOND_TRY = 2.0
# Bad points huddle if this much more of them than by chance have a bad one nearest.
_HUDDLE = 0.3


def _correlation(A: Tensor, B: Tensor, patchy: float) -> Tensor:
    """Planes first, then quadrics, then anything smooth, on whitened points."""
    inner, left, right = A @ B.mT / A.shape[-1], A.square().mean(-1, True), B.square().mean(-1)
    distance = left + right - 2 * inner
    kernel = 2 + inner + 0.1 * inner.square() + 0.1 * (distance / -3).clamp_min(-300).exp()
    if patchy:
        kernel = kernel + patchy * (-2 * distance).clamp_min(-300).exp()
    # Only the sign of the latent matters, and unit variance keeps far points well scaled.
    first, second = ((2.1 + patchy + own + 0.1 * own.square()).rsqrt() for own in (left, right))
    return kernel * first * second


@dataclass(frozen=True)
class Feasibility:
    """A Gaussian surrogate about a latent function that is positive where the density is."""

    centre: Tensor
    whitening: Tensor
    points: Tensor
    weights: Tensor
    projection: Tensor
    patchy: float

    def whiten(self, U: Tensor) -> Tensor:
        """`... x d` points in the classifier's frame."""
        return (U - self.centre) @ self.whitening

    def _cross(self, U: Tensor) -> Tensor:
        return _correlation(self.whiten(U), self.points, self.patchy)

    def contains(self, U: Tensor) -> Tensor:
        """Whether `... x d` points are more likely feasible than not."""
        return chunked(lambda part: self._cross(part) @ self.weights > 0, U)

    def margin(self, U: Tensor) -> Tensor:
        """The z for which Φ(z) is the probability that a point is feasible."""

        def part_margin(part: Tensor) -> Tensor:
            cross = self._cross(part)
            variance = 1 - (cross @ self.projection.mT).square().sum(-1)
            return cross @ self.weights / (variance.clamp_min(0) + _BLUR**2).sqrt()

        return chunked(part_margin, U)


def learn_feasibility(observations: Observations) -> Feasibility | None:
    """Classify by expectation propagation, or return None if the data show no region.

    A value of -inf is always outside. A failed call is outside, or else struck at random at a
    rate that is learned too, so that scattered failures make no holes.
    """
    good, failed = observations.y.isfinite(), observations.y.isnan()
    if good.all():
        return None
    frame = read_frame(observations.X[good], observations.y[good])
    region, gain = _classify(observations.X, good, failed, frame.centre, frame.whitening())
    return None if (good | failed).all() and gain < _EVIDENCE_FOR_REGION else region


def classify(X: Tensor, inside: Tensor, centre: Tensor, whitening: Tensor) -> Feasibility:
    """The region that holds those of the `n x d` points that are flagged, in a given frame."""
    return _classify(X, inside, torch.zeros_like(inside), centre, whitening)[0]


def _classify(
    X: Tensor, good: Tensor, failed: Tensor, centre: Tensor, whitening: Tensor
) -> tuple[Feasibility, float]:
    """The region, and the nats by which it predicts the outcomes better than chance does."""
    Z, rate = (X - centre) @ whitening, failed.to(X).mean()
    if len(Z) > _MAX_POINTS and good.any() and not good.all():
        rows = _informative_rows(Z, good)
        Z, good, failed = Z[rows], good[rows], failed[rows]
    chance = torch.where(failed, rate, 1 - rate).log().sum()
    found: list[tuple[Feasibility, float]] = []
    # At first the failures are taken to be mostly random, and then hardly ever.
    for patchy, at_random in ((0.0, rate / 4), (0.0, 0 * rate), (_PATCHY, 0 * rate)):
        if found and not (patchy or failed.any()):
            continue
        K = _correlation(Z, Z, patchy)
        weights, projection, held_out = _propagate(K, good, failed, at_random)
        region = Feasibility(centre, whitening, Z, weights, projection, patchy)
        found.append((region, float(held_out.sum() - chance) - _SECOND_TRY * len(found)))
        if not _huddled(Z, ~good & (K @ weights > 0), good):
            break
    return max(found, key=lambda one: one[1])


def _huddled(Z: Tensor, strays: Tensor, good: Tensor) -> bool:
    """Whether bad points left inside the region lie closer together than chance would have it."""
    if strays.sum() < 2:
        return False
    nearest = torch.cdist(Z[strays], Z).topk(2, largest=False).indices[:, 1]
    by_chance = len(nearest) / (len(nearest) + int(good.sum()))
    return bool((~good[nearest]).sum() >= max(2, (by_chance + _HUDDLE) * len(nearest)))


def _informative_rows(Z: Tensor, good: Tensor) -> Tensor:
    """Half from each class: those nearest to the other class, and an even spread of the rest."""
    chosen = []
    for mask in (good, ~good):
        rows = mask.nonzero().squeeze(-1)
        others = Z[~mask]
        distance = chunked(partial(_nearest, others), Z[rows])
        rows, quarter = rows[distance.argsort(stable=True)], _MAX_POINTS // 4
        rest = rows[quarter:]
        chosen += [rows[:quarter], rest[:: max(1, math.ceil(len(rest) / quarter))]]
    return torch.cat(chosen)


def _nearest(others: Tensor, Z: Tensor) -> Tensor:
    return torch.cdist(Z, others).amin(-1)


def _propagate(
    K: Tensor, good: Tensor, failed: Tensor, rate: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Parallel EP. Gives the predictive weights, the variance's factor, and held-out log scores."""
    sign = torch.where(good, 1.0, -1.0).to(K)
    precision, shift = torch.zeros_like(sign), torch.zeros_like(sign)
    mean, variance, eye = torch.zeros_like(sign), K.diagonal(), torch.diag(torch.ones_like(sign))
    before = torch.zeros_like(sign)
    for _ in range(_SWEEPS):
        cavity_variance = 1 / (1 / variance - precision).clamp_min(1e-3)
        cavity_mean = cavity_variance * (mean / variance - shift)
        scale = (cavity_variance + _BLUR**2).sqrt()
        z = sign * cavity_mean / scale
        # The small floor lets an edge that the kernel cannot follow leave a point behind.
        floor = torch.where(failed, rate, 0.0).clamp(1e-4, 0.9)
        log_mass = torch.logaddexp(floor.log(), torch.log1p(-floor) + log_ndtr(z))
        ratio = (1 - floor) * (-z * z / 2 - math.log(2 * math.pi) / 2 - log_mass).exp()
        shrink = (cavity_variance / scale**2 * ratio * (z + ratio)).clamp(0, 1 - 1e-6)
        new_mean = cavity_mean + sign * cavity_variance / scale * ratio
        new_precision = shrink / (cavity_variance * (1 - shrink))
        new_shift = new_mean * new_precision + (new_mean - cavity_mean) / cavity_variance
        precision = precision.lerp(new_precision, _DAMPING)
        shift = shift.lerp(new_shift, _DAMPING)
        at_random = (failed * (floor * ndtr(-z)) / log_mass.exp()).sum()
        rate = at_random / (at_random + good.sum())
        root = precision.sqrt()
        factor = torch.linalg.cholesky(eye + root.unsqueeze(-1) * K * root)
        half = torch.linalg.solve_triangular(factor, root.unsqueeze(-1) * K, upper=False)
        variance = (1 - half.square().sum(0)).clamp_min(1e-10)
        mean = K @ shift - half.mT @ (half @ shift)
        if (log_mass.exp() - before).abs().max() < _SETTLED:
            break
        before = log_mass.exp()
    projection = torch.linalg.solve_triangular(factor, torch.diag(root), upper=False)
    weights = shift - projection.mT @ (half @ shift)
    return weights, projection, log_mass + good * torch.log1p(-rate)
