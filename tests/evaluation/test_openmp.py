"""A child process after its parent has used GNU OpenMP, through the runtime that torch ships."""

import ctypes
import sys
from contextlib import closing

import pytest
from threadpoolctl import ThreadpoolController

from sale_botorch.evaluation.local import child_processes
from sale_botorch.loop.record import Query

RUNTIMES = ThreadpoolController().select(prefix="libgomp").lib_controllers


@pytest.mark.skipif(sys.platform != "linux" or not RUNTIMES, reason="needs fork and libgomp")
def test_a_forked_call_runs_its_parallel_loop_on_all_its_threads():
    def team(size):
        """What `#pragma omp parallel num_threads(size)` compiles to, in each runtime."""
        members = []
        body = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(members.append)
        for runtime in RUNTIMES:
            runtime.dynlib.GOMP_parallel(body, None, size, 0)
        return len(members) / len(RUNTIMES)

    assert team(3) == 3
    with closing(child_processes(team, timeout=30)) as evaluator:
        evaluator.submit(Query((0.0,), "x0"), 3)
        while not (ended := evaluator.finished(block=True)):
            pass
    assert (ended[0].outcome.failure, ended[0].outcome.returned) == (None, 3)
    assert team(3) == 3
