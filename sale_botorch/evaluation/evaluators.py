"""Where calls run: in this process, in local workers, or on the user's executor."""

import math
import os
import pickle
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from dataclasses import dataclass, field
from typing import Any

from sale_botorch._checks import check_callable, check_integer, read_number
from sale_botorch._extras import require
from sale_botorch.evaluation import worker
from sale_botorch.loop.record import Query

# Seconds between looks at the clocks, at the size of a cluster and, on Windows, at Ctrl-C.
POLL_SECONDS = 0.25
# How long to wait when calls that timed out hold every worker: in timeouts, and at least seconds.
STUCK_TIMEOUTS, STUCK_SECONDS = 10, 60
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass(frozen=True)
class Outcome:
    """What a call returned, or else the cause of its failure and the error to show for it."""

    returned: Any = None
    seconds: float = 0.0
    failure: str | None = None
    error: BaseException | None = None


@dataclass(eq=False)
class Call:
    """A call in flight. `started` is when it began to run, as far as can be told."""

    query: Query
    future: Future[Any] = field(default_factory=Future)
    started: float | None = None
    outcome: Outcome | None = None
    pool: Any = None


class Evaluator(ABC):
    """Runs calls. They stay in `calls` until their outcome has been recorded."""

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
                call.outcome = _read_future(call.future, seconds)
                self._release(call, hung=False)
            elif self.timeout is not None and seconds > self.timeout:
                error = TimeoutError(f"the call exceeded timeout={self.timeout:g} seconds")
                call.outcome = Outcome(None, seconds, f"timeout after {self.timeout:g} s", error)
                self._release(call, hung=True)
        return [call for call in self.calls if call.outcome is not None]

    def close(self) -> None:
        """End the calls in flight, as far as that is possible."""
        for call in self.calls:
            call.future.cancel()

    def _release(self, call: Call, hung: bool) -> None:  # noqa: B027 (an optional hook)
        """Free the worker of a call that has ended or timed out."""


class InProcess(Evaluator):
    """One call at a time, where a debugger and the function's own state can reach it."""

    def submit(self, query: Query, argument: Any) -> None:
        call, start = Call(query), time.perf_counter()
        self.calls.append(call)
        try:
            call.outcome = Outcome(self.function(argument), time.perf_counter() - start)
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            call.outcome = Outcome(None, time.perf_counter() - start, cause, error)
        finally:
            if call.outcome is None:
                self.calls.remove(call)


class LocalWorkers(Evaluator):
    """A loky pool for each worker, since one dead process breaks every call of its pool."""

    def __init__(self, function: Callable[[Any], Any], workers: int, timeout: float | None) -> None:
        super().__init__(function, workers, timeout)
        self._loky = require("loky", extra="parallel")
        try:
            self._payload = require("cloudpickle", extra="parallel").dumps(function)
        except Exception as error:
            raise TypeError(
                f"log_density cannot be sent to a worker process ({error}), which `workers` and "
                "`timeout` need. Open files and connections inside the function, or pass "
                "executor=ThreadPoolExecutor(...)."
            ) from error
        self._idle: list[Any] = []

    def submit(self, query: Query, argument: Any) -> None:
        call = Call(query)
        while True:
            fresh = not self._idle
            call.pool = self._new_pool() if fresh else self._idle.pop()
            try:
                # The clock starts once the worker answers, so start-up is not held against a call.
                call.pool.submit(os.getpid).add_done_callback(
                    lambda _: setattr(call, "started", time.monotonic())
                )
                call.future = call.pool.submit(worker.by_value(worker.call), None, argument)
                break
            except BaseException as error:
                call.pool.shutdown(kill_workers=True)
                if fresh or not isinstance(error, BrokenExecutor):
                    raise
        self.calls.append(call)

    def close(self) -> None:
        for call in self.calls:
            if call.outcome is None:
                call.pool.shutdown(kill_workers=True)
        while self._idle:
            self._idle.pop().shutdown()

    def _release(self, call: Call, hung: bool) -> None:
        if hung or isinstance(call.future.exception(), BrokenExecutor):
            call.pool.shutdown(kill_workers=True)
        else:
            self._idle.append(call.pool)

    def _new_pool(self) -> Any:
        # Without a share of the cores each, the workers' linear algebra would fight over all.
        share = str(max(1, self._loky.cpu_count() // self.workers))
        return self._loky.ProcessPoolExecutor(
            max_workers=1,
            initializer=worker.by_value(worker.prepare),
            initargs=(self._payload, os.getpid()),
            env={name: os.environ.get(name, share) for name in THREAD_VARIABLES},
        )


class OnExecutor(Evaluator):
    """The user's executor. It is never shut down, and a call that times out is only abandoned."""

    def __init__(
        self, function: Callable[[Any], Any], workers: int | None, timeout: float | None, pool: Any
    ) -> None:
        super().__init__(function, workers or 1, timeout)
        dask = sys.modules.get("distributed")
        if dask is not None and isinstance(pool, dask.Client):
            pool = pool.get_executor()
        if not isinstance(pool, Executor):
            raise TypeError(
                f"executor={pool!r} is neither a concurrent.futures.Executor nor a Dask Client."
            )
        self._pool: Any = pool
        self._on_dask = dask is not None and isinstance(pool, dask.cfexecutor.ClientExecutor)
        self._follows_size = workers is None
        self._abandoned: list[Future[Any]] = []
        self._last_progress = time.monotonic()

    def submit(self, query: Query, argument: Any) -> None:
        if self._on_dask:
            # Dask would otherwise answer a repeated argument from its cache.
            task = worker.by_value(worker.call)
            future = self._pool.submit(task, self.function, argument, pure=False)
        else:
            future = self._pool.submit(worker.call, self.function, argument)
        self.calls.append(Call(query, future))

    def has_room(self) -> bool:
        if self._follows_size and (size := self._size()) < math.inf:
            self.workers = max(1, int(size) - len(self._abandoned))
        return super().has_room()

    def finished(self, block: bool) -> list[Call]:
        if self.timeout is not None:
            self._start_clocks(self.timeout)
        return super().finished(block)

    def close(self) -> None:
        super().close()
        for future in self._abandoned:
            future.cancel()

    def _size(self) -> float:
        """How many calls the executor can run at present. `Executor` has no public way to ask."""
        if self._on_dask:
            return sum(self._pool._client.nthreads().values())
        return getattr(self._pool, "_max_workers", None) or math.inf

    def _start_clocks(self, timeout: float) -> None:
        """Time only the calls that a worker is free for, and not those that wait in a queue."""
        self._abandoned = [future for future in self._abandoned if not future.done()]
        now, size = time.monotonic(), self._size()
        for rank, call in enumerate(self.calls, start=len(self._abandoned)):
            if call.started is None and rank < size:
                call.started = now
        if not 0 < size <= len(self._abandoned):
            self._last_progress = now
        elif now - self._last_progress > max(STUCK_TIMEOUTS * timeout, STUCK_SECONDS):
            self.close()
            self.calls = [call for call in self.calls if not call.future.cancelled()]
            raise RuntimeError(
                "Every worker of the executor is held by a call that timed out, and an executor "
                "cannot end a running call. Use workers= alone, or a time limit in log_density."
            )

    def _release(self, call: Call, hung: bool) -> None:
        if hung:
            self._abandoned.append(call.future)


def make_evaluator(function: Any, workers: Any, executor: Any, timeout: Any) -> Evaluator:
    """Check the arguments and choose where calls run. No process starts yet."""
    check_callable("log_density", function)
    if workers is not None:
        workers = check_integer("workers", workers, minimum=1)
    if timeout is not None and not (timeout := read_number("timeout", timeout, "seconds or None")):
        raise ValueError("timeout=0 would end every call. Pass None for no limit.")
    if executor is not None:
        return OnExecutor(function, workers, timeout, executor)
    if workers in (None, 1) and timeout is None:
        return InProcess(function, 1, None)
    return LocalWorkers(function, workers or 1, timeout)


def _read_future(future: Future[Any], seconds: float) -> Outcome:
    try:
        report = future.result()
    except Exception as error:
        died = isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"
        cause = f"{type(error).__name__}: {error}"
        return Outcome(
            None, seconds, f"worker died ({type(error).__name__})" if died else cause, error
        )
    if "failure" not in report:
        return Outcome(report["returned"], report["seconds"])
    try:
        raised = pickle.loads(report["pickled"])
    except Exception:
        raised = None
    if not isinstance(raised, Exception):
        raised = RuntimeError(report["failure"])
    raised.add_note(f"In the worker:\n{report['traceback']}")
    return Outcome(None, report["seconds"], report["failure"], raised)
