"""The calls of one `infer`: starting them, and recording what becomes of each."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch

from sale_botorch.evaluation.evaluators import Call, Evaluator, Outcome
from sale_botorch.evaluation.interrupts import uninterrupted
from sale_botorch.loop.record import Evaluation, Query, Step
from sale_botorch.runs.progress import Bar
from sale_botorch.runs.run import Run
from sale_botorch.runs.sale import public_face

# The run stops if this many calls raise before any returns. A function that raises on half of the
# box gets that far in one run of 4,000, and these errors do not mean a region at all.
PATIENCE, TYPO_PATIENCE = 12, 3
TYPOS = (NameError, AttributeError, TypeError, ImportError, SyntaxError, KeyError)
MAX_CAUSE_LENGTH = 500


class Dispatcher:
    """Connects a run to its evaluator. Leaving the `with` block ends what is still in flight."""

    def __init__(
        self, run: Run, evaluator: Evaluator, callback: Callable[[Step], Any] | None, shown: bool
    ) -> None:
        self._run, self._face, self._evaluator = run, public_face(run), evaluator
        self._record, self._callback = self._run.record, callback
        self._budget = self._run.limit or 0
        self._unanswered = list(self._record.pending)
        self._stop_requested = False
        # The errors of the first calls. None once a call has returned.
        self._first_errors: list[BaseException] | None = []
        self._first_queries: list[Query] = []
        self._bar = Bar(shown, self._record.calls, self._budget)

    def dispatch(self) -> str:
        """Keep every worker busy until there is a reason to stop, then wait for the last calls."""
        while True:
            if not self._evaluator.has_room():
                self._collect(block=True)
            elif (stop_reason := self._stop_reason()) is None:
                self._start_call()
                self._collect(block=False)
            elif self._evaluator.calls:
                self._collect(block=True)
            else:
                self._bar.end(stop_reason, self._record.best)
                return stop_reason

    def _stop_reason(self) -> str | None:
        """Why no further call should start, or None."""
        if self._stop_requested:
            return "callback"
        if not self._unanswered and self._run.settled():
            return "tolerance"
        spent = self._record.calls + len(self._evaluator.calls) >= self._budget
        return "budget" if spent else None

    def _start_call(self) -> None:
        """Start a call: one that an earlier job left in flight, or else at a new point."""
        query = self._unanswered.pop(0) if self._unanswered else self._run.ask(1)[0]
        if len(self._first_queries) < PATIENCE:
            self._first_queries.append(query)
        self._bar.begin(query.branch, self._record.best)
        self._evaluator.submit(query, self._run.argument(query))

    def _collect(self, block: bool) -> None:
        """Record the calls that have ended, then check and report them."""
        steps = [self._store(call) for call in self._evaluator.finished(block)]
        self._check_first_calls()
        if self._callback is None:
            return
        for step in steps:
            answer = self._callback(step)
            # Only a real True stops the run, not the count that a `write` happens to return.
            if isinstance(answer, np.generic | torch.Tensor) and answer.ndim == 0:
                answer = answer.item()
            self._stop_requested |= answer is True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        try:
            if error is not None:
                self._salvage(wait=isinstance(error, Exception) and not self._first_errors)
        finally:
            self._evaluator.close()
            self._bar.close()

    def _salvage(self, wait: bool) -> None:
        """Keep the values of other calls when the run ends early.

        Failures are left pending, since what ended the run may have caused them.
        """
        with suppress(Exception):
            while True:
                for call in self._evaluator.finished(block=wait):
                    if call.outcome is not None and call.outcome.failure is None:
                        with suppress(Exception):
                            self._store(call)
                    if call in self._evaluator.calls:
                        self._evaluator.calls.remove(call)
                if not (wait and self._evaluator.calls):
                    return

    def _store(self, call: Call) -> Step:
        outcome = call.outcome
        assert outcome is not None
        with uninterrupted():
            self._evaluator.calls.remove(call)
            if outcome.error is None:
                self._first_errors = None
            elif self._first_errors is not None:
                self._first_errors.append(outcome.error)
            evaluation = self._read(call, outcome)
            self._run.add([evaluation])
        self._bar.advance(self._record.best)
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

    def _read(self, call: Call, outcome: Outcome) -> Evaluation:
        query = call.query
        if outcome.failure is None:
            evaluation = self._run.read(query, outcome.returned)
        else:
            cause = outcome.failure[:MAX_CAUSE_LENGTH]
            evaluation = Evaluation(query.x, math.nan, None, query.branch, cause)
        return replace(evaluation, details={**query.details, "call_seconds": outcome.seconds})

    def _check_first_calls(self) -> None:
        """Raise the user's own error if the function has only ever raised."""
        if not (errors := self._first_errors):
            return
        untested = len(errors) == self._record.calls
        typo = untested and all(isinstance(error, TYPOS) for error in errors)
        patience = TYPO_PATIENCE if typo else PATIENCE
        # Failures tend to come back at once, while the calls that work are still running.
        if any(call.query in self._first_queries[:patience] for call in self._evaluator.calls):
            return
        if len(errors) >= (min(patience, self._budget) if untested else patience):
            self._run.withdraw(self._record.evaluations[-len(errors) :])
            errors[0].add_note(
                f"The run stopped because its first {len(errors)} calls of log_density all failed; "
                "they are not recorded. If the function is meant to fail on most of the box, give "
                "an x0 where it works, or return -inf there."
            )
            raise errors[0]
