"""The verdict on many parameters, which judges their margins: a joint TV says little there."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import even_rows, normal
from sale_botorch.diagnostics.accuracy import Accuracy
from sale_botorch.diagnostics.audit import Audit
from sale_botorch.diagnostics.finding import Finding
from sale_botorch.diagnostics.holdout import check_count
from sale_botorch.diagnostics.verdict import Checks, Verdict
from sale_botorch.models.fields.density import FieldDensity
from sale_botorch.models.fields.emulator import recent
from sale_botorch.models.fields.surrogate import FieldSurrogate

MARGIN_CHECK_NAMES = ("accuracy", "holdout", "residuals", "coverage", "sampler")
# Emulators that the calls leave possible, and the draws over which each is linearised.
_PATHS, _LINEARISED = 24, 16
# Linearising leaves out a part of the error. This factor was set on the benchmarks.
_UNSEEN = 1.4
# The TV distance between two Gaussians, for a shift of one sd and for a unit change of the log sd.
_TV_PER_SHIFT, _TV_PER_LOG_SD = 1 / math.sqrt(math.tau), math.sqrt(2 / math.pi / math.e)
# The holdout check reads this many of the latest draws, and needs half of them.
_FRESH = 60
# A call is a surprise if it misses its forecast by this many sds, and a nat more.
_SURPRISE = 5.0
# Forecasts may miss by this many sds in root mean square, which the error estimate then allows for.
_MOST_OVERCONFIDENCE = 2.5
# A draw is unsupported if the emulator's variance there is this many times that at 19 in 20 calls.
_UNSUPPORTED = 4.0
# Chains disagree if their means account for this share of a parameter's variance (R-hat 1.2).
_MOST_BETWEEN = 0.3
# The chance that calls which fail at random are taken to fail in one region.
_FALSE_ALARM = 0.005


class Margins(NamedTuple):
    """By parameter, the error of its mean in sds and of its log sd. Then the log evidence's."""

    mean: Tensor
    log_sd: Tensor
    log_evidence_sd: float


class Mixing(NamedTuple):
    """By parameter, the share of its variance between chains, and the error of its mean."""

    between: Tensor
    error: Tensor


def margin_errors(
    density: FieldDensity, Z: Tensor, widening: float, generator: Generator
) -> Margins:
    """How the margins would move under other emulators that the calls leave possible.

    Over the `s x d` draws Z, each differs from ours in its mean outputs and its mean Jacobian.
    Under a Gaussian approximation, those two give its posterior in closed form.
    """
    calls, emulator, likelihood = density.calls, density.emulator, density.likelihood
    A, count = density.arguments(Z), emulator.C.shape[1]
    root = likelihood.curvature_root(A.median(0).values)
    pull, weights = likelihood.slope(A)[1][:, :count].mean(0), root[:, :count]
    J = density.jacobians(Z[even_rows(Z, _LINEARISED)], root).mean(0)
    W, stretch = (part[:, calls.inputs] for part in calls.scores.features(Z))
    spread = _UNSEEN * widening * emulator.linearisation_error(W)
    sd = calls.scores.correlated(Z).std(0).clamp_min(1e-300)

    def posterior(J: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        """Each parameter's shift and variance, given the precision I + Jᵀ J."""
        squares, axes = torch.linalg.eigh(J @ J.mT)
        informed = axes.mT @ J / (1 + squares.clamp_min(0))[:, None].sqrt()
        shift = calls.scores.correlated(slope - informed.mT @ (informed @ slope))
        return shift, 1 - calls.scores.correlated(informed).square().sum(0)

    variance, moves, levels = posterior(J, 0 * sd)[1], [], []
    for _ in range(_PATHS):
        error = spread @ normal(Z, generator, len(spread), len(emulator.errors)) @ emulator.errors
        slopes = Z.new_zeros(Z.shape[1], count)
        slopes[calls.inputs] = error[1:] * stretch.mean(0)[:, None]
        other, level = J + weights @ slopes.mT, weights @ error[0]
        shift, its_variance = posterior(other, slopes @ pull - level @ other)
        change = (its_variance - variance) / torch.maximum(sd.square(), variance)
        moves.append(torch.stack([shift / sd, change.clamp_min(-0.99).log1p() / 2]))
        levels.append(pull @ error[0] + (slopes @ pull).square().sum() / 2)
    mean, log_sd = torch.stack(moves).square().mean(0).sqrt().nan_to_num(torch.inf, torch.inf)
    return Margins(mean, log_sd, float(torch.stack(levels).square().mean().sqrt()))


def judge_margins(audit: Audit, checks: Checks, mixing: Mixing | None = None) -> Verdict:
    """Make the checks. They ask for no calls, since every call is already a fresh draw.

    The `weights` of its accuracy are the errors of the means.
    """
    surrogate = audit.surrogate
    assert isinstance(surrogate, FieldSurrogate)
    density, Z = surrogate.density, surrogate.scores(audit.sample)
    holdout, widening = _check_holdout(audit, checks)
    findings = {
        "holdout": holdout,
        "residuals": _check_failures(audit, surrogate),
        "coverage": _check_coverage(audit, density, Z),
        "sampler": audit.postponed() if mixing is None else _check_sampler(audit, mixing),
    }
    at_risk = sum(f.mass_at_risk for name, f in findings.items() if name not in checks.skip)
    margins = margin_errors(density, Z, widening, audit.stream("accuracy"))
    mean = margins.mean if mixing is None else margins.mean.hypot(mixing.error)
    distances = (_TV_PER_SHIFT * mean).hypot(_TV_PER_LOG_SD * margins.log_sd).tanh()
    tv = min(float(distances.max()) + at_risk, 1.0)
    message = (
        f"The means may be off by up to {float(mean.max()):.2g} sd, and the log of the sds by "
        f"{float(margins.log_sd.max()):.2g}. The worst margin's total-variation error is {tv:.2g}."
    )
    findings["accuracy"] = Finding(tv < audit.tolerance, 0.0, audit.nothing, message)
    kept = {name: findings[name] for name in MARGIN_CHECK_NAMES if name not in checks.skip}
    return Verdict(kept, Accuracy(tv, tv, margins.log_evidence_sd, mean), at_risk, tv, 0.0)


def _check_holdout(audit: Audit, checks: Checks) -> tuple[Finding, float]:
    """Whether the latest calls came out as forecast, and by what factor the errors were larger."""
    data, notes = audit.data, audit.data.notes
    fresh = audit.calls_for("refine") & data.y.isfinite() & notes.mean.isfinite()
    errors, sd = (data.y - notes.mean)[fresh][-_FRESH:], notes.sd[fresh][-_FRESH:]
    if (lacking := _FRESH // 2 - len(errors)) > 0:
        if not audit.evidence.active:
            return check_count(audit, checks.unaided_calls(audit.sample.shape[1])), 1.0
        message = f"It needs {lacking} more calls at posterior draws."
        return Finding(False, 0.0, audit.nothing, message), 1.0
    widening = max(float((errors / sd).abs().clamp_max(_SURPRISE).square().mean().sqrt()), 1.0)
    surprises = float((errors.abs() > _SURPRISE * sd + 1).to(sd).mean())
    message = (
        f"The latest {len(errors)} calls at posterior draws missed their forecasts by "
        f"{float(errors.abs().median()):.2g} nats in the median"
    )
    if widening < _MOST_OVERCONFIDENCE and surprises <= max(audit.tolerance, 1 / _FRESH):
        return audit.passed(f"{message}, as the emulator expected.", surprises), widening
    message += (
        f", and {surprises:.0%} of them by far more than the emulator expected. If it stays so, "
        "look for noise or jumps in the model."
    )
    return Finding(False, surprises, audit.nothing, message), widening


def _check_failures(audit: Audit, surrogate: FieldSurrogate) -> Finding:
    """Whether the draws that gave no value lie apart from the others, in any score or component."""
    drawn = audit.data[audit.calls_for("refine")]
    drawn = drawn[len(drawn) // 2 :]
    if not (failed := ~drawn.y.isfinite()).any():
        return audit.passed("No recent call at a posterior draw has failed.")
    share, Z = float(failed.to(drawn.y).mean()), surrogate.scores(drawn.X)
    own = surrogate.density.calls.scores.correlated(Z)
    columns = torch.cat([Z, own, surrogate.density.arguments(Z)], -1)
    columns = torch.cat([columns, (columns - columns.mean(0)).abs()], -1)
    # Ranks, so that no long tail passes for a difference.
    ranks = (columns.argsort(0).argsort(0) + 0.5) / len(columns) - 0.5
    gap = ranks[failed].sum(0).abs().max() / math.sqrt(len(Z) * share * (1 - share) / 12 + 1e-300)
    message = f"{share:.0%} of the recent calls at posterior draws failed or had zero density"
    if share < 1 and torch.special.ndtr(-gap) * 2 * columns.shape[1] > _FALSE_ALARM:
        return audit.passed(f"{message}, at points like the others.")
    message += (
        ", in one part of the posterior, which keeps its mass. Mend the model there, or rule that "
        "part out with bounds or a constraint."
    )
    return Finding(share < audit.tolerance, share, audit.nothing, message)


def _check_coverage(audit: Audit, density: FieldDensity, Z: Tensor) -> Finding:
    """Whether draws lie where the emulator extrapolates, as mass that it has invented does."""
    emulator = density.emulator
    usual = emulator.held_out[1][recent(len(emulator.W))].quantile(0.95)
    far = emulator.variance(density.calls.features(Z)) > _UNSUPPORTED * usual
    share = float((far | (density.remoteness(Z) > 1)).to(Z).mean())
    message = f"{share:.0%} of the posterior lies far from the calls"
    if share <= max(audit.tolerance / 2, 0.01):
        return audit.passed(f"{message}.", share)
    return Finding(
        False, share, audit.nothing, f"{message}, where the emulator may have invented it."
    )


def _check_sampler(audit: Audit, mixing: Mixing) -> Finding:
    r_hat = (1 - min(between := float(mixing.between.max()), 0.99)) ** -0.5
    if between < _MOST_BETWEEN:
        return audit.passed(f"The sampler's chains agree: the largest R-hat is {r_hat:.2f}.")
    message = (
        f"The sampler's chains disagree, with an R-hat of {r_hat:.2f}. More calls help only if the "
        "emulator is still rough. Otherwise the posterior has several modes or is sharply curved."
    )
    return Finding(False, 0.0, audit.nothing, message)


def _no_points(audit: Audit) -> Tensor:
    return audit.nothing


def _unaided_calls(dim: int) -> int:
    """Enough for the slopes, and as many again to test them."""
    return 2 * dim


MARGIN_CHECKS = Checks(_no_points, _no_points, False, _unaided_calls, own=judge_margins)
