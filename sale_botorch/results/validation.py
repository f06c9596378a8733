"""Checking a posterior against fresh calls of the true log density."""

import html
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from sale_botorch.diagnostics.audit import DEFAULT_TOLERANCE
from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.likelihoods.derived import split_derived
from sale_botorch.likelihoods.layout import Outputs, gather, read_outputs
from sale_botorch.likelihoods.simulator import Simulator
from sale_botorch.results.failures import failure_counts
from sale_botorch.results.summary import UNSEEN_MODES, with_error, wrap
from sale_botorch.space import Space
from sale_botorch.space.values import RETURNED_NAN, as_log_density, read_value

# If this many calls raise before any returns, the function is at fault and not the points.
FIRST_FAILURES = 5
# Vehtari et al., "Pareto smoothed importance sampling": the fewest weights to fit a tail to,
# the prior that steadies the fit, and the shape above which an estimate is unreliable.
MIN_TAIL = 5
PRIOR_K, PRIOR_COUNT = 0.5, 10
UNRELIABLE_K = 0.7
# A tail fitted to nearly equal weights has an arbitrary shape, so k is not held against them.
EVEN_WEIGHTS = 0.9


@dataclass(frozen=True, eq=False, repr=False)
class Validation:
    r"""What `Result.validate` found. Print it for a summary.

    Below, f is the true log target and μ the surrogate's, both in the user's coordinates.
    Failed calls are left out of every figure, and a figure that cannot be had is NaN.

    Attributes:
        X: The `n x d` points that were evaluated.
        Y: The `n x 1` values as returned, NaN for a failed call.
        Yvar: The `n x 1` noise variances under `noise="returned"`, otherwise None.
        failures: For each point, None or the cause of its failure.
        interrupted: Whether Ctrl-C ended the check early.
        weighted_rmse: Root mean square of f - μ, with weights proportional to exp(f).
        weighted_mae: Mean of |f - μ|, with the same weights.
        discrete_tv: TV between exp(f) and exp(μ), each normalised over the points.
        tv: The importance-sampling estimate of the TV between result and truth, and no less than
            `missing_mass`.
        weights: The `n` importance weights, proportional to exp(f - μ). They sum to one.
        effective_sample_size: One over the sum of the squared weights.
        pareto_k: The shape of the weights' tail. Above 0.7 their averages are unreliable.
        log_evidence: The result's log evidence plus the log of the mean of exp(f - μ).
        log_evidence_sd: Its Monte Carlo error.
        outputs: What the calls returned, as in `Result.outputs`.
        tail_X, tail_Y: The further points just beyond the draws, and their values. They are in no
            figure but the next.
        missing_mass: The share of the true posterior that they show to lie outside the result.
    """

    X: Tensor
    Y: Tensor
    Yvar: Tensor | None
    failures: tuple[str | None, ...]
    interrupted: bool
    weights: Tensor
    weighted_rmse: float = math.nan
    weighted_mae: float = math.nan
    discrete_tv: float = math.nan
    tv: float = math.nan
    effective_sample_size: float = 0.0
    pareto_k: float = math.nan
    log_evidence: float = math.nan
    log_evidence_sd: float = math.nan
    outputs: Any = None
    tail_X: Tensor | None = None
    tail_Y: Tensor | None = None
    missing_mass: float = math.nan

    def __repr__(self) -> str:
        causes = [cause for cause in self.failures if cause is not None]
        heading = f"Validation on {len(self.X)} fresh calls"
        heading += " (interrupted)" if self.interrupted else ""
        heading += f", {len(causes)} failed and left out:" if causes else ""
        lines = [heading, *failure_counts(causes)]
        if self.effective_sample_size == 0:
            return "\n".join([*lines, "No call gave a finite value, so nothing was checked."])
        returned = len(self.X) - len(causes)
        lines += [
            f"Total-variation error: {self.tv:.2g}",
            f"Held-out error: weighted RMSE {self.weighted_rmse:.2g}, weighted MAE "
            f"{self.weighted_mae:.2g}, discrete TV {self.discrete_tv:.2g}",
            f"Importance weights: effective sample size {self.effective_sample_size:.1f} of "
            f"{returned}, Pareto k {self.pareto_k:.2f}",
            f"Corrected log evidence: {with_error(self.log_evidence, self.log_evidence_sd)}",
        ]
        if self.tail_X is not None and len(self.tail_X):
            lines.append(
                f"Tails: {len(self.tail_X)} more calls put {self.missing_mass:.1%} of the mass "
                "outside the result"
            )
        if self.missing_mass > DEFAULT_TOLERANCE:
            lines.append(
                wrap(
                    "Warning: the result is too narrow. The true density goes on beyond its draws. "
                    "Go on with the run, and give it tail_X and tail_Y as data."
                )
            )
        if self.effective_sample_size < EVEN_WEIGHTS * returned:
            if self.pareto_k > UNRELIABLE_K:
                lines.append(
                    wrap(
                        f"Warning: Pareto k is above {UNRELIABLE_K}, so a few points dominate and "
                        "the true error may be larger. Go on with the run, and give it these "
                        "points and values as data."
                    )
                )
            elif math.isnan(self.pareto_k):
                lines.append("The weights are uneven, and too few for Pareto k: use a larger n.")
        elif self.pareto_k > UNRELIABLE_K:
            lines.append("Pareto k is high, but means little for weights as even as these.")
        return "\n".join([*lines, UNSEEN_MODES])

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


class _Call(NamedTuple):
    value: float
    sd: float | None = None
    failure: str | None = None
    outputs: Outputs | None = None


def validate(
    log_density: Callable[[Any], Any] | Simulator,
    space: Space,
    X: Tensor,
    *,
    log_prob: Tensor,
    log_evidence: float,
    sampler_sd: float,
    noise_sd: float | None,
    tail_log_q: Tensor,
) -> Validation:
    r"""Call the function at draws from a result, and compare.

    Args:
        log_density: The user's function or simulator.
        space: Gives its argument's form and the prior.
        X: Draws, followed by `t` points in the tails.
        log_prob: Their normalised log densities.
        log_evidence: The log of the constant that normalised them.
        sampler_sd: The Monte Carlo error of that constant, which no correction removes.
        noise_sd: The sd of a value's noise, or None if the function returns it.
        tail_log_q: The `t` log densities of the law from which the points in the tails came.
    """
    noise_returned = noise_sd is None
    log_prior = space.log_prior(X)
    if isinstance(log_density, Simulator):
        comparison = Comparison(space, log_density.likelihood, log_density.nuisance)
        evaluate = partial(_simulate, log_density.simulate, comparison)
    else:
        evaluate = partial(_evaluate, log_density, space, noise_returned)
    calls, interrupted = _call(evaluate, X)
    n = min(len(calls), len(X) - len(tail_log_q))
    layout, table = gather([call.outputs for call in calls[:n]])
    values = X.new_tensor([call.value for call in calls])
    noise_var = X.new_tensor([call.sd or noise_sd or 0.0 for call in calls]).square()
    target = as_log_density(values) + log_prior[: len(calls)] - log_evidence
    returned = ~target[:n].isnan()
    weights = X.new_zeros(n)
    figures: dict[str, float] = {}
    if target[:n].isfinite().any():
        parts = (part[:n][returned] for part in (target, log_prob, noise_var))
        weights[returned], figures = _compare(*parts)
        if len(calls) > n:
            level = target[n:] - figures["log_evidence"] - noise_var[n:] / 2
            missing = _missing_mass(
                level, log_prob[n : len(calls)], tail_log_q[: len(calls) - n], n
            )
            figures |= {"missing_mass": missing, "tv": max(figures["tv"], missing)}
        figures["log_evidence"] += log_evidence
        figures["log_evidence_sd"] = math.hypot(figures["log_evidence_sd"], sampler_sd)
    return Validation(
        X=X[:n],
        Y=values[:n, None],
        tail_X=X[n : len(calls)],
        tail_Y=values[n:, None],
        Yvar=noise_var[:n, None] if noise_returned else None,
        failures=tuple(call.failure for call in calls[:n]),
        interrupted=interrupted,
        weights=weights,
        outputs=layout.unflatten(torch.from_numpy(table)) if layout.keys else None,
        **figures,
    )


def _missing_mass(target: Tensor, log_prob: Tensor, log_q: Tensor, draws: int) -> float:
    """The true mass that the result lacks about points from q, as a share of the whole.

    Each point counts as one of all the calls, draws included, by the balance heuristic of multiple
    importance sampling. So one that lands among the draws has little weight.
    """
    both = torch.logaddexp(log_prob + math.log(draws), log_q + math.log(len(log_q)))
    excess = ((target - both).exp() - (log_prob - both).exp()).nan_to_num(0).clamp_min(0).sum()
    return float(excess / (1 + excess))


def pareto_k(log_weights: Tensor) -> float:
    r"""The shape of a generalised Pareto law fitted to the largest of `n` importance weights.

    The estimator is Zhang and Stephens' (2009), with the tail length and the weak prior of
    Pareto smoothed importance sampling. NaN if the tail has fewer than five weights.
    """
    n = len(log_weights)
    length = math.ceil(min(n / 5, 3 * math.sqrt(n)))
    if length < MIN_TAIL:
        return math.nan
    weights = (log_weights - log_weights.max()).exp().sort().values
    excess = weights[-length:] - weights[-length - 1]
    excess = excess[excess > 0]
    m = len(excess)
    if m < MIN_TAIL:
        return math.nan
    # Average θ = -k / σ over a grid of its prior's quantiles, weighted by profile likelihood.
    size = 30 + math.isqrt(m)
    levels = (torch.arange(size).to(excess) + 0.5) / size
    theta = 1 / excess[-1] + (1 - levels.rsqrt()) / (3 * excess[round(m / 4 + 1e-9) - 1])
    shapes = torch.log1p(-theta.outer(excess)).mean(-1)
    profile = m * ((-theta / shapes).log() - shapes - 1)
    shape = float(torch.log1p(-(profile.softmax(0) @ theta) * excess).mean())
    return (m * shape + PRIOR_COUNT * PRIOR_K) / (m + PRIOR_COUNT)


def _evaluate(
    log_density: Callable[[Any], Any], space: Space, noise_returned: bool, x: Tensor
) -> _Call:
    returned, derived = split_derived(log_density(space.argument(x)))
    value, sd = read_value(returned, noise_returned)
    return _Call(value, sd, RETURNED_NAN if math.isnan(value) else None, derived)


def _simulate(simulate: Callable[[Any], Any], comparison: Comparison, x: Tensor) -> _Call:
    outputs = read_outputs(simulate(comparison.argument(x)))
    value, failure = comparison.assess([(x.tolist(), outputs)])[0]
    return _Call(value, failure=failure, outputs=None if failure else outputs)


def _call(evaluate: Callable[[Tensor], _Call], X: Tensor) -> tuple[list[_Call], bool]:
    """What became of the call at each point, and whether Ctrl-C ended them."""
    calls: list[_Call] = []
    raised = 0
    try:
        for x in X:
            try:
                calls.append(evaluate(x))
            except (Exception, SystemExit) as error:
                calls.append(_Call(math.nan, failure=f"{type(error).__name__}: {error}"))
                raised += 1
                if raised == len(calls) == min(FIRST_FAILURES, len(X)):
                    error.add_note(f"validate stopped because its first {raised} calls all failed.")
                    raise
    except KeyboardInterrupt:
        return calls, True
    return calls, False


def _compare(target: Tensor, log_prob: Tensor, noise_var: Tensor) -> tuple[Tensor, dict[str, Any]]:
    """Importance weights and figures, from the true and the fitted log density at `n` draws."""
    n = len(target)
    error = target - log_prob
    finite = error.isfinite()
    mass = target.softmax(0)
    # Gaussian noise on a log density inflates the mean of its exponential by exp(variance / 2).
    log_weights = error - noise_var / 2
    weights = log_weights.softmax(0)
    figures: dict[str, Any] = {
        "weighted_rmse": (mass[finite] @ error[finite].square()).sqrt(),
        "weighted_mae": mass[finite] @ error[finite].abs(),
        "discrete_tv": (mass - log_prob.softmax(0)).abs().sum() / 2,
        "tv": (weights - 1 / n).abs().sum() / 2,
        "effective_sample_size": 1 / weights.square().sum(),
        "pareto_k": pareto_k(log_weights),
        "log_evidence": log_weights.logsumexp(0) - math.log(n),
        "log_evidence_sd": weights.std() * math.sqrt(n) if n > 1 else math.nan,
    }
    return weights, {name: float(value) for name, value in figures.items()}
