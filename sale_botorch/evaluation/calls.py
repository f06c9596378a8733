"""A call in flight, what becomes of it, and what all evaluators share."""

import pickle
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, field
from typing import Any

from sale_botorch.evaluation.outages import Fault, fault_of
from sale_botorch.loop.record import Query

# Seconds between looks at the clocks, at the size of a cluster and, on Windows, at Ctrl-C.
POLL_SECONDS = 0.25
# How a pool of the function's own fails where it cannot find what a script or notebook defined.
NESTED_POOL_TEXT = re.compile(r"Can't (pickle|get)|BrokenProcessPool")


@dataclass(frozen=True)
class Outcome:
    """What a call returned, or else the cause of its failure and the error to show for it.

    Attributes:
        died: Whether the process of the call ended.
        streams: For each state from which the call drew random numbers, which generator had it.
    """

    returned: Any = None
    seconds: float = 0.0
    failure: str | None = None
    error: BaseException | None = None
    fault: Fault = Fault.POINT
    died: bool = False
    streams: Mapping[str, tuple[Any, ...]] = field(default_factory=dict)


@dataclass(eq=False)
class Call:
    """A call in flight. `started` is when it began to run, and `place` is its evaluator's note."""

    query: Query
    future: Future[Any] = field(default_factory=Future)
    started: float | None = None
    outcome: Outcome | None = None
    place: Any = None

    def start_clock(self, *_: object) -> None:
        if self.started is None:
            self.started = time.monotonic()


class Evaluator(ABC):
    """Runs calls. They stay in `calls` until their outcome has been recorded.

    Attributes:
        fragile: Whether a call that ends its process ends the run too.
    """

    fragile = False

    def __init__(self, function: Callable[[Any], Any], workers: int, timeout: float | None) -> None:
        self.function, self.workers, self.timeout = function, workers, timeout
        self.calls: list[Call] = []

    @abstractmethod
    def submit(self, query: Query, argument: Any) -> None:
        """Start a call."""

    def has_room(self) -> bool:
        return len(self.calls) < self.workers

    def finished(self, block: bool) -> list[Call]:
        """The calls that have an outcome. With `block`, wait a moment for one."""
        if block and not any(call.outcome for call in self.calls):
            wait([call.future for call in self.calls], POLL_SECONDS, FIRST_COMPLETED)
        for call in self.calls:
            if call.outcome is not None:
                continue
            seconds = 0.0 if call.started is None else time.monotonic() - call.started
            if call.future.done():
                call.outcome = self._read(call, seconds)
            elif self.timeout is not None and seconds > self.timeout:
                error = TimeoutError(f"the call exceeded timeout={self.timeout:g} seconds")
                call.outcome = Outcome(None, seconds, f"timeout after {self.timeout:g} s", error)
                self._give_up(call)
        return [call for call in self.calls if call.outcome is not None]

    def close(self) -> None:
        """End the calls in flight, as far as that is possible."""
        for call in self.calls:
            call.future.cancel()

    def _read(self, call: Call, seconds: float) -> Outcome | None:
        """The outcome of a call whose future is done, or None if it has been sent again."""
        try:
            return _read_report(call.future.result())
        except Exception as error:
            return Outcome(None, seconds, f"{type(error).__name__}: {error}", error)

    def _give_up(self, call: Call) -> None:  # noqa: B027 (an optional hook)
        """Deal with the worker of a call that has timed out."""


def failed(error: BaseException, causes: str, seconds: float) -> Outcome:
    """The outcome of a call that raised."""
    cause, fault = f"{type(error).__name__}: {error}", fault_of(error, causes)
    if isinstance(error, SystemExit):
        # If the run has to raise this, it must not look like a clean end of the script.
        ending, error = error, RuntimeError(f"The function called sys.exit({error.code!r}).")
        error.__cause__ = ending
    return Outcome(None, seconds, cause, error, fault)


def _read_report(report: dict[str, Any]) -> Outcome:
    if "failure" not in report:
        return Outcome(report["returned"], report["seconds"], streams=report.get("streams", {}))
    try:
        raised = pickle.loads(report["pickled"])
    except Exception:
        raised = None
    if not isinstance(raised, Exception):
        raised = RuntimeError(report["failure"])
    raised.add_note(f"In the worker:\n{report['traceback']}")
    if NESTED_POOL_TEXT.search(report["causes"]):
        raised.add_note(
            "If the function starts a pool of its own, define what that pool runs at the top level "
            "of a module that can be imported, and not in the script or notebook."
        )
    fault = Fault.SIGNAL if report["signalled"] else fault_of(raised, report["causes"])
    return Outcome(None, report["seconds"], report["failure"], raised, fault)
