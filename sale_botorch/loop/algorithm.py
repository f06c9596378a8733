"""SALE's algorithm on the unit cube."""

import math
from copy import copy
from dataclasses import replace
from functools import partial
from time import perf_counter

import numpy as np
import torch
from torch import Generator, Tensor

from sale_botorch._runtime import one_thread, seeded
from sale_botorch.generation.audit import Audit
from sale_botorch.loop.learning import Learner
from sale_botorch.loop.state import State
from sale_botorch.loop.stopping import ErrorStopping, Review
from sale_botorch.models.domain import Mask
from sale_botorch.models.observations import Observations
from sale_botorch.results.accuracy import estimate_accuracy, supported
from sale_botorch.results.checks import Round
from sale_botorch.results.posterior import DEFAULT_TOLERANCE, Evidence, SurrogatePosterior
from sale_botorch.sampling.ssmcmc import max_psrf, run_ssmcmc

_PHASES = ("fit_seconds", "ssmcmc_seconds", "bo_seconds", "ur_seconds")
_CPU = torch.device("cpu")
# A point of the unit cube, its branch, and its figures for `Result.history`.
Proposal = tuple[Tensor, str, dict[str, float]]


class Algorithm:
    """Chooses points and builds posteriors, given observations that only ever grow.

    The paper's step is `propose` (allocate, choose), the caller's evaluation, and `settled`
    (condition, refresh, stop). Every random stream is named by the seed and the number of
    evaluations, so a restored algorithm goes on exactly as the saved one would have.

    Args:
        dim: The number of parameters.
        learner: Fits the surrogate about the log density.
        seed: The run's seed.
        device: Where the surrogate and its samplers live.
        allowed: A constraint known in advance, as a mask of `... x d` points.
    """

    def __init__(
        self,
        dim: int,
        learner: Learner,
        seed: int,
        device: torch.device = _CPU,
        allowed: Mask | None = None,
    ) -> None:
        self.learner, self._seed, self._device, self._allowed = learner, seed, device, allowed
        self._state = State.empty(dim, device)
        self._posterior: tuple[tuple[int, int], SurrogatePosterior] | None = None
        self._seconds = dict.fromkeys(_PHASES, 0.0)

    @torch.no_grad()
    @one_thread()
    def propose(
        self, observations: Observations, pending: Tensor, tolerance: float = DEFAULT_TOLERANCE
    ) -> Proposal:
        """Allocate and choose one point, given the `m x d` points that have not come back.

        A check comes first. Once the error is within `tolerance`, those are plain draws.
        """
        data, pending = observations.to(self._device), pending.to(self._device)
        state = self._update(data, tolerance)
        policy, start = self.learner.parts(state.surrogate).policy, perf_counter()
        point = state.checks.next_point(data, pending) if state.checks else None
        branch, probability = "ur", state.review.bo_probability
        if point is None:
            unused = state.domain.aside(data.X[~data.y.isfinite()])
            generator = self._stream("choice", len(data), len(pending))
            point, branch, probability = policy.choose(
                state.surrogate, state.sample, pending.to(data.X), unused, state.domain, generator
            )
        figures = {"bo_probability": probability, "tv_estimate": state.review.tv_estimate}
        return point.cpu(), branch, figures | self._spent(branch, start)

    @torch.no_grad()
    @one_thread()
    def settled(self, observations: Observations, tolerance: float) -> bool:
        """Whether to stop. The rule is put to the test at each refresh."""
        if tolerance <= 0 or not self.learner.ready(observations):
            return False
        state = self._update(observations.to(self._device), tolerance)
        # Calls that were in flight when the checks passed must not put the verdict off for ever.
        due = state.fitted == len(observations) or bool(state.review.checked)
        rule = self.learner.parts(state.surrogate).stopping
        return due and rule.met(state.review, tolerance, lambda: self.posterior(observations))

    def _update(self, data: Observations, tolerance: float) -> State:
        """Condition on what is new, and refresh if that is due. An interrupt changes nothing."""
        if self._state.fitted and self._state.seen == len(data):
            return self._state
        start = perf_counter()
        state, due = self._condition(self._state, data)
        wanted = state.checks and state.checks.due(data, state.review.tv_estimate, tolerance)
        if due := (due and not state.resting(tolerance)) or bool(wanted):
            state = self._refit(state, data)
        state = replace(state, domain=state.surrogate.domain(data, self._allowed))
        fitted = perf_counter()
        self._state = self._redraw(state, data, tolerance) if due else state
        self._seconds["fit_seconds"] += fitted - start
        self._seconds["ssmcmc_seconds"] += perf_counter() - fitted if due else 0.0
        return self._state

    def _condition(self, state: State, data: Observations) -> tuple[State, bool]:
        """Record each new value beside its forecast, take it in, and ask the schedule."""
        if not state.fitted:
            return replace(state, seen=len(data)), True
        surrogate, forecasts, clock, due = state.surrogate, state.forecasts, state.clock, False
        for row in range(state.seen, len(data)):
            if (new := data[row : row + 1]).y.isfinite():
                forecasts = torch.cat([forecasts, surrogate.forecast(new).unsqueeze(0)])
                surrogate = surrogate.conditioned(new)
            mean, value, sd = forecasts.unbind(-1)
            rise = float(surrogate.y.max() - state.top)
            schedule = self.learner.parts(surrogate).refresh
            clock, now = schedule.tick(clock, row + 1, (value - mean) / sd, rise)
            due = due or now
        return replace(
            state, known=surrogate, forecasts=forecasts, clock=clock, seen=len(data)
        ), due

    def _refit(self, state: State, data: Observations) -> State:
        surrogate, fitted = self.learner.fit(data, state.hyperparameters)
        state = replace(
            state, known=surrogate, top=float(surrogate.y.max()), hyperparameters=fitted
        )
        return replace(state, fitted=len(data), clock=state.clock._replace(since=0))

    def _redraw(self, state: State, data: Observations, tolerance: float) -> State:
        """A new expected-posterior sample, the review that the stopping rule reads, and checks."""
        surrogate, domain, parts = (
            state.surrogate,
            state.domain,
            self.learner.parts(state.surrogate),
        )
        generator = self._stream("refresh", state.seen)
        previous = state.sample if len(state.sample) else None
        size, weight = parts.ssmcmc.size, domain.log_probability
        sample = run_ssmcmc(surrogate, size, parts.ssmcmc, generator, weight, previous)
        audit = Audit(surrogate, domain, data, supported(surrogate, domain, sample))
        accuracy = estimate_accuracy(audit, state.forecasts, generator)
        psrf = math.inf if previous is None else max_psrf(previous, sample)
        earlier, checks = state.review.tv_estimate, None
        if isinstance(parts.stopping, ErrorStopping):
            posterior, reach = self._posterior_of(state, data, earlier), parts.stopping.reach
            checks = posterior.next_checks(audit, accuracy, tolerance, reach, generator)
            self._posterior = (len(data), len(data)), posterior.under(checks)
        checked = checks is not None and checks.round == Round.PASSED
        review = Review(parts.policy.allocation(surrogate), psrf, accuracy.tv, earlier, checked)
        return replace(state, sample=sample, review=review, checks=checks)

    def would_settle(self, observations: Observations, tolerance: float) -> bool:
        """`settled`, tried on a copy, so that the run goes on as if unasked."""
        twin = copy(self)
        twin._seconds = dict(self._seconds)
        settled = twin.settled(observations, tolerance)
        if self._state.fitted and twin._state.fitted == len(observations):
            # The copy has made the very fit that `posterior` would.
            self._posterior = (len(observations), self._state.seen), twin.posterior(observations)
        return settled

    @torch.no_grad()
    @one_thread()
    def posterior(self, observations: Observations) -> SurrogatePosterior:
        """The posterior after a fit to all the observations. The run goes on as if unasked."""
        state, key = self._state, (len(observations), self._state.seen)
        if self._posterior is not None and self._posterior[0] == key:
            return self._posterior[1]
        data, earlier = observations.to(self._device), state.review.earlier_tv_estimate
        if state.fitted < len(data):
            earlier = state.review.tv_estimate if state.fitted else math.nan
            state = self._refit(self._condition(state, data)[0], data)
            state = replace(state, domain=state.surrogate.domain(data, self._allowed))
        self._posterior = key, self._posterior_of(state, data, earlier)
        return self._posterior[1]

    def _posterior_of(self, state: State, data: Observations, earlier: float) -> SurrogatePosterior:
        surrogate, build = state.surrogate, partial(self.learner.model, data, state.hyperparameters)
        exact = not (self.learner.infer_noise or data.noise_var.any())
        evidence = Evidence(data, state.forecasts, exact, state.checks, earlier)
        guard = self.learner.parts(surrogate).guard
        return SurrogatePosterior(surrogate, state.domain, guard, evidence, self._seed, build)

    def state_dict(self) -> dict[str, np.ndarray]:
        """All that `load_state_dict` needs besides the observations."""
        return self._state.to_arrays()

    @torch.no_grad()
    @one_thread()
    def load_state_dict(self, arrays: dict[str, np.ndarray], observations: Observations) -> None:
        """Restore a state, or raise ValueError and keep the present one."""
        data = observations.to(self._device)
        try:
            state = State.from_arrays(arrays, data.X)
            if state.fitted:
                surrogate = self.learner.restore(data[: state.fitted], state.hyperparameters)
                top, later = float(surrogate.y.max()), data[state.fitted : state.seen].finite()
                for row in range(len(later)):
                    surrogate = surrogate.conditioned(later[row : row + 1])
                domain = surrogate.domain(data[: state.seen], self._allowed)
                state = replace(state, known=surrogate, top=top, domain=domain)
        except (KeyError, TypeError, IndexError, RuntimeError) as error:
            raise ValueError(f"The saved state does not fit this run: {error!r}") from error
        self._state, self._posterior = state, None

    def _stream(self, *keys: int | str) -> Generator:
        return seeded(self._seed, *keys, device=self._device)

    def _spent(self, branch: str, start: float) -> dict[str, float]:
        """The seconds of each phase since the last proposal."""
        seconds, self._seconds = self._seconds, dict.fromkeys(_PHASES, 0.0)
        return seconds | {f"{branch}_seconds": perf_counter() - start}
