"""Worker processes on this machine."""

import multiprocessing
import os
import signal
import subprocess
import sys
from abc import abstractmethod
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

from sale_botorch._extras import require
from sale_botorch.evaluation import guardian, openmp, worker
from sale_botorch.evaluation.calls import Call, Evaluator, Outcome
from sale_botorch.evaluation.interrupts import JOB_SIGNALS
from sale_botorch.evaluation.outages import Fault
from sale_botorch.loop.record import Query

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass
class _Worker:
    pool: Any
    marks: range
    process: Any = None


class _Workers(Evaluator):
    """A pool for each worker, since one dead process breaks every call of its pool."""

    def __init__(self, function: Callable[[Any], Any], workers: int, timeout: float | None) -> None:
        super().__init__(function, workers, timeout)
        self._idle: list[_Worker] = []
        self._first_mark = self._next_mark = guardian.first_mark()
        self._guardian: subprocess.Popen[bytes] | None = None
        self._task: Callable[..., Any] = worker.call_copy

    def submit(self, query: Query, argument: Any) -> None:
        call = Call(query)
        while True:
            fresh = not self._idle
            place = call.place = self._new_worker() if fresh else self._idle.pop()
            try:
                # The clock starts once the worker answers, so start-up is not held against a call.
                place.pool.submit(os.getpid).add_done_callback(call.start_clock)
                # Neither kind of pool has a public way to its process, or to the exit code.
                place.process = next(iter(place.pool._processes.copy().values()), place.process)
                call.future = place.pool.submit(self._task, "", None, argument)
                break
            except BaseException as error:
                self._kill(place)
                if fresh or not isinstance(error, BrokenExecutor):
                    raise
        self.calls.append(call)

    def finished(self, block: bool) -> list[Call]:
        for call in self.calls:
            # A pool does not notice a dead worker while that worker's own children hold its pipe.
            if call.outcome is None and _exit_code(call.place) is not None:
                guardian.kill_marked(call.place.marks)
        return super().finished(block)

    def close(self) -> None:
        for call in self.calls:
            if call.outcome is None:
                self._kill(call.place)
        self.calls = []
        while self._idle:
            self._idle.pop().pool.shutdown()
        if self._guardian is not None:
            self._guardian.kill()
            self._guardian.wait()
            self._guardian = None

    @abstractmethod
    def _new_pool(self, *setup: Any) -> Any:
        """A pool of one process that runs `worker.prepare` on the function and on `setup`."""

    def _new_worker(self) -> _Worker:
        if self._guardian is None and sys.platform == "linux":
            script = [guardian.__file__, str(os.getpid()), str(self._first_mark)]
            self._guardian = subprocess.Popen(
                [sys.executable, "-I", "-S", *script],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )
        mark, self._next_mark = self._next_mark, self._next_mark + 1
        method = multiprocessing.get_start_method(allow_none=True)
        method = method or multiprocessing.get_all_start_methods()[0]
        return _Worker(
            self._new_pool(os.getpid(), mark, method, JOB_SIGNALS), range(mark, mark + 1)
        )

    def _read(self, call: Call, seconds: float) -> Outcome | None:
        if not isinstance(error := call.future.exception(), BrokenExecutor):
            self._idle.append(call.place)
            return super()._read(call, seconds)
        self._kill(call.place)
        outside = -(_exit_code(call.place) or 0) in (signal.SIGINT, *JOB_SIGNALS)
        fault = Fault.SIGNAL if outside else Fault.POINT
        return Outcome(None, seconds, f"worker died ({type(error).__name__})", error, fault, True)

    def _give_up(self, call: Call) -> None:
        self._kill(call.place)

    def _kill(self, place: _Worker) -> None:
        guardian.kill_marked(place.marks)
        if not isinstance(place.pool, ProcessPoolExecutor):
            place.pool.shutdown(kill_workers=True)
            return
        if place.process is not None:
            place.process.kill()
        place.pool.shutdown()


def _exit_code(place: _Worker) -> int | None:
    return None if place.process is None else place.process.exitcode


class LocalWorkers(_Workers):
    """Fresh processes, each with a copy of the function."""

    def __init__(self, function: Callable[[Any], Any], workers: int, timeout: float | None) -> None:
        super().__init__(function, workers, timeout)
        self._loky, self._task = require("loky", extra="parallel"), worker.by_value(self._task)
        try:
            self._payload = require("cloudpickle", extra="parallel").dumps(function)
        except Exception as error:
            raise TypeError(
                f"log_density cannot be sent to a worker process ({error}), which `workers` and "
                "`timeout` need. Open files and connections inside the function, or pass "
                "executor=ThreadPoolExecutor(...)."
            ) from error

    def _new_pool(self, *setup: Any) -> Any:
        # Without a share of the cores each, the workers' linear algebra would fight over all.
        share = str(max(1, self._loky.cpu_count() // self.workers))
        return self._loky.ProcessPoolExecutor(
            max_workers=1,
            initializer=worker.by_value(worker.prepare),
            initargs=(self._payload, *setup),
            env={name: os.environ.get(name, share) for name in THREAD_VARIABLES},
        )


class ForkedWorkers(_Workers):
    """Copies of this process, for a function that was meant to run in it but can end it.

    Such a function may hold a compiled library that cannot be pickled, or rely on what the script
    has set up in other modules.
    """

    def _new_pool(self, *setup: Any) -> Any:
        context, stuck = multiprocessing.get_context("fork"), openmp.end_threads()

        def prepare() -> None:
            for runtime in stuck:
                runtime.set_num_threads(1)
            worker.prepare(self.function, *setup)

        return ProcessPoolExecutor(1, context, prepare)


def child_processes(function: Callable[[Any], Any], timeout: float | None) -> Evaluator | None:
    """A worker that may die in this process's place: a fork if possible, or else a fresh one."""
    if hasattr(os, "fork") and not openmp.forbids_fork():
        return ForkedWorkers(function, 1, timeout)
    try:
        return LocalWorkers(function, 1, timeout)
    except (ImportError, TypeError):
        return None
