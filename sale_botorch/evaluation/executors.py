"""The user's own executor or Dask cluster. It is never shut down, and cannot end a call."""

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
from sale_botorch.evaluation.calls import POLL_SECONDS, Call, Evaluator, Outcome
from sale_botorch.evaluation.outages import Fault, Outage
from sale_botorch.loop.record import Query

# How long to wait when calls that timed out hold every worker: in timeouts, and at least seconds.
STUCK_TIMEOUTS, STUCK_SECONDS = 10, 60
# Dask's scheduler is asked which calls are running this many times in a timeout.
DASK_LOOKS = 20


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
            call.outcome = _outage(error)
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
        return worker.call_copy, uuid.uuid4().hex, _by_value(self.function)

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

    def _read(self, call: Call, seconds: float) -> Outcome:
        if call.future.cancelled():
            return _outage("it cancelled a call")
        if isinstance(error := call.future.exception(), BrokenExecutor):
            # Every call in flight gets this error, whichever of them ended its process.
            return replace(_outage(error), died=True)
        if type(error).__name__ == "KilledWorker":
            return Outcome(None, seconds, "worker died (KilledWorker)", error, died=True)
        return super()._read(call, seconds)

    def _give_up(self, call: Call) -> None:
        self._abandoned.append(call.future)


class OnDask(OnExecutor):
    """The executor of a Dask `Client`."""

    _last_look = -math.inf

    def finished(self, block: bool) -> list[Call]:
        if (status := self._pool._client.status) in ("closing", "closed"):
            # Its futures may then never end.
            for call in self.calls:
                if call.outcome is None and not call.future.done():
                    call.outcome = _outage(f"the Dask client is {status}")
        return super().finished(block)

    def _pack(self) -> tuple[Any, ...]:
        return worker.by_value(worker.call_copy), uuid.uuid4().hex, _by_value(self.function)

    def _send(self, call: Call, argument: Any) -> None:
        # With a key of its own, a repeated argument is not answered from Dask's cache.
        call.place = f"log_density-{uuid.uuid4().hex}"
        call.future = self._pool.submit(*self._task, argument, key=call.place)

    def _size(self) -> float:
        try:
            return sum(self._pool._client.nthreads().values())
        except Exception:  # The calls themselves report a scheduler that is gone.
            return math.inf

    def _start_clocks(self, patience: float) -> None:
        def running(keys: list[str], dask_scheduler: Any) -> list[str]:
            # Heartbeats say what a worker executes. They stop if a call holds the interpreter.
            return [
                key
                for key in keys
                if (place := getattr(task := dask_scheduler.tasks.get(key), "processing_on", None))
                and (task in place.executing or len(place.processing) <= place.nthreads)
            ]

        assert self.timeout is not None
        if time.monotonic() < self._last_look + max(POLL_SECONDS, self.timeout / DASK_LOOKS):
            return
        keys = []
        with suppress(Exception):
            keys = self._pool._client.run_on_scheduler(running, [c.place for c in self.calls])
        self._last_look = time.monotonic()
        for call in self.calls:
            if call.place in keys:
                call.start_clock()
            else:
                call.started = None  # It may be back in the queue, after its worker was retired.


def _by_value(function: Callable[[Any], Any]) -> bytes:
    try:
        return require("cloudpickle", extra="parallel").dumps(function)
    except Exception as error:
        raise TypeError(
            f"log_density cannot be sent to the executor's processes ({error}). Define it at the "
            "top level of a module, and open files and connections inside it."
        ) from error


def _outage(cause: BaseException | str) -> Outcome:
    text = cause if isinstance(cause, str) else f"{type(cause).__name__}: {cause}"
    error = Outage(f"The executor makes no more calls ({text}). Resume with one that does.")
    error.__cause__ = None if isinstance(cause, str) else cause
    return Outcome(failure=text, error=error, fault=Fault.OUTAGE)
