"""Where calls run: in this process, in local workers, or on the user's executor."""

import sys
import time
from concurrent.futures import Executor
from typing import Any

from sale_botorch._checks import check_callable, check_integer, read_number
from sale_botorch.evaluation import worker
from sale_botorch.evaluation.calls import Call, Evaluator, Outcome, failed
from sale_botorch.evaluation.dask_cluster import OnDask
from sale_botorch.evaluation.executors import OnExecutor
from sale_botorch.evaluation.local import LocalWorkers
from sale_botorch.loop.record import Query


class InProcess(Evaluator):
    """One call at a time, where a debugger and the function's own state can reach it."""

    fragile = True

    def submit(self, query: Query, argument: Any) -> None:
        call, start = Call(query), time.perf_counter()
        self.calls.append(call)
        try:
            returned = worker.apply(self.function, argument)
            call.outcome = Outcome(returned, time.perf_counter() - start)
        except (Exception, SystemExit) as error:
            if isinstance(error, SystemExit) and worker.from_signal_handler(error):
                raise
            call.outcome = failed(error, worker.causes(error), time.perf_counter() - start)
        finally:
            if call.outcome is None:
                self.calls.remove(call)


def make_evaluator(function: Any, workers: Any, executor: Any, timeout: Any) -> Evaluator:
    """Check the arguments and choose where calls run. No process starts yet."""
    check_callable("log_density", function)
    if workers is not None:
        workers = check_integer("workers", workers, minimum=1)
    if timeout is not None and not (timeout := read_number("timeout", timeout, "seconds or None")):
        raise ValueError("timeout=0 would end every call. Pass None for no limit.")
    if executor is None:
        if workers in (None, 1) and timeout is None:
            return InProcess(function, 1, None)
        return LocalWorkers(function, workers or 1, timeout)
    if (dask := sys.modules.get("distributed")) is not None:
        executor = executor.get_executor() if isinstance(executor, dask.Client) else executor
        if isinstance(executor, dask.cfexecutor.ClientExecutor):
            return OnDask(function, workers, timeout, executor)
    if not isinstance(executor, Executor):
        raise TypeError(
            f"executor={executor!r} is neither a concurrent.futures.Executor nor a Dask Client."
        )
    return OnExecutor(function, workers, timeout, executor)
