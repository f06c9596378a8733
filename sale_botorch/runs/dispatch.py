"""The calls of one `infer`: starting them, and recording what becomes of each."""

import math
import signal
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch

from sale_botorch.evaluation.calls import Call, Evaluator, Outcome
from sale_botorch.evaluation.interrupts import SignalLog, Terminated, uninterrupted
from sale_botorch.evaluation.local import child_processes
from sale_botorch.evaluation.outages import Fault, fault_of
from sale_botorch.loop.record import Evaluation, Query, Step
from sale_botorch.runs.blame import Blame, has_failed
from sale_botorch.runs.calls import MAX_CAUSE_LENGTH
from sale_botorch.runs.continuity import Continuity
from sale_botorch.runs.futility import CONSTANT_OUTPUTS, CONSTANT_VALUE, Futile, Futility
from sale_botorch.runs.progress import Bar
from sale_botorch.runs.rounding import as_seen
from sale_botorch.runs.run import Run
from sale_botorch.runs.sale import public_face

SAME_NOISE = (
    "Workers drew the same random numbers, since each has a copy of one seeded generator ({}). Any "
    "noise in the values therefore repeats. Make the generator inside the function, without a seed "
    "or with one that depends on the point."
)
ENDS_PROCESS = (
    "The function has ended its process at some point, as Fortran's STOP does. That call is "
    "recorded as failed, and calls now run in child processes."
)


class Dispatcher:
    """Connects a run to its evaluator. Leaving the `with` block ends what is still in flight."""

    def __init__(
        self,
        run: Run,
        evaluator: Evaluator,
        continuity: Continuity,
        callback: Callable[[Step], Any] | None,
        shown: bool,
    ) -> None:
        self._run, self._face, self._evaluator = run, public_face(run), evaluator
        self._record, self._callback, self._budget = run.record, callback, run.limit or 0
        self._continuity, self._blame = continuity, Blame(run.record, self._budget)
        self._futility = Futility(run.record, self._budget)
        self._inherited = list(self._record.pending)
        self._unanswered = list(self._inherited)
        self._control: Query | None = None
        self._stop_requested = self._in_children = False
        self._signals = SignalLog()
        self._signals_before: dict[Query, int] = {}
        self._streams: dict[str, tuple[Any, ...]] = {}
        self._bar = Bar(shown, self._record.calls, self._budget)

    def dispatch(self) -> str:
        """Keep every worker busy until there is a reason to stop, then wait for the last calls."""
        self._continuity.save()
        with self._signals.listening():
            self._try_suspects()
            while True:
                if self._control is not None or not self._evaluator.has_room():
                    self._collect(block=True)
                elif self._blame.needs_control and not self._stop_requested:
                    self._control = self._blame.control()
                    self._start(self._control)
                elif (stop_reason := self._stop_reason()) is None:
                    self._start(
                        self._unanswered.pop(0) if self._unanswered else self._run.ask(1)[0]
                    )
                elif self._evaluator.calls:
                    self._collect(block=True)
                else:
                    self._conclude(stop_reason)
                    self._bar.end(stop_reason, self._record.best)
                    return stop_reason

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        try:
            if error is not None:
                self._salvage(error)
        finally:
            for call in self._evaluator.calls:
                self._continuity.unmark(call.query)
            self._evaluator.close()
            self._bar.close()
            self._continuity.close()

    @property
    def _spent(self) -> bool:
        return self._record.calls + len(self._evaluator.calls) >= self._budget

    def _stop_reason(self) -> str | None:
        """Why no further call should start, or None."""
        if self._stop_requested:
            return "callback"
        if self._futile():
            return "futile"
        if not self._unanswered and not self._on_plateau() and self._run.settled():
            return "tolerance"
        return "budget" if self._spent else None

    def _futile(self) -> Futile | None:
        """The reason to give up, once every point that the user has named has been tried."""
        if self._unanswered or not all(map(self._record.knows, self._run.settings.x0)):
            return None
        return self._futility.diagnose()

    def _on_plateau(self) -> bool:
        """Whether a simulator's outputs have never changed, which any surrogate predicts well."""
        return self._record.comparison is not None and self._futility.never_changed()

    def _conclude(self, stop_reason: str) -> None:
        """Give up now that no call in flight can prove us wrong, or note what is odd."""
        if stop_reason == "futile" and (error := self._futile()):
            calls = [row for row in self._record.evaluations if row.branch != "data"]
            if all(map(has_failed, calls)):
                self._withdraw(calls)
            raise error
        plain, notes = self._record.comparison is None, self._run.notes
        note = CONSTANT_VALUE if plain else CONSTANT_OUTPUTS
        notes[:] = [other for other in notes if other != note]
        if self._futility.never_changed():
            notes.append(note)

    def _try_suspects(self) -> None:
        """Call the points at which two jobs have died in a child process, to see who is to blame.

        A job that was killed leaves the same traces as one that its function ended.
        """
        own, known = self._evaluator, self._continuity.known
        suspects = list(filter(self._continuity.is_marked, self._unanswered))
        if not (own.fragile and (suspects or known.ends_process)):
            return
        if (children := child_processes(own.function, own.timeout)) is None:
            return
        self._evaluator, self._in_children = children, True
        for query in suspects:
            while query in self._unanswered and not (self._spent or self._stop_requested):
                self._unanswered.remove(query)
                self._start(query)
                while self._evaluator.calls:
                    self._collect(block=True)
        if known.ends_process:
            own.has_room()
            self._evaluator.workers = own.workers
            warnings.warn(ENDS_PROCESS, stacklevel=4)
        else:
            self._evaluator.close()
            self._evaluator, self._in_children = own, False

    def _start(self, query: Query) -> None:
        self._blame.started(query)
        self._signals_before[query] = len(self._signals.received)
        self._bar.begin(query.branch, self._record.best)
        if self._evaluator.fragile and query in self._inherited:
            self._continuity.mark(query)
        try:
            self._evaluator.submit(query, self._run.argument(self._as_seen(query)))
        except BaseException:
            self._continuity.unmark(query)
            raise
        self._collect(block=False)

    def _collect(self, block: bool) -> None:
        """Record the calls that have ended, then check and report them."""
        steps = [self._settle(call) for call in self._evaluator.finished(block)]
        if verdict := self._blame.never_worked(self._evaluator.calls):
            self._withdraw(verdict[0])
            raise verdict[1]
        if self._callback is None:
            return
        for step in filter(None, steps):
            answer = self._callback(step)
            # Only a real True stops the run, not the count that a `write` happens to return.
            if isinstance(answer, np.generic | torch.Tensor) and answer.ndim == 0:
                answer = answer.item()
            self._stop_requested |= answer is True

    def _salvage(self, error: BaseException) -> None:
        """Keep the values of other calls when the run ends early.

        Failures are left pending, since what ended the run may have caused them.
        """
        wait = isinstance(error, Exception) and not self._blame.only_errors
        # If the checkpoint's disk is full, that is the likely cause of the latest failures too.
        full = error is not self._blame.cause and fault_of(error, str(error)) is Fault.RESOURCE
        with suppress(Exception):
            if self._blame.outage_shown or full:
                self._withdraw(self._blame.streak)
        with suppress(Exception):
            while True:
                for call in self._evaluator.finished(block=wait):
                    with suppress(Exception), uninterrupted():
                        if not has_failed(evaluation := self._take(call)):
                            self._store(call, evaluation)
                if not (wait and self._evaluator.calls):
                    return

    def _settle(self, call: Call) -> Step | None:
        """Record a call that has ended, unless its failure is not its point's fault."""
        query, outcome = call.query, call.outcome
        assert outcome is not None
        with uninterrupted():
            is_control = query is self._control
            self._control = None if is_control else self._control
            evaluation = self._take(call)
            if not has_failed(evaluation):
                return self._store(call, evaluation)
            excused = self._was_signalled(query) or self._blame.excuses(query, outcome)
            if is_control:
                if error := self._blame.control_failed(str(evaluation.failure), outcome.error):
                    raise error
            elif excused:
                self._unanswered.insert(0, query)
            else:
                self._continuity.known.ends_process |= self._in_children and outcome.died
                return self._store(call, evaluation)
        return None

    def _take(self, call: Call) -> Evaluation:
        """Take an ended call from the evaluator, and read it."""
        query, outcome = call.query, call.outcome
        assert outcome is not None
        self._evaluator.calls.remove(call)
        self._continuity.unmark(query)
        if outcome.died and self._evaluator.fragile:
            self._continuity.mark(query)
        seen = self._as_seen(query)
        if outcome.failure is None:
            self._continuity.call_ended()
            evaluation = self._run.read(seen, outcome.returned)
        else:
            cause = outcome.failure[:MAX_CAUSE_LENGTH]
            evaluation = Evaluation(seen.x, math.nan, None, query.branch, cause)
        details = {**query.details, "call_seconds": outcome.seconds}
        return replace(evaluation, details=details, asked=None if seen is query else query.x)

    def _as_seen(self, query: Query) -> Query:
        return as_seen(self._evaluator.function, self._run.settings.space, query)

    def _was_signalled(self, query: Query) -> bool:
        """Whether the job got a signal during a failed call. Ends the run if that was its aim."""
        received = self._signals.received[self._signals_before[query] :]
        if received and self._signals.raised is not None:
            raise self._signals.raised
        if signal.SIGTERM in received:
            raise Terminated("SIGTERM ended a call, which is made again when the run is resumed.")
        return bool(received)

    def _store(self, call: Call, evaluation: Evaluation) -> Step | None:
        assert call.outcome is not None
        if not has_failed(evaluation) and call.query not in self._record.pending:  # a control call
            if self._blame.outage_shown:
                self._withdraw(self._blame.streak)
            if self._spent:
                self._blame.ended(call.query, evaluation, None)
                return None
        self._blame.ended(call.query, evaluation, call.outcome.error)
        self._run.add([evaluation])
        self._note_streams(call.outcome)
        self._continuity.save()
        self._bar.advance(self._record.calls, self._record.best)
        return Step(
            calls=self._record.calls,
            budget=self._budget,
            x=self._record.tensor([evaluation.x])[0],
            value=evaluation.value,
            failure=evaluation.failure,
            branch=evaluation.branch,
            best=self._record.best,
            tv_estimate=evaluation.details.get("tv_estimate", math.nan),
            run=self._face,
        )

    def _withdraw(self, failures: list[Evaluation]) -> None:
        if keys := {failure.key for failure in failures}:
            self._run.withdraw([row for row in self._record.evaluations if row.key in keys])

    def _note_streams(self, outcome: Outcome) -> None:
        """Warn once if two generators have drawn from the same state."""
        for state, generator in outcome.streams.items():
            note = SAME_NOISE.format(generator[-1])
            if (
                self._streams.setdefault(state, generator) != generator
                and note not in self._run.notes
            ):
                self._run.notes.append(note)
                warnings.warn(note, stacklevel=2)
