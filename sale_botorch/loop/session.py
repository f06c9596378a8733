"""The calls of one `infer`: starting them, and recording what becomes of each."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from sale_botorch.loop.evaluators import Call, Evaluator, Outcome
from sale_botorch.loop.interrupts import uninterrupted
from sale_botorch.loop.progress import Bar, Step
from sale_botorch.loop.record import Evaluation, Query
from sale_botorch.loop.run import SALE
from sale_botorch.space.values import RETURNED_NAN, read_value

# The run stops if this many calls raise before any returns. A function that raises on half of the
# box gets that far in one run of 4,000, and these errors do not mean a region at all.
PATIENCE, TYPO_PATIENCE = 12, 3
TYPOS = (NameError, AttributeError, TypeError, ImportError, SyntaxError, KeyError)
MAX_CAUSE_LENGTH = 500


class Session:
    """Connects a run to its evaluator. Leaving the `with` block ends what is still in flight."""

    def __init__(
        self, run: SALE, evaluator: Evaluator, callback: Callable[[Step], Any] | None, shown: bool
    ) -> None:
        self._run, self._driver, self._evaluator = run, run._driver, evaluator
        self._record, self._callback = self._driver.record, callback
        self._budget = self._driver.limit or 0
        self._unanswered = list(self._record.pending)
        self._stop_requested = False
        # The errors of the first calls. None once a call has returned.
        self._first_errors: list[BaseException] | None = []
        self._first_queries: list[Query] = []
        self._bar = Bar(shown, self._record.calls, self._budget)

    @property
    def busy(self) -> bool:
        return bool(self._evaluator.calls)

    def has_room(self) -> bool:
        return self._evaluator.has_room()

    def stop_reason(self) -> str | None:
        """Why no further call should start, or None."""
        if self._stop_requested:
            return "callback"
        if not self._unanswered and self._run.settled:
            return "tolerance"
        spent = self._record.calls + len(self._evaluator.calls) >= self._budget
        return "budget" if spent else None

    def start_call(self) -> None:
        """Start a call: one that an earlier job left in flight, or else at a new point."""
        query = self._unanswered.pop(0) if self._unanswered else self._driver.ask(1)[0]
        if len(self._first_queries) < PATIENCE:
            self._first_queries.append(query)
        self._bar.begin(query.branch, self._record.best)
        x = self._record.tensor([query.x])[0]
        self._evaluator.submit(query, self._record.space.argument(x))

    def collect(self, block: bool) -> None:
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

    def announce(self, stop_reason: str) -> None:
        """Leave the reason for stopping on the progress bar."""
        self._bar.end(stop_reason, self._record.best)

    def __enter__(self) -> Session:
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
                if not (wait and self.busy):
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
            self._driver.add([evaluation])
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
            run=self._run,
        )

    def _read(self, call: Call, outcome: Outcome) -> Evaluation:
        query, value, sd = call.query, math.nan, None
        if outcome.failure is not None:
            failure: str | None = outcome.failure[:MAX_CAUSE_LENGTH]
        else:
            try:
                value, sd = read_value(outcome.returned, self._driver.settings.noise == "returned")
            except (TypeError, ValueError) as error:
                point = dict(zip(self._run.names, query.x, strict=True))
                error.add_note(f"The call was at {point}.")
                raise
            failure = RETURNED_NAN if math.isnan(value) else None
        details = {**query.details, "call_seconds": outcome.seconds}
        return Evaluation(query.x, value, sd, query.branch, failure, details=details)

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
            self._driver.withdraw(len(errors))
            errors[0].add_note(
                f"The run stopped because its first {len(errors)} calls of log_density all failed; "
                "they are not recorded. If the function is meant to fail on most of the box, give "
                "an x0 where it works, or return -inf there."
            )
            raise errors[0]
