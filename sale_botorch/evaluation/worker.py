"""What runs where the user's function runs.

These functions use only the standard library and nothing else in this module, so that `by_value`
can send them to a process that never imports this package, or torch.
"""

import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from types import FunctionType
from typing import Any


def by_value(function: Any) -> Callable[..., Any]:
    """A copy that cloudpickle cannot find in a module, and so sends with its code."""
    return FunctionType(function.__code__, function.__globals__, function.__name__)


def prepare(payload: bytes, parent: int) -> None:
    """Set up a local worker, and load the user's function once for all its calls."""

    def follow_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    # Ctrl-C in a terminal reaches every process, but only the parent should act on it.
    signal.signal(signal.SIGINT, lambda *_: None)
    if sys.platform != "win32":
        # A worker must not compute on for hours after its job was killed.
        threading.Thread(target=follow_parent, daemon=True).start()
    try:
        loaded = pickle.loads(payload)
    except Exception as error:
        loaded = error
    vars(sys)["_sale_function"] = loaded


def call(function: Callable[[Any], Any] | None, argument: Any) -> dict[str, Any]:
    """Make one call, of the prepared function if none is given, and report it as plain data."""
    start = time.perf_counter()
    try:
        target = vars(sys)["_sale_function"] if function is None else function
        if isinstance(target, Exception):
            raise target
        returned = target(argument)
        return {"returned": returned, "seconds": time.perf_counter() - start}
    except (Exception, SystemExit) as error:
        # An exception that cannot be pickled, or rebuilt, would break the whole executor.
        try:
            pickled = pickle.dumps(error)
        except Exception:
            pickled = b""
        return {
            "failure": f"{type(error).__name__}: {error}",
            "traceback": traceback.format_exc(),
            "pickled": pickled,
            "seconds": time.perf_counter() - start,
        }
