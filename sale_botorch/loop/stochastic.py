"""From the runs of a stochastic simulator to a surrogate."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sale_botorch.diagnostics import stochastic
from sale_botorch.diagnostics.verdict import Checks
from sale_botorch.generation.policy import Policy
from sale_botorch.generation.widened import WidenedDraws, never
from sale_botorch.likelihoods.base import Likelihood, Sum
from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.likelihoods.dataset import DataSet
from sale_botorch.likelihoods.simulator import check_compared
from sale_botorch.likelihoods.synthetic import Synthetic
from sale_botorch.loop.config import Config
from sale_botorch.loop.learning import Learner, Memory
from sale_botorch.loop.refresh import GrowingRefresh
from sale_botorch.models.observations import Observations
from sale_botorch.models.stochastic.model import RunModel
from sale_botorch.models.stochastic.problem import Problem
from sale_botorch.models.stochastic.surrogate import StochasticSurrogate
from sale_botorch.models.surrogate import SurrogateModel
from sale_botorch.sampling.ssmcmc import SSMCMC
from sale_botorch.space import Space

_SAMPLER = SSMCMC(size=256, steps=4, warmup=256, chains=256, scouts=0.2)
_POLICY = Policy(allocation=never, calibration=WidenedDraws())
_REFRESH = GrowingRefresh(min_interval=6, share=1 / 7, leap=1e300, surprise=1e300)


@dataclass(frozen=True)
class StochasticLearner(Learner):
    """Fits the law of the outputs. A fit follows from the calls alone, so it has no memory."""

    space: Space = field(kw_only=True)
    comparison: Comparison = field(kw_only=True)

    @property
    def initial_size(self) -> int:
        # Five calls for each coefficient of a plane tell it from the scatter about it.
        return self.config.initial_points or 5 * (len(self.comparison.axes) + 1)

    def ready(self, data: Observations) -> bool:
        needed = len(self.comparison.axes) + 4
        return data.outputs is not None and int(data.outputs.isfinite().all(-1).sum()) >= needed

    def fit(self, data: Observations, memory: Memory) -> tuple[SurrogateModel, Memory]:
        return self._surrogate(data), {}

    def restore(self, data: Observations, memory: Memory) -> SurrogateModel:
        return self._surrogate(data)

    def _surrogate(self, data: Observations) -> StochasticSurrogate:
        assert data.outputs is not None
        compared = torch.zeros_like(data.outputs[0], dtype=torch.bool)
        exact, others = torch.full_like(data.outputs[0], math.nan), []
        for term in self.comparison.likelihood.terms:
            compared[term.columns.tolist() if isinstance(term, DataSet) else slice(None)] = True
            if isinstance(term, Synthetic):
                exact[term.columns.tolist()] = exact.new_tensor(term.observed.ravel()[term.present])
            else:
                others.append(term)
        check_compared(int(compared.sum()), self.comparison.likelihood)
        log_errors = partial(_log_errors, self.space, Sum(*others)) if others else None
        log_prior = partial(_log_prior, self.space)
        problem = Problem(log_prior, self.comparison.axes, compared, exact, log_errors)
        return StochasticSurrogate.of(problem, data)

    def model(self, data: Observations, memory: Memory, bounds: Tensor | None = None) -> Any:
        return self.outputs(data, bounds)

    def outputs(self, data: Observations, bounds: Tensor | None = None) -> RunModel:
        """The law of all outputs near the posterior, on the unit cube or over `bounds`."""
        surrogate = self._surrogate(data)
        X, F = surrogate.X[surrogate.fit.rows], surrogate.F[surrogate.fit.rows]
        cube = torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])])
        box = cube if bounds is None else bounds.to(cube)
        return RunModel(surrogate.fit.problem.inputs(X), F, surrogate.columns, box)

    def checks(self, surrogate: SurrogateModel) -> Checks:
        return stochastic.CHECKS

    def parts(self, surrogate: SurrogateModel) -> Config:
        # The law's own error widens the likelihood, which leaves nothing for a guard to do.
        return replace(self.config, ssmcmc=_SAMPLER, policy=_POLICY, refresh=_REFRESH, guard=None)


def _log_prior(space: Space, U: Tensor) -> Tensor:
    X = space.from_unit(U.cpu())
    return (space.log_prior(X) + space.log_warp(X)).to(U)


def _log_errors(space: Space, likelihood: Likelihood, F: Tensor, U: Tensor) -> Tensor:
    values = likelihood.forward(F, space.from_unit(U.cpu()).to(U).expand(*F.shape[:-1], -1))
    return values.masked_fill(~values.isfinite(), -math.inf)
