"""The user's own executor. It is never shut down, and cannot end a call."""

import math
import pickle
import time
import uuid
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import Any

from sale_botorch._extras import require
from sale_botorch.evaluation import worker
from sale_botorch.evaluation.calls import Call, Evaluator, Outcome
from sale_botorch.evaluation.outages import Fault, Outage
from sale_botorch.loop.record import Query

# How long to wait when calls that timed out hold every worker: in timeouts, and at least seconds.
STUCK_TIMEOUTS, STUCK_SECONDS = 10, 60


class OnExecutor(Evaluator):
    """A `concurrent.futures.Executor`. A call that times out is only abandoned."""

    def __init__(
        self, function: Callable[[Any], Any], workers: int | None, timeout: float | None, pool: Any
    ) -> None:
        super().__init__(function, workers or 1, timeout)
        self._pool, self._follows_size = pool, workers is None
        self._loky = any(kind.__module__.startswith("loky.") for kind in type(pool).__mro__)
        self._in_processes = self._loky or isinstance(pool, ProcessPoolExecutor)
        self.fragile = self._in_processes or isinstance(pool, ThreadPoolExecutor)
        self._task = self._pack()
        self._abandoned: list[Future[Any]] = []
        self._last_progress = time.monotonic()
        self._reports_running = self.fragile

    def submit(self, query: Query, argument: Any) -> None:
        call = Call(query, place=time.monotonic())
        try:
            self._send(call, argument)
        except Exception as error:
            call.outcome = outage(error)
        self.calls.append(call)

    def has_room(self) -> bool:
        if self._follows_size and (size := self._size()) < math.inf:
            self.workers = max(1, int(size) - len(self._abandoned))
        return super().has_room()

    def finished(self, block: bool) -> list[Call]:
        if self.timeout is not None:
            patience = max(STUCK_TIMEOUTS * self.timeout, STUCK_SECONDS)
            self._check_progress(patience)
            self._start_clocks(patience)
        return super().finished(block)

    def close(self) -> None:
        for future in [call.future for call in self.calls] + self._abandoned:
            future.cancel()

    def _pack(self) -> tuple[Any, ...]:
        """What to submit before the argument. A worker process unpickles the function only once."""
        if not self._in_processes:
            return worker.call, self.function
        if not self._loky:
            # By name where possible: a forked pool has the script's tables already.
            with suppress(Exception):
                return worker.call_copy, uuid.uuid4().hex, pickle.dumps(self.function)
        return worker.call_copy, uuid.uuid4().hex, pickled_by_value(self.function)

    def _send(self, call: Call, argument: Any) -> None:
        if self._in_processes and self.timeout is not None:
            # Such a pool calls a future running while it still waits. It keeps to the order, so
            # our call starts when the one before it is done.
            self._pool.submit(abs, 0).add_done_callback(call.start_clock)
        call.future = self._pool.submit(*self._task, argument)

    def _size(self) -> float:
        """How many calls the executor can run at present. `Executor` has no public way to ask."""
        return getattr(self._pool, "_max_workers", None) or math.inf

    def _start_clocks(self, patience: float) -> None:
        """Time only the calls that run, and not those that wait in a queue."""
        for call in () if self._in_processes else self.calls:
            self._reports_running |= (running := call.future.running())
            # An executor that never says so would otherwise have no timeout at all.
            if running or (not self._reports_running and time.monotonic() > call.place + patience):
                call.start_clock()

    def _check_progress(self, patience: float) -> None:
        self._abandoned = [future for future in self._abandoned if not future.done()]
        if not self._abandoned or not 0 < self._size() <= len(self._abandoned):
            self._last_progress = time.monotonic()
        elif time.monotonic() - self._last_progress > patience:
            self.close()
            self.calls = [call for call in self.calls if not call.future.cancelled()]
            raise RuntimeError(
                "Every worker of the executor is held by a call that timed out, and an executor "
                "cannot end a running call. Use workers= alone, or a time limit in log_density."
            )

    def _read(self, call: Call, seconds: float) -> Outcome | None:
        if call.future.cancelled():
            return outage("it cancelled a call")
        if isinstance(error := call.future.exception(), BrokenExecutor):
            # Every call in flight gets this error, whichever of them ended its process.
            return replace(outage(error), died=True)
        return super()._read(call, seconds)

    def _give_up(self, call: Call) -> None:
        self._abandoned.append(call.future)


def pickled_by_value(function: Callable[[Any], Any]) -> bytes:
    """The function with its code, for a process that cannot import it."""
    try:
        return require("cloudpickle", extra="parallel").dumps(function)
    except Exception as error:
        raise TypeError(
            f"log_density cannot be sent to the executor's processes ({error}). Define it at the "
            "top level of a module, and open files and connections inside it."
        ) from error


def outage(cause: BaseException | str) -> Outcome:
    """The outcome of a call that the executor could not make."""
    text = cause if isinstance(cause, str) else f"{type(cause).__name__}: {cause}"
    error = Outage(f"The executor makes no more calls ({text}). Resume with one that does.")
    error.__cause__ = None if isinstance(cause, str) else cause
    return Outcome(failure=text, error=error, fault=Fault.OUTAGE)
