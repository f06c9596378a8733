"""`sale run`: from a problem file to a posterior."""

from __future__ import annotations

import math
import shutil
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sale_botorch._extras import require
from sale_botorch.cli import axes
from sale_botorch.cli.advice import UNCHANGED, for_the_command_line
from sale_botorch.cli.calls import Calls
from sale_botorch.cli.check import check_predictions, first_call_failed
from sale_botorch.cli.console import (
    CONVERGED,
    INTERRUPTED,
    NOT_CONVERGED,
    Mistake,
    say,
    shown,
    warn,
)
from sale_botorch.cli.problem import CALLS, Problem, read_problem
from sale_botorch.evaluation.program import RUNNING, ProgramError

if TYPE_CHECKING:
    from sale_botorch.results.result import Result

CONNECT_SECONDS = 30


def run(path: Path) -> int:
    problem = read_problem(path)
    # Most mistakes are found above, before the seconds that torch takes to import.
    from sale_botorch.cli import outputs, status

    problem.open().close()
    folder = problem.folder
    with _sole_job(folder, status.JOB_LOCK):
        try:
            result = _infer(problem)
        except RuntimeError as error:
            raise Mistake(_stopped(folder, error)) from None
        say(f"\n{status.summary(result, folder)}\n")
        *written, last = outputs.write_result(folder, result)
    say(f"Wrote {', '.join(written)} and {last} in {shown(folder)}")
    if result.stop_reason == "interrupted":
        return INTERRUPTED
    return CONVERGED if result.converged else NOT_CONVERGED


def _infer(problem: Problem) -> Result:
    from sale_botorch.cli import reuse
    from sale_botorch.likelihoods.simulator import Simulator
    from sale_botorch.runs.blame import has_failed
    from sale_botorch.runs.infer import infer
    from sale_botorch.storage.files import replace_file

    calls, arguments = Calls(problem), problem.arguments()
    for leftover in (problem.folder / CALLS).glob(f"{RUNNING}*"):
        shutil.rmtree(leftover, ignore_errors=True)
    with _executor(problem, calls) as executor, reuse.undone_if_refused(problem.folder):
        earlier = reuse.prepare(problem, calls)
        if all(map(has_failed, earlier)):
            _first_call(problem, calls, executor)
        elif not problem.chose_starts:
            arguments["x0"] = None
        if curves := axes.curves_of(problem):
            replace_file(problem.folder / axes.FILE, axes.encoded(curves))
        try:
            return infer(
                Simulator(calls, **problem.comparison()) if problem.data else calls,
                **arguments,
                workers=problem.workers,
                executor=executor,
                checkpoint=problem.folder,
                progress=sys.stderr.isatty() if problem.progress is None else problem.progress,
            )
        except ValueError as error:
            # What follows this sentence is advice for a Python program.
            cause, unchanged, _ = str(error).partition(UNCHANGED)
            advice = f"{unchanged} {reuse.start_anew(problem)}" if unchanged else ""
            raise Mistake(f"{problem.path}: {for_the_command_line(cause)}{advice}") from None


def _first_call(problem: Problem, calls: Calls, executor: Any) -> None:
    """Make one call alone, since only its output shows whether the columns suit the data.

    The run then gets its outcome without another call.
    """
    point = problem.starts[0]
    if problem.stochastic:
        # Only the run knows that call's seed.
        calls.trial = point
        return
    try:
        if problem.scheduler is None:
            readings = calls.call(point)[1]
        else:
            readings = executor.submit(calls.call, point, pure=False).result()[1]
            if calls.stored(point) is None:
                warn(f"sale: warning: the cluster does not seem to share {problem.folder}.")
    except ProgramError as error:
        if error.mismatch:
            raise Mistake(first_call_failed(problem, error)) from None
        calls.remember_failure(point, error)
    else:
        check_predictions(problem, readings)


@contextmanager
def _sole_job(folder: Path, name: str) -> Iterator[None]:
    from sale_botorch.storage.lock import Lock

    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = Lock(folder / name)
    except RuntimeError:
        raise Mistake(
            f"Another job is running in {shown(folder)}. `sale status` shows how far it has come."
        ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _executor(problem: Problem, calls: Calls) -> Iterator[Any]:
    """Where the calls start. Each is a process anyway, so threads do for workers."""

    def interrupt(*_: Any) -> None:
        calls.stopped = True
        raise KeyboardInterrupt

    with ExitStack() as stack:
        if problem.scheduler is not None:
            executor = stack.enter_context(_connect(problem, problem.scheduler))
        else:
            executor = stack.enter_context(ThreadPoolExecutor(problem.workers or 1))
        stack.callback(setattr, calls, "stopped", True)
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if usual and threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, interrupt))
        yield executor


def _connect(problem: Problem, scheduler: str) -> Any:
    dask = require("distributed", extra="dask")
    file = problem.path.parent / scheduler
    where = {"scheduler_file": str(file)} if file.is_file() else {"address": scheduler}
    try:
        return dask.Client(**where, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        cause = f"no Dask scheduler answers at {scheduler!r} ({error})."
        raise Mistake(f"{problem.path}: run.scheduler: {cause}") from None


def _stopped(folder: Path, error: RuntimeError) -> str:
    """Write the report of a run that `error` has stopped, and say what to do."""
    from sale_botorch.cli import outputs, status
    from sale_botorch.runs.futility import Futile

    stored = status.read_folder(folder)
    cause = for_the_command_line(str(error))
    advice = "Remove the cause, and run again. Every good call is kept."
    if isinstance(error, Futile):
        advice = ""
    elif isinstance(error, ProgramError):
        cause = f"Call after call fails: {error}."
        if all(math.isnan(evaluation.value) for evaluation in stored.evaluations):
            advice = "If the program is meant to fail at most points, give a good one as run.x0."
    with suppress(OSError):
        if stored.result is not None:
            outputs.write_result(folder, stored.result)
        else:
            outputs.write_no_result(folder, stored.names, stored.evaluations, f"{cause} {advice}")
        advice += f" See {shown(folder / outputs.REPORT)}."
    return f"The run stopped. {cause}\n{advice.strip()}"
