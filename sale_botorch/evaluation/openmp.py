"""Forking a process that has used GNU OpenMP.

Its threads do not survive a fork, and the child's next parallel loop waits for them for ever (GCC
bug 60035). The runtimes of LLVM and Intel mend themselves.
"""

import sys
from contextlib import suppress
from typing import Any

from threadpoolctl import ThreadpoolController

# OpenMP 5's `omp_pause_soft`.
PAUSE_SOFT = 1


def end_threads() -> list[Any]:
    """End the idle threads of each loaded runtime, which starts new ones when it needs them.

    Returns:
        The runtimes that cannot (before GCC 9). A child must keep those to one thread.
    """
    stuck = []
    for runtime in ThreadpoolController().select(prefix="libgomp").lib_controllers:
        pause = getattr(runtime.dynlib, "omp_pause_resource_all", None)
        if pause is None or pause(PAUSE_SOFT) != 0:
            stuck.append(runtime)
    return stuck


def forbids_fork() -> bool:
    """Whether Numba has run on GNU OpenMP, after which it ends any forked child that uses it."""
    if sys.platform == "linux" and (numba := sys.modules.get("numba")) is not None:
        with suppress(ValueError):  # It has run nothing in parallel.
            return bool(numba.threading_layer() == "omp")
    return False
