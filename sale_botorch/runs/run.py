"""A run behind its public face: the record, the algorithm, the budget and the checkpoint."""

import json
import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from sale_botorch.evaluation.interrupts import uninterrupted
from sale_botorch.loop.algorithm import Algorithm
from sale_botorch.loop.choice import choose_learner
from sale_botorch.loop.design import Design
from sale_botorch.loop.record import Evaluation, Query, Record
from sale_botorch.models.observations import Note, Observations
from sale_botorch.results.evaluations import history
from sale_botorch.results.predictions import Predictor
from sale_botorch.results.result import Result
from sale_botorch.runs import calls, growth, repeats
from sale_botorch.runs.tables import not_yet_in
from sale_botorch.search.restarts import Restarts
from sale_botorch.space import Space
from sale_botorch.space.values import as_log_density
from sale_botorch.storage import parts
from sale_botorch.storage.checkpoint import Checkpoint, find_manifest
from sale_botorch.storage.manifest import VERSION
from sale_botorch.storage.settings import MAX_EVALUATIONS, Settings, check_total, default_budget
from sale_botorch.storage.state import Snapshot

# Proposals to try before filling space instead. One is turned down only if it rounds to a known
# point, or falls into a gap of the prior that was too narrow to be seen in advance.
MAX_PROPOSALS = 5
UNCOVERED_TV = 0.15
UNCOVERED = (
    "under this likelihood the posterior lies outside the region that the stored calls cover. Run "
    "infer with it on the same folder, which goes on from those calls."
)


class Run:
    """Takes checked input from `SALE` and `infer`, and keeps memory and disk in step.

    Attributes:
        limit: The most calls that `ask` allows.
        notes: What the calls showed to be probably wrong, for the summary.
    """

    def __init__(self, settings: Settings, device: torch.device) -> None:
        self.settings, self._device = settings, device
        self.record = Record(settings.space, settings.noise_sd, settings.comparison)
        self.checkpoint: Checkpoint | None = None
        self.limit: int | None = None
        self.notes: list[str] = []
        # How many calls had been made when their likelihood was replaced.
        self._rescored = 0
        self._algorithm = self._new_algorithm()
        self._design = Design(
            self.record, self._algorithm.learner.initial_size, settings.x0, settings.seed
        )

    @classmethod
    def start(
        cls,
        settings: Settings,
        device: torch.device,
        data: list[Evaluation],
        folder: Path | None,
        auto_budget: bool,
        vet: Callable[["Run", Checkpoint], None] | None = None,
    ) -> "Run":
        """Begin a run, or resume the one in `folder`. A refusal leaves the folder as it was.

        `vet` sees the restored run before anything is written, and may refuse it by raising.
        """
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
            if vet is not None:
                vet(run, checkpoint)
            checkpoint.start(run.settings, run.record.evaluations)
            checkpoint.write_log(run.record.evaluations)
        except BaseException:
            checkpoint.close()
            raise
        run.checkpoint = checkpoint
        return run

    def ask(self, q: int) -> list[Query]:
        """`q` new queries, or none of them if anything goes wrong."""
        record, before = self.record, list(self.record.pending)
        repeats.check_deterministic(record)
        check_total(len(record.evaluations) + len(before) + q, f"ask({q})")
        if self.limit is not None and record.calls + len(before) + q > self.limit:
            raise ValueError(
                f"ask({q}) would exceed budget={self.limit}: {record.calls} calls are recorded and "
                f"{len(before)} pending. Ask for fewer, or give a larger budget."
            )
        try:
            for _ in range(q):
                query = repeats.repeat(record) or self._propose() or self._design.next_query()
                record.pending.append(replace(query, seed=self._seed_for(query)))
            if self.checkpoint is not None:
                self.checkpoint.write_state(self._snapshot())
        except BaseException:
            record.pending = before
            raise
        return record.pending[len(before) :]

    def argument(self, query: Query) -> Any:
        """What the user's function gets for a query: the point, or a pair of it and a seed."""
        receiver = self.settings.comparison or self.settings.space
        point, seed = receiver.argument(self.record.tensor([query.x])[0]), self._seed_for(query)
        return point if seed is None else (point, seed)

    def read(self, query: Query, returned: Any) -> Evaluation:
        """What the user's function returned for a query, checked."""
        evaluation = calls.read_call(self.settings, query, returned)
        return replace(evaluation, seed=self._seed_for(query))

    def _seed_for(self, query: Query) -> int | None:
        """A query's own seed, or for a stochastic simulator one that no other call has had."""
        if query.seed is not None or not self.stochastic:
            return query.seed
        return self.record.unused_seed(self.settings.seed, query.x)

    def add(self, evaluations: list[Evaluation]) -> None:
        """Record evaluations, then raise the error of a likelihood that refused one's outputs.

        If the disk refuses them, they are still in memory.
        """
        with uninterrupted():
            for evaluation in evaluations:
                # An error holds on to its frames, and may not pickle.
                refused = evaluation.objection is not None
                kept = replace(evaluation, objection=None) if refused else evaluation
                self.record.add(self.record.answering(kept))
            try:
                if self.checkpoint is not None:
                    self.checkpoint.write_log(self.record.evaluations)
            finally:
                self._turn()
        for evaluation in evaluations:
            if evaluation.objection is not None:
                raise evaluation.objection

    def withdraw(self, failures: Sequence[Evaluation]) -> None:
        """Forget evaluations that were failures of the program and not of the points."""
        with uninterrupted():
            gone = set(map(id, failures))
            self.record.replace([e for e in self.record.evaluations if id(e) not in gone])
            self.record.turn()
            self._algorithm = self._new_algorithm()
            if self.checkpoint is not None:
                self.checkpoint.write_state(self._snapshot())
                self.checkpoint.replace_log(self.record.evaluations)

    def can_fit(self) -> bool:
        return self._algorithm.learner.ready(self.record.observations())

    def settled(self, peek: bool = False, waiting: bool = True) -> bool:
        """The stopping rule. It may bring a refresh forward, unless `peek` tries it on a copy.

        A caller that is `waiting` for the pending calls will ask again when they are back.
        """
        if self.settings.tolerance == 0 or self._design.missing or not self.can_fit():
            return False
        data = self.record.observations()
        if peek:
            return self._algorithm.would_settle(data, self._most)
        repeats.check_deterministic(self.record)
        return self._algorithm.settled(data, self._most, waiting and bool(self.record.pending))

    def result(self, stop_reason: str | None = None) -> Result:
        record, settings = self.record, self.settings
        if not self.can_fit():
            raise RuntimeError(record.too_few())
        if stop_reason is None:
            spent = settings.budget is not None and record.calls >= settings.budget
            stop_reason = "tolerance" if self.settled(True) else "budget" if spent else "running"
        posterior, notes = self._algorithm.posterior(record.observations()), self.notes
        if self._rescored == len(record.evaluations) and posterior.tv_estimate > UNCOVERED_TV:
            notes = [*notes, UNCOVERED]
        return Result(
            posterior,
            record.space,
            record.X,
            record.Y,
            history(record.evaluations),
            stop_reason=stop_reason,
            tolerance=settings.tolerance,
            seed=settings.seed,
            noise_returned=settings.noise == "returned",
            noise_sd=settings.noise_sd,
            predictor=self.predictor(),
            notes=notes,
        )

    def predictor(self) -> Predictor | None:
        """The outputs or derived quantities of the calls so far, or None if there are none."""
        record, comparison = self.record, self.settings.comparison
        returned = [e.outputs or e.derived for e in record.evaluations]
        if not any(returned):
            return None
        space, X = record.space, record.X
        y = as_log_density(record.Y[:, 0]) + record.prior_and_warp(X)
        if comparison is None:
            return Predictor(space, X, y, returned)
        learner: Any = self._algorithm.learner
        emulate = partial(learner.outputs, record.observations().to(self._device))
        return Predictor(space, X, y, returned, comparison, emulate)

    def save(self, folder: Path, with_state: bool = True) -> None:
        own = self.checkpoint
        if own is not None and folder.exists() and folder.samefile(own.folder):
            return self._write(own, with_state)
        with closing(Checkpoint(folder, self.settings)) as checkpoint:
            checkpoint.check_precedes(self.record.evaluations)
            checkpoint.start(self.settings, self.record.evaluations)
            self._write(checkpoint, with_state)

    def restore(self, stored: list[Evaluation], snapshot: Snapshot) -> None:
        """Go on from a log, and from a snapshot that may be older, missing or of no use."""
        record, evaluations = self.record, calls.rescored(self.settings.comparison, stored)
        self._rescored = 0 if evaluations is stored else len(evaluations)
        if evaluations is not stored:
            evaluations = list(map(_without_outdated_note, evaluations, stored))
        wrap = self.settings.space.wrap
        record.pending = [
            replace(
                query,
                x=tuple(wrap(record.tensor([query.x]))[0].tolist()),
                seed=self._seed_for(query),
            )
            for query in snapshot.pending
        ]
        record.replace(evaluations[: snapshot.evaluations])
        self._turn()
        if snapshot.evaluations > len(evaluations):
            warnings.warn(
                f"The checkpoint's log has {len(evaluations)} evaluations, but once had "
                f"{snapshot.evaluations}. The run goes on from those that are left.",
                stacklevel=2,
            )
        elif snapshot.arrays and snapshot.frame == self._frame and evaluations is stored:
            try:
                self._algorithm.load_state_dict(snapshot.arrays, self.record.observations())
            except ValueError as error:
                warnings.warn(
                    f"The stored surrogate cannot be used ({error}), so it is fitted again from "
                    "the log. No evaluation is lost.",
                    stacklevel=2,
                )
        for evaluation in evaluations[snapshot.evaluations :]:
            record.add(evaluation)
        self._turn()
        if "checks.draws" in snapshot.arrays and evaluations is stored:
            self._algorithm.inherit(snapshot.arrays, record.observations(), bool(record.pending))
        settings, size = self.settings, self._design.size
        if found := growth.starts(record, size, settings.seed):
            self._design = Design(record, size, settings.x0 + found, settings.seed)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "checks" in (old := vars(vars(self._algorithm)["_state"])):
            # Release 7c76c8a pickled another algorithm, so the calls are read again, as from a log.
            record, arrays = self.record, old["checks"].arrays() if old["checks"] else {}
            vars(self).update(vars(Run(self.settings, self._device)))
            count = len(record.evaluations)
            self.restore(record.evaluations, Snapshot(count, record.pending, arrays=arrays))
            self.limit, self.notes = state["limit"], state["notes"]
            if state["checkpoint"] is not None:
                warnings.warn(
                    "A pickled run does not hold its checkpoint, so it goes on in memory alone. "
                    "Call save(folder), or resume with checkpoint= instead.",
                    stacklevel=2,
                )

    def close(self) -> None:
        if self.checkpoint is not None:
            self.checkpoint.close()
        self.checkpoint = None

    @property
    def stochastic(self) -> bool:
        """Whether the function is a simulator that takes a seed."""
        return self.settings.comparison is not None and self.settings.comparison.stochastic

    @property
    def _frame(self) -> str:
        """What a stored fit depends on besides the evaluations."""
        box = self.record.space.model_bounds.tolist()
        return json.dumps([box, parts.encode(self.settings.config), VERSION, self.stochastic])

    def _new_algorithm(self) -> Algorithm:
        settings, space = self.settings, self.record.space
        infer_noise = settings.noise == "infer"
        learner = choose_learner(space, settings.config, settings.comparison, infer_noise)
        restarts = Restarts(partial(_draw, space), settings.starts, settings.seed)
        given = settings.seed, self._device, space.cube_mask, restarts, settings.tolerance
        return Algorithm(learner, *given)

    @property
    def _most(self) -> int | None:
        """The most evaluations that the run may come to."""
        budget = self.settings.budget
        return None if budget is None else budget + self.record.branches["data"]

    def _turn(self) -> None:
        """Keep the cube's cuts away from the high points. A fit does not outlive its cube."""
        if self.record.turn():
            self._algorithm = self._new_algorithm()

    def _propose(self) -> Query | None:
        """The algorithm's next point, once the design is done."""
        if self._design.missing or not self.can_fit():
            return None
        record, pending = self.record, self.record.pending_in_cube()
        for _ in range(MAX_PROPOSALS):
            u, branch, figures, note = self._algorithm.propose(
                record.observations(), pending, self._most
            )
            if record.admits(x := record.space.from_unit(u)):
                details = {key: float(v) for key, v in figures.items() if math.isfinite(v)}
                value = note.mean - float(record.prior_and_warp(x.unsqueeze(0)))
                return Query(tuple(x.tolist()), branch, details, note._replace(mean=value))
            pending = pending.joined(Observations.pending(u.unsqueeze(0), [note]))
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
        self._turn()
        free, missing = record.branches["data"], self._design.missing
        needed = record.calls + len(record.pending) + missing if missing else 0
        if auto_budget:
            budget = min(max(default_budget(record.space.cube_dim), needed), MAX_EVALUATIONS - free)
        if budget is not None:
            check_total(budget + free, f"budget={budget}")
            if budget < needed:
                raise ValueError(
                    f"budget={budget} is below the {needed} calls that the initial design"
                    f"{' and x0 need' if self._design.starts else ' needs'}. "
                    f"Allow well over {needed}."
                )
        self.settings, self.limit = replace(self.settings, budget=budget), budget


def _draw(space: Space, count: int, generator: torch.Generator) -> torch.Tensor:
    return space.to_unit(space.draw(count, generator)).clamp(0, 1)


def _without_outdated_note(new: Evaluation, old: Evaluation) -> Evaluation:
    """Under another likelihood a call keeps its purpose, but counts as one that was told."""
    if new.note is None or math.isclose(new.value, old.value, rel_tol=calls.SAME_VALUE):
        return new
    return replace(new, note=Note(new.note.purpose))
