"""The next point, in the user's coordinates: from `x0`, the design or the engine."""

from __future__ import annotations

import json
import math
import warnings
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from sale_botorch.loop.design import Design
from sale_botorch.loop.engine import Engine
from sale_botorch.loop.record import Evaluation, Query, Record
from sale_botorch.loop.settings import Settings
from sale_botorch.loop.storage import parts
from sale_botorch.loop.storage.state import State
from sale_botorch.results.posterior import SurrogatePosterior
from sale_botorch.space import Space

# Proposals to try before filling space instead. One is turned down only if it rounds to a known
# point, or falls into a gap of the prior that was too narrow to be seen in advance.
MAX_PROPOSALS = 5
MAX_CANDIDATES = 100_000


def _has_prior_mass(space: Space, U: Tensor) -> Tensor:
    return space.log_prior(space.from_unit(U.detach().cpu())).isfinite().to(U.device)


class Planner:
    """Owns the record and the engine, and keeps the two consistent."""

    def __init__(self, settings: Settings, device: torch.device) -> None:
        self._settings, self._device = settings, device
        space = settings.space
        self.record = Record(space, settings.noise_sd)
        self.design = Design(space, settings.config.initial_size(space.dim), settings.seed)
        self._frame = json.dumps([space.model_bounds.tolist(), parts.encode(settings.config)])
        self.reset_engine()

    def reset_engine(self) -> None:
        """Forget the fit. The next step makes a new one from the record."""
        space = self._settings.space
        has_gaps = any(parameter.has_gaps for parameter in space.parameters)
        self._engine = Engine(
            space.dim,
            self._settings.config,
            self._settings.seed,
            infer_noise=self._settings.noise == "infer",
            device=self._device,
            allowed=partial(_has_prior_mass, space) if has_gaps else None,
        )

    def next_query(self) -> Query:
        """A new point, which is neither evaluated nor pending."""
        if starts := self.remaining_x0():
            return Query(starts[0], "x0")
        if self._designed() and (query := self._propose()):
            return query
        for x in islice(self.design.candidates(self.record), MAX_CANDIDATES):
            if self._is_usable(x):
                return Query(tuple(x.tolist()), "initial")
        raise RuntimeError("No new point with a positive prior was found. Check `plausible`.")

    def remaining_x0(self) -> list[tuple[float, ...]]:
        return [x for x in self._settings.x0 if not self.record.knows(x)]

    def settled(self, peek: bool = False) -> bool:
        """The stopping rule. It may bring a refresh forward, unless `peek` tries it on a copy."""
        if self._settings.tolerance == 0 or self.remaining_x0() or not self._designed():
            return False
        test = self._engine.would_settle if peek else self._engine.settled
        return test(self.record.observations(), self._settings.tolerance)

    def can_fit(self) -> bool:
        return self._engine.ready(self.record.observations())

    def posterior(self) -> SurrogatePosterior:
        return self._engine.posterior(self.record.observations())

    def state(self) -> State:
        record = self.record
        engine = self._engine.state_dict()
        return State(len(record.evaluations), list(record.pending), self._frame, engine)

    def restore(self, evaluations: list[Evaluation], state: State) -> None:
        """Go on from a log, and from a state that may be older, missing or of no use."""
        self.record.pending = list(state.pending)
        self.record.replace(evaluations)
        if state.evaluations > len(evaluations):
            warnings.warn(
                f"The checkpoint's log has {len(evaluations)} evaluations, but once had "
                f"{state.evaluations}. The run goes on from those that are left.",
                stacklevel=2,
            )
            return
        if not state.engine or state.frame != self._frame:
            return
        try:
            self._engine.load_state_dict(state.engine, self.record.observations())
        except ValueError as error:
            warnings.warn(
                f"The stored surrogate cannot be used ({error}), so it is fitted again from the "
                "log. No evaluation is lost.",
                stacklevel=2,
            )

    def _designed(self) -> bool:
        return self.record.design_size >= self.design.size and self.can_fit()

    def _is_usable(self, x: Tensor) -> bool:
        known = self.record.knows(tuple(x.tolist()))
        return not known and bool(self._settings.space.log_prior(x).isfinite())

    def _propose(self) -> Query | None:
        pending = self.record.pending_in_cube()
        for _ in range(MAX_PROPOSALS):
            proposal = self._engine.propose(self.record.observations(), pending)
            x = self._settings.space.from_unit(proposal.x)
            if self._is_usable(x):
                figures = {f"{step}_seconds": time for step, time in proposal.seconds.items()}
                figures["bo_probability"] = proposal.bo_probability
                figures["tv_estimate"] = proposal.tv_estimate
                details = {key: float(v) for key, v in figures.items() if math.isfinite(v)}
                return Query(tuple(x.tolist()), proposal.branch, details)
            pending = torch.cat([pending, proposal.x.unsqueeze(0)])
        return None
