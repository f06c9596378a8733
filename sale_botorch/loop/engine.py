"""SALE's algorithm on the unit cube: fit, generate, and condition on what comes back."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter

import numpy as np
import torch
from torch import Generator, Tensor

from sale_botorch._runtime import one_thread, seeded
from sale_botorch.loop.config import Config
from sale_botorch.loop.engine_state import EngineState
from sale_botorch.loop.stopping import Review, max_psrf
from sale_botorch.models.base import BoundedGP
from sale_botorch.models.domain import Domain, Mask, learn_domain
from sale_botorch.models.fitting import build_model, fit_model, read_hyperparameters
from sale_botorch.models.freezing import freeze
from sale_botorch.models.frozen import FrozenGP
from sale_botorch.models.observations import Observations
from sale_botorch.results.accuracy import bulk, estimate_accuracy
from sale_botorch.results.posterior import SurrogatePosterior
from sale_botorch.sampling.ssmcmc import run_ssmcmc

_PHASES = ("fit", "ssmcmc", "bo", "ur")
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Proposal:
    """The next point of the unit cube, how it was chosen, and the seconds that each phase took."""

    x: Tensor
    branch: str
    bo_probability: float
    tv_estimate: float
    seconds: dict[str, float]


class Engine:
    """Chooses points and builds posteriors, given observations that only ever grow.

    Every random stream is named by the seed and the number of evaluations, so a restored engine
    goes on exactly as the saved one would have.

    Args:
        dim: The number of parameters.
        config: The parts.
        seed: The run's seed.
        infer_noise: Learn the noise level.
        device: Where the surrogate and its samplers live.
        allowed: A constraint known in advance, as a mask of `... x d` points.
    """

    def __init__(
        self,
        dim: int,
        config: Config,
        seed: int,
        *,
        infer_noise: bool = False,
        device: torch.device = _CPU,
        allowed: Mask | None = None,
    ) -> None:
        self._dim, self._config, self._seed = dim, config, seed
        self._infer_noise, self._device, self._allowed = infer_noise, device, allowed
        self._state = EngineState.empty(dim, device)
        # Both follow from the state and the observations.
        self._gp: FrozenGP | None = None
        self._domain = Domain(allowed)
        self._posterior: tuple[tuple[int, int], SurrogatePosterior] | None = None
        self._seconds = dict.fromkeys(_PHASES, 0.0)

    def ready(self, observations: Observations) -> bool:
        """Whether there are enough finite values to fit."""
        needed = min(self._dim + 2, self._config.initial_size(self._dim))
        return int(observations.y.isfinite().sum()) >= needed

    def propose(self, observations: Observations, pending: Tensor) -> Proposal:
        """One point, given the `m x d` points whose values have not come back."""
        data = observations.to(self._device)
        with torch.no_grad(), one_thread():
            gp = self._catch_up(data)
            start, failed = perf_counter(), data.X[~data.y.isfinite()]
            generator = self._stream("choice", len(data), len(pending))
            point, branch, probability = self._config.policy.choose(
                gp, self._state.sample, pending.to(gp.X), failed, self._domain, generator
            )
        self._seconds[branch] += perf_counter() - start
        seconds, self._seconds = self._seconds, dict.fromkeys(_PHASES, 0.0)
        return Proposal(point.cpu(), branch, probability, self._state.review.tv_estimate, seconds)

    def settled(self, observations: Observations, tolerance: float) -> bool:
        """Whether the stopping rule holds. It is put to the test at each refresh."""
        if tolerance <= 0 or not self.ready(observations):
            return False
        with torch.no_grad(), one_thread():
            self._catch_up(observations.to(self._device))
        state = self._state
        return state.fitted == len(observations) and self._config.stopping.met(
            state.review, tolerance, lambda: self.posterior(observations)
        )

    def would_settle(self, observations: Observations, tolerance: float) -> bool:
        """`settled`, tried on a copy, so that the run goes on as if unasked."""
        twin = copy(self)
        twin._seconds = dict(self._seconds)
        settled = twin.settled(observations, tolerance)
        if self._gp is not None and twin._state.fitted == len(observations):
            # The copy has made the very fit that `posterior` would.
            self._posterior = (len(observations), self._state.seen), twin.posterior(observations)
        return settled

    def posterior(self, observations: Observations) -> SurrogatePosterior:
        """The posterior after a fit to all the observations. The run goes on as if unasked."""
        key = len(observations), self._state.seen
        if self._posterior is None or self._posterior[0] != key:
            with torch.no_grad(), one_thread():
                self._posterior = key, self._final_posterior(observations.to(self._device))
        return self._posterior[1]

    def state_dict(self) -> dict[str, np.ndarray]:
        """All that `load_state_dict` needs besides the observations."""
        return self._state.to_arrays()

    def load_state_dict(self, arrays: dict[str, np.ndarray], observations: Observations) -> None:
        """Restore a state, or raise ValueError and keep the present one."""
        data, gp, domain = observations.to(self._device), None, Domain(self._allowed)
        try:
            state = EngineState.from_arrays(arrays, self._dim, len(data), self._device)
            if state.fitted:
                with torch.no_grad(), one_thread():
                    gp = freeze(self._builder(state, data[: state.fitted])())
                    for row in range(state.fitted, state.seen):
                        gp = _conditioned(gp, data, row)
                    domain = learn_domain(data[: state.seen], gp, self._allowed)
        except (KeyError, TypeError, IndexError, RuntimeError) as error:
            raise ValueError(f"The saved state does not fit this run: {error!r}") from error
        self._state, self._gp, self._domain, self._posterior = state, gp, domain, None

    def _catch_up(self, data: Observations) -> FrozenGP:
        """Condition on the new observations, and refresh if the schedule says so."""
        if self._gp is not None and self._state.seen == len(data):
            return self._gp
        # Work on a copy, so that an interrupt leaves the state whole.
        state = replace(self._state)
        with self._timed("fit"):
            gp, due = self._absorb(state, data)
            if gp is None or due:
                gp, due = self._refit(state, data), True
            domain = learn_domain(data, gp, self._allowed)
        if due:
            with self._timed("ssmcmc"):
                self._redraw(state, gp, domain)
        self._state, self._gp, self._domain = state, gp, domain
        return gp

    def _absorb(self, state: EngineState, data: Observations) -> tuple[FrozenGP | None, bool]:
        """Record each new value beside its forecast, then condition on it."""
        gp, due = self._gp, False
        for row in range(state.seen, len(data)):
            if gp is None:
                break
            if data.y[row].isfinite():
                forecast = _forecast(gp, data, row)
                state.forecasts = torch.cat([state.forecasts, forecast.unsqueeze(0)])
                gp = _conditioned(gp, data, row)
            mean, value, sd = state.forecasts.unbind(-1)
            rise = float(gp.y.max() - gp.y[: int(data.y[: state.fitted].isfinite().sum())].max())
            state.clock, now = self._config.refresh.tick(
                state.clock, row + 1, (value - mean) / sd, rise
            )
            due = due or now
        state.seen = len(data)
        return gp, due

    def _refit(self, state: EngineState, data: Observations) -> FrozenGP:
        model = fit_model(self._config.surrogate, data, state.hyperparameters, self._infer_noise)
        state.hyperparameters, state.fitted = read_hyperparameters(model), len(data)
        state.clock = state.clock._replace(since=0)
        return freeze(model)

    def _redraw(self, state: EngineState, gp: FrozenGP, domain: Domain) -> None:
        settings, generator = self._config.ssmcmc, self._stream("refresh", state.seen)
        previous = state.sample if len(state.sample) else None
        weight = domain.log_probability
        state.sample = run_ssmcmc(gp, settings.size, settings, generator, weight, previous)
        known = bulk(gp, state.sample, generator)
        state.review = Review(
            self._config.policy.allocation(gp),
            math.inf if previous is None else max_psrf(previous, state.sample),
            estimate_accuracy(gp, known, state.forecasts, domain, generator).tv,
            state.review.tv_estimate,
        )

    def _final_posterior(self, data: Observations) -> SurrogatePosterior:
        state, gp, earlier = replace(self._state), self._gp, self._state.review.earlier_tv_estimate
        if gp is None or state.fitted < len(data):
            earlier = state.review.tv_estimate if state.fitted else math.nan
            self._absorb(state, data)
            gp = self._refit(state, data)
        domain = learn_domain(data, gp, self._allowed)
        guard, build = self._config.guard, self._builder(state, data)
        return SurrogatePosterior(gp, domain, guard, state.forecasts, earlier, self._seed, build)

    def _builder(self, state: EngineState, data: Observations) -> Callable[..., BoundedGP]:
        surrogate = self._config.surrogate
        return partial(build_model, surrogate, data, state.hyperparameters, self._infer_noise)

    def _stream(self, *keys: int | str) -> Generator:
        return seeded(self._seed, *keys, device=self._device)

    @contextmanager
    def _timed(self, phase: str) -> Iterator[None]:
        start = perf_counter()
        yield
        self._seconds[phase] += perf_counter() - start


def _forecast(gp: FrozenGP, data: Observations, row: int) -> Tensor:
    """The predicted mean of an observation, its value, and the predicted sd, noise included."""
    u, value = data.X[row : row + 1], data.y[row : row + 1]
    mean = gp.mean(u)
    noise = gp.noise(torch.maximum(mean, value - gp.offset), data.noise_var[row])
    return torch.cat([mean + gp.offset, value, (gp.sd(u).square() + noise).sqrt()])


def _conditioned(gp: FrozenGP, data: Observations, row: int) -> FrozenGP:
    if not data.y[row].isfinite():
        return gp
    return gp.extended(data.X[row], data.y[row] - gp.offset, data.noise_var[row])
