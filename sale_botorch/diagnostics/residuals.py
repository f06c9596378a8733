"""The check `residuals`: does mass lie on calls that failed, or that the surrogate does not fit?

Such an outlier is an accident, a hole or a step, or noise. A call beside it tells which.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from sale_botorch._runtime import choose_rows
from sale_botorch.diagnostics.audit import SIGNIFICANT, Audit
from sale_botorch.diagnostics.finding import Finding

# An outlier is a nat too low, and by this many times the lower tercile of all the misses, which
# is 4 sd for Gaussian noise.
_TERCILE, _TERCILES = 1 / 3, 9.0
# A call this many sds away in each parameter is next to a point: any hole that matters holds both.
_NEXT_TO = 0.08
# The prior odds that the first outlier is no accident. Most solvers fail for a reason. Each
# accident that is found divides the odds by as much.
_FIRST_ODDS = 20.0
# Less mass than a tenth of the default tolerance is not worth a call.
WORTH_A_CALL = 0.005
# The most calls for one question between two refits, and the most replicates in a run.
FOLLOW_UPS = 3
# Whitened points this close are replicates: their values differ by the noise alone.
# One is made this many times closer, so that it stays one as the posterior narrows.
_REPLICATE, _MARGIN = 1e-3, 20
# Noisy replicates agree by chance now and then, but hardly to this share of the roughness.
_EXACT = 0.01
# Nats. Less noise than this moves a posterior by less than its Monte Carlo error.
_NOISY = 0.03


class Outliers(NamedTuple):
    """The `k` calls in the bulk that failed, or were far lower than the surrogate has them.

    Each stands for a ball that reaches to the nearest call that came out well.

    Attributes:
        X: `k x d`.
        balls: `k x s` flags of the draws in each ball.
        probability: For each, that its place is at fault and not chance.
        alone: `k` flags of those that have no other outlier in their ball.
    """

    X: Tensor
    balls: Tensor
    probability: Tensor
    alone: Tensor

    @property
    def mass(self) -> float:
        """The share of the posterior that they put in doubt."""
        return float((self.balls.mT * self.probability).amax(-1).mean()) if len(self.X) else 0.0


def _misfit(audit: Audit) -> Tensor:
    """How far the posterior misses each finite value in its bulk."""
    return (audit.fitted - audit.values)[
        (audit.fitted > audit.floor) & audit.values.isfinite()
    ].abs()


def outlier_flags(audit: Audit) -> Tensor:
    """`n` flags of the outliers among the calls."""
    misfit = _misfit(audit)
    usual = misfit.quantile(_TERCILE) if len(misfit) * _TERCILE > 1 else 0.0
    limit = 1 + (SIGNIFICANT * audit.data.noise_var.sqrt()).clamp_min(_TERCILES * usual)
    return (audit.fitted > audit.floor) & ~(audit.fitted - audit.values <= limit)


def find_outliers(audit: Audit) -> Outliers:
    """The outliers, each with the mass about it and the probability that it matters.

    One with a good call next to it was an accident, and each accident makes the next outlier
    likelier to be one. Several in one ball are not.
    """
    flags, dim = outlier_flags(audit), audit.sample.shape[-1]
    Z, good = audit.whiten(audit.data.X), audit.values.isfinite() & ~flags
    if not (flags.any() and good.any()):
        return Outliers(audit.nothing, flags[:0], audit.heights[:0], flags[:0])
    distances = torch.cdist(Z[flags], Z)
    radii = distances[:, good].amin(-1, keepdim=True)
    others = (distances[:, flags] < radii).sum(-1).clamp_min(1) - 1
    accidents = ((radii[:, 0] < 2 * _NEXT_TO * math.sqrt(dim)) & (others == 0)).sum()
    log_odds = math.log(_FIRST_ODDS) * (1 - accidents) - others * flags.to(Z).mean().log()
    balls = torch.cdist(Z[flags], audit.whiten(audit.sample)) < radii
    return Outliers(audit.data.X[flags], balls, log_odds.sigmoid(), others == 0)


def follow_ups(audit: Audit, outliers: Outliers) -> Tensor:
    """Next to a lone outlier, which tells an accident from a place, or else within its ball."""
    points, generator = [audit.nothing], audit.stream("residuals")
    stakes = outliers.balls.to(audit.sample).mean(-1) * outliers.probability
    for row in stakes.argsort(descending=True, stable=True)[:FOLLOW_UPS]:
        if stakes[row] >= WORTH_A_CALL:
            start = outliers.X[row : row + 1]
            end = choose_rows(audit.sample[outliers.balls[row]], 1, generator)
            length = (audit.whiten(end) - audit.whiten(start)).square().mean().sqrt()
            share = (_NEXT_TO / length).clamp_max(1) if outliers.alone[row] else 1.0
            points.append(start.lerp(end, share))
    return torch.cat(points)


def _smooth_calls(audit: Audit) -> Tensor:
    """`n` flags of the finite values in the bulk that are 2 sds clear of any cliff."""
    flags, cliff = audit.values.isfinite() & (audit.fitted > audit.floor), audit.domain.cliff
    return flags if cliff is None else flags & (cliff.edge.margin(audit.data.X).abs() > 2)


def _replicate_differences(audit: Audit) -> Tensor:
    rows = _smooth_calls(audit)
    Z, y = audit.whiten(audit.data.X[rows]), (audit.fitted - audit.values)[rows]
    near = torch.cdist(Z, Z, compute_mode="donot_use_mm_for_euclid_dist") < _REPLICATE
    first, second = near.triu(1).nonzero().unbind(-1)
    return y[first] - y[second]


def undeclared_noise(audit: Audit) -> float:
    """The sd of the noise that replicates have shown in a function said to have none, or 0."""
    sizes = _replicate_differences(audit).abs()
    if not audit.evidence.exact or not len(sizes):
        return 0.0
    noisy = sizes.median() >= _NOISY / SIGNIFICANT and sizes.max() >= _NOISY
    return float((sizes.square().mean() / 2).sqrt()) if noisy else 0.0


def replicate(audit: Audit) -> Tensor:
    """A point next to an earlier call, which tells noise from a shape that the surrogate misses.

    A surrogate either smooths noise over and misses its own data, or fits every value and stays
    unsure in between. Either counts once there are calls enough for a plane, or a quadratic.
    """
    known, misfit, dim = _replicate_differences(audit), _misfit(audit), audit.sample.shape[-1]
    plane = dim + FOLLOW_UPS
    missed = float(misfit.median()) if len(misfit) > FOLLOW_UPS * plane else 0.0
    unsure = float(audit.sd.median()) if len(misfit) > plane * (plane + 1) else 0.0
    rough, calls = missed > _NOISY / 2 or unsure > 2 * _NOISY, audit.data.X[_smooth_calls(audit)]
    settled = len(known) >= FOLLOW_UPS or (known.abs() < _EXACT * max(missed, unsure)).any()
    if not (rough and audit.evidence.exact and len(calls)) or settled:
        return audit.nothing
    generator = audit.stream("replicate")
    start, end = choose_rows(calls, 1, generator), choose_rows(audit.sample, 1, generator)
    length = (audit.whiten(end) - audit.whiten(start)).norm()
    return start.lerp(end, (_REPLICATE / _MARGIN / length).clamp_max(1))


def check_residuals(audit: Audit) -> Finding:
    outliers = find_outliers(audit)
    mass, wanted = outliers.mass, follow_ups(audit, outliers)
    repeated = replicate(audit) if audit.evidence.active else audit.nothing
    if len(wanted):
        message = (
            f"About {mass:.1%} of the posterior lies around calls that failed or were far lower "
            "than predicted. Calls beside them will tell accidents from holes."
        )
        wanted = torch.cat([wanted if audit.roughly_known else audit.nothing, repeated])
        return Finding(False, mass, wanted, message)
    if len(repeated):
        message = "The values look rough. A call next to an earlier one will tell if that is noise."
        return Finding(False, mass, repeated, message)
    return audit.passed("No mass lies on calls that failed or were mispredicted.", mass)
