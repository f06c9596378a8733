"""A run behind its public face: the record, the algorithm, the budget and the checkpoint."""

import json
import math
import warnings
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sale_botorch.evaluation.interrupts import uninterrupted
from sale_botorch.loop.algorithm import Algorithm
from sale_botorch.loop.design import Design
from sale_botorch.loop.learning import Learner
from sale_botorch.loop.record import Evaluation, Query, Record
from sale_botorch.loop.settings import MAX_EVALUATIONS, Settings, check_total, default_budget
from sale_botorch.results.result import Result
from sale_botorch.runs.tables import not_yet_in
from sale_botorch.space import Space
from sale_botorch.space.values import RETURNED_NAN, read_value
from sale_botorch.storage import parts
from sale_botorch.storage.checkpoint import Checkpoint, find_manifest
from sale_botorch.storage.state import Snapshot

# Proposals to try before filling space instead. One is turned down only if it rounds to a known
# point, or falls into a gap of the prior that was too narrow to be seen in advance.
MAX_PROPOSALS = 5


def _has_prior_mass(space: Space, U: Tensor) -> Tensor:
    return space.log_prior(space.from_unit(U.detach().cpu())).isfinite().to(U.device)


class Run:
    """Takes checked input from `SALE` and `infer`, and keeps memory and disk in step.

    Attributes:
        limit: The most calls that `ask` allows.
    """

    def __init__(self, settings: Settings, device: torch.device) -> None:
        self.settings, self._device, space = settings, device, settings.space
        self.record = Record(space, settings.noise_sd)
        self.checkpoint: Checkpoint | None = None
        self.limit: int | None = None
        self._algorithm = self._new_algorithm()
        self._design = Design(settings, self._algorithm.learner.initial_size, self.record)
        self._frame = json.dumps([space.model_bounds.tolist(), parts.encode(settings.config)])

    @classmethod
    def start(
        cls,
        settings: Settings,
        device: torch.device,
        data: list[Evaluation],
        folder: Path | None,
        auto_budget: bool,
    ) -> "Run":
        """Begin a run, or resume the one in `folder`. A refusal leaves the folder as it was."""
        run = cls(settings, device)
        if folder is None or find_manifest(folder) is None:
            run._admit(data, auto_budget)
        if folder is None:
            return run
        checkpoint = Checkpoint(folder, settings)
        try:
            run = cls(checkpoint.settings, device)
            run.restore(checkpoint.evaluations, checkpoint.state)
            run._admit(data, auto_budget)
            checkpoint.start(run.settings)
            checkpoint.write_log(run.record.evaluations)
        except BaseException:
            checkpoint.close()
            raise
        run.checkpoint = checkpoint
        return run

    def ask(self, q: int) -> list[Query]:
        """`q` new queries, or none of them if anything goes wrong."""
        record, before = self.record, list(self.record.pending)
        check_total(len(record.evaluations) + len(before) + q, f"ask({q})")
        if self.limit is not None and record.calls + len(before) + q > self.limit:
            raise ValueError(
                f"ask({q}) would exceed budget={self.limit}: {record.calls} calls are recorded and "
                f"{len(before)} pending. Ask for fewer, or give a larger budget."
            )
        try:
            for _ in range(q):
                record.pending.append(self._propose() or self._design.next_query())
            if self.checkpoint is not None:
                self.checkpoint.write_state(self._snapshot())
        except BaseException:
            record.pending = before
            raise
        return record.pending[len(before) :]

    def read(self, query: Query, returned: Any) -> Evaluation:
        """What the user's function returned for a query, checked."""
        try:
            value, sd = read_value(returned, self.settings.noise == "returned")
        except (TypeError, ValueError) as error:
            point = dict(zip(self.settings.space.names, query.x, strict=True))
            error.add_note(f"The call was at {point}.")
            raise
        failure = RETURNED_NAN if math.isnan(value) else None
        return Evaluation(query.x, value, sd, query.branch, failure)

    def add(self, evaluations: list[Evaluation]) -> None:
        """Record evaluations. If the disk refuses them, they are still in memory."""
        with uninterrupted():
            for evaluation in evaluations:
                self.record.add(evaluation)
            if self.checkpoint is not None:
                self.checkpoint.write_log(self.record.evaluations)

    def withdraw(self, count: int) -> None:
        """Forget the last evaluations, which were failures of the program and not of the points."""
        with uninterrupted():
            self.record.replace(self.record.evaluations[:-count])
            self._algorithm = self._new_algorithm()
            if self.checkpoint is not None:
                self.checkpoint.write_state(self._snapshot())
                self.checkpoint.replace_log(self.record.evaluations)

    def can_fit(self) -> bool:
        return self._algorithm.learner.ready(self.record.observations())

    def settled(self, peek: bool = False) -> bool:
        """The stopping rule. It may bring a refresh forward, unless `peek` tries it on a copy."""
        if self.settings.tolerance == 0 or self._design.missing or not self.can_fit():
            return False
        test = self._algorithm.would_settle if peek else self._algorithm.settled
        return test(self.record.observations(), self.settings.tolerance)

    def result(self, stop_reason: str | None = None) -> Result:
        record, settings = self.record, self.settings
        if not self.can_fit():
            raise RuntimeError(record.too_few())
        if stop_reason is None:
            spent = settings.budget is not None and record.calls >= settings.budget
            stop_reason = "tolerance" if self.settled(True) else "budget" if spent else "running"
        return Result(
            self._algorithm.posterior(record.observations()),
            settings.space,
            record.X,
            record.Y,
            record.history(),
            stop_reason=stop_reason,
            tolerance=settings.tolerance,
            seed=settings.seed,
            noise_returned=settings.noise == "returned",
            noise_sd=settings.noise_sd,
        )

    def save(self, folder: Path, with_state: bool = True) -> None:
        own = self.checkpoint
        if own is not None and folder.exists() and folder.samefile(own.folder):
            return self._write(own, with_state)
        with closing(Checkpoint(folder, self.settings)) as checkpoint:
            checkpoint.check_precedes(self.record.evaluations)
            checkpoint.start(self.settings)
            self._write(checkpoint, with_state)

    def restore(self, evaluations: list[Evaluation], snapshot: Snapshot) -> None:
        """Go on from a log, and from a snapshot that may be older, missing or of no use."""
        self.record.pending = list(snapshot.pending)
        self.record.replace(evaluations)
        if snapshot.evaluations > len(evaluations):
            warnings.warn(
                f"The checkpoint's log has {len(evaluations)} evaluations, but once had "
                f"{snapshot.evaluations}. The run goes on from those that are left.",
                stacklevel=2,
            )
        elif snapshot.arrays and snapshot.frame == self._frame:
            try:
                self._algorithm.load_state_dict(snapshot.arrays, self.record.observations())
            except ValueError as error:
                warnings.warn(
                    f"The stored surrogate cannot be used ({error}), so it is fitted again from "
                    "the log. No evaluation is lost.",
                    stacklevel=2,
                )

    def close(self) -> None:
        if self.checkpoint is not None:
            self.checkpoint.close()
        self.checkpoint = None

    def _new_algorithm(self) -> Algorithm:
        settings, space = self.settings, self.settings.space
        learner = Learner(space.dim, settings.config, settings.noise == "infer")
        has_gaps = any(parameter.has_gaps for parameter in space.parameters)
        allowed = partial(_has_prior_mass, space) if has_gaps else None
        return Algorithm(space.dim, learner, settings.seed, self._device, allowed)

    def _propose(self) -> Query | None:
        """The algorithm's next point, once the design is done."""
        if self._design.missing or not self.can_fit():
            return None
        pending = self.record.pending_in_cube()
        for _ in range(MAX_PROPOSALS):
            u, branch, figures = self._algorithm.propose(self.record.observations(), pending)
            if self.record.admits(x := self.settings.space.from_unit(u)):
                details = {key: float(v) for key, v in figures.items() if math.isfinite(v)}
                return Query(tuple(x.tolist()), branch, details)
            pending = torch.cat([pending, u.unsqueeze(0)])
        return None

    def _snapshot(self) -> Snapshot:
        record, arrays = self.record, self._algorithm.state_dict()
        return Snapshot(len(record.evaluations), list(record.pending), self._frame, arrays)

    def _write(self, checkpoint: Checkpoint, with_state: bool) -> None:
        with uninterrupted():
            checkpoint.write_log(self.record.evaluations)
        if with_state:
            checkpoint.write_state(self._snapshot())

    def _admit(self, data: list[Evaluation], auto_budget: bool) -> None:
        """Take in earlier evaluations, and check that the budget leaves room for the design."""
        record, budget = self.record, self.settings.budget
        for evaluation in not_yet_in(record, data):
            record.add(evaluation)
        check_total(len(record.evaluations), "data")
        free, missing = record.branches["data"], self._design.missing
        needed = record.calls + len(record.pending) + missing if missing else 0
        if auto_budget:
            budget = min(max(default_budget(record.space.dim), needed), MAX_EVALUATIONS - free)
        if budget is not None:
            check_total(budget + free, f"budget={budget}")
            if budget < needed:
                raise ValueError(
                    f"budget={budget} is below the {needed} calls that the initial design"
                    f"{' and x0 need' if self._design.starts else ' needs'}. "
                    f"Allow well over {needed}."
                )
        self.settings, self.limit = replace(self.settings, budget=budget), budget
