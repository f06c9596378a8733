"""The log posterior from the calls near it, and the choice of those calls."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from sale_botorch._newton import newton
from sale_botorch.models.outputs.target import NUISANCE_SCALE
from sale_botorch.models.stochastic.conditional import Conditional, JointLaw, best_conditional
from sale_botorch.models.stochastic.law import Forecast, OutputLaw
from sale_botorch.models.stochastic.marginal import Laplace, Marginal
from sale_botorch.models.stochastic.problem import Problem

# Calls are drawn from the posterior made this much wider. That fixes the slopes of the outputs
# better than draws from the posterior itself, and still keeps them nearly linear.
WIDENING = 1.6
# Each fit keeps at least this share of the calls of the one before, and the last this share of all.
_SHRINK, _LEAST_SHARE = 0.6, 0.25
# Nats an output. A fit to fewer calls than the posterior asks for must predict so much better.
_CLOSER = 0.15
# Beyond this multiple of the calls' largest radius, the density falls off within this width.
_MARGIN, _FALL = 1.15, 0.25
# Beside data with errors, data that are the outputs get errors of this share of the scatter.
_NO_ERROR = 1e-3


def bulk_depth(size: int) -> float:
    """Nats below its top that hold over 99% of a Gaussian in this many dimensions."""
    return size / 2 + 2.5 * math.sqrt(size / 2) + 2


class Value(NamedTuple):
    """At `n` points: the log posterior, the likeliest run's whitened residuals, and the law."""

    log_density: Tensor
    residuals: Tensor
    forecast: Forecast


@dataclass(frozen=True)
class LocalFit:
    """The log posterior by one law.

    Args:
        problem: The prior and the data.
        rows: `n` flags of the calls that the law was fitted to.
        columns: `m` flags of the outputs that it models: those that are compared, and vary.
        unmatched: How many outputs never vary, and differ from their datum.
        law: The joint Gaussian law of those outputs.
        density: The law on which the likelihood rests: that one, or a better one.
        marginal: The likelihood.
        radius: The whitened distance to which the law is trusted.
        nuisance: A point whose nuisance parameters suit the best call.
    """

    problem: Problem
    rows: Tensor
    columns: Tensor
    unmatched: int
    law: OutputLaw
    density: Conditional
    marginal: Marginal
    radius: float
    nuisance: Tensor

    @classmethod
    def of(cls, problem: Problem, X: Tensor, F: Tensor, rows: Tensor, start: Tensor) -> Self:
        """Fit the flagged calls. `start` is a point of high posterior density."""
        X, F = X[rows], F[rows]
        columns = problem.compared & (F[0] != F).any(0)
        # A count that has always been the same may be one more, now and then.
        slack = torch.where(F[0] == F[0].round(), 1.0, 1e-5 * F[0].abs())
        unmatched = int((~columns & ((problem.exact - F[0]).abs() > slack)).sum())
        columns = columns if columns.any() else problem.compared
        data = problem.exact[columns]
        law = OutputLaw.fit(problem.inputs(X), F[:, columns], data)
        radius = _MARGIN * float(law.V.norm(dim=-1).max())
        # Laplace's approximation needs a joint law that is close to Gaussian.
        direct = problem.log_errors is None
        density = best_conditional(law, F[:, columns]) if direct else JointLaw(law)
        marginal = density.given(data)
        fit = cls(problem, rows, columns, unmatched, law, density, marginal, radius, start)
        return fit if direct else fit._with_errors(X, F)

    def _with_errors(self, X: Tensor, F: Tensor) -> Self:
        """Expand the integral over the run at `nuisance`, and again at the best point by that."""
        fit, law, data = self, self.law, self.problem.exact[self.columns]
        log_errors = partial(_log_errors, self.problem, law, self.columns, F[0])
        runs = law.powers.forward(F[:, self.columns])
        for last in (False, True):
            u = fit.nuisance[None]
            forecast = law(self.problem.inputs(u))
            # The likelihood may refuse the mean, such as a count of 0, and allow some run.
            starts = torch.cat([forecast.mean, runs.mean(0, keepdim=True), runs])
            starts = torch.where(data.isnan(), starts, law.powers.forward(data))
            start = starts[log_errors(starts.unsqueeze(1), u)[:, 0].isfinite().int().argmax()]
            fit = replace(fit, marginal=Laplace.about(law, log_errors, forecast, u, start))
            fit = fit if last else replace(fit, nuisance=fit._best_of(X))
        return fit

    def _best_of(self, X: Tensor) -> Tensor:
        """The best of these calls, at its best nuisance values."""
        best = (X := self.aligned(X))[self(X).log_density.argmax()]
        if not (free := [c for c in range(len(best)) if c not in self.problem.simulated]):
            return best

        def placed(values: Tensor) -> Tensor:
            U = best.repeat(len(values), 1)
            U[:, free] = values
            return U

        scale = torch.full_like(best[free], NUISANCE_SCALE)
        top = newton(lambda values: self(placed(values)).log_density, best[free], scale, 5)
        return placed(top.point[None])[0]

    def aligned(self, X: Tensor) -> Tensor:
        """The calls' points, all with the same nuisance values."""
        U = self.nuisance.repeat(len(X), 1)
        U[:, list(self.problem.simulated)] = self.problem.inputs(X)
        return U

    def fall(self, radii: Tensor) -> Tensor:
        """The penalty far from the calls, where a polynomial may come back to the data."""
        return ((radii - self.radius).clamp_min(0) / _FALL).square() / 2

    def __call__(self, U: Tensor) -> Value:
        U = U.clamp(0, 1)
        forecast = self.law(self.problem.inputs(U))
        log_likelihood, residuals = self.marginal(forecast, U)
        value = log_likelihood + self.problem.log_prior(U) - self.fall(forecast.V.norm(dim=-1))
        return Value(value.nan_to_num(-torch.inf, -torch.inf, -torch.inf), residuals, forecast)


def _log_errors(
    problem: Problem, law: OutputLaw, columns: Tensor, others: Tensor, Z: Tensor, U: Tensor
) -> Tensor:
    """The likelihood of a run, given the modelled `columns` after the power, and the `others`."""
    assert problem.log_errors is not None
    F, data = law.powers.inverse(Z), problem.exact[columns]
    if not columns.all():
        whole = others.repeat(*Z.shape[:-1], 1)
        whole[..., columns] = F
        F = whole
    value, exact = problem.log_errors(F, U), ~data.isnan()
    if not exact.any():
        return value
    widths = _NO_ERROR * (law.scatter.level / 2).exp()[exact]
    constant = (law.powers.slope(data)[exact] / (math.sqrt(2 * math.pi) * widths)).log().sum()
    # The sum has a gradient only if the user's part has.
    runs = (Z if value.requires_grad else Z.detach())[..., exact]
    return (
        value + constant - ((runs - law.powers.forward(data)[exact]) / widths).square().sum(-1) / 2
    )


def fit_locally(problem: Problem, X: Tensor, F: Tensor, start: Tensor) -> tuple[LocalFit, Tensor]:
    """A fit to the calls about the posterior, and its log density at all `n` of them.

    It begins with all calls and closes in by steps, so that it follows from the calls alone. They
    are chosen by the fitted density at their points. Their own outputs would bias the scatter.
    """
    count, size = len(X), len(problem.simulated)
    fewest = max(6 * (size + 1), int(_LEAST_SHARE * count))

    def fitted(rows: Tensor, start: Tensor) -> tuple[LocalFit, Tensor]:
        fit = LocalFit.of(problem, X, F, rows, start)
        return fit, fit(fit.aligned(X)).log_density

    fit, y = fitted(torch.ones_like(X[:, 0], dtype=torch.bool), start)
    while True:
        used, near = int(fit.rows.sum()), int((y > y.max() - WIDENING**2 * bulk_depth(size)).sum())
        forced = near > 0.9 * used
        if (kept := max(0 if forced else near, fewest, int(_SHRINK * used))) > 0.9 * used:
            break
        rows = torch.zeros_like(fit.rows).index_fill(0, y.topk(kept).indices, True)
        closer, values = fitted(rows, fit.aligned(X)[y.argmax()])
        if forced:
            gains = closer.law.scores[fit.rows[rows]] - fit.law.scores[rows[fit.rows]]
            if not gains.mean() > _CLOSER:
                break
        fit, y = closer, values
    # The posterior may go on past the calls that were kept, and then those just outside belong too.
    radii = fit.law.basis.whiten(problem.inputs(X)).norm(dim=-1)
    high = y + fit.fall(radii) > y.max() - WIDENING * bulk_depth(size)
    if (missed := ~fit.rows & high & (radii < 2 * fit.radius)).any():
        fit, y = fitted(fit.rows | missed, fit.aligned(X)[y.argmax()])
    return fit, y
