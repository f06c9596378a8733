"""What a function may do in a worker, and what is left of it afterwards."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest

from sale_botorch.evaluation.evaluators import make_evaluator
from sale_botorch.evaluation.outages import Fault
from sale_botorch.loop.record import Query

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")


def outcomes(function, arguments, executor=None, timeout=None):
    """Call a function at each argument in turn, as a run with one worker would."""
    found = []
    with closing(make_evaluator(function, 2, executor, timeout)) as evaluator:
        for argument in arguments:
            evaluator.submit(Query((0.0,), "x0"), argument)
            while not evaluator.finished(block=True):
                pass
            found.append(evaluator.calls.pop().outcome)
    return found


def from_script(source):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return namespace["f"]


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def is_running(pid):
    try:
        return "zombie" not in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return False


def test_a_worker_that_loads_a_large_table_is_kept(monkeypatch):
    # loky's limit on growth is 300 MB, and it looks once a second.
    monkeypatch.setenv("LOKY_MAX_MEMORY_LEAK_SIZE", "1e6")
    table = []

    def function(seconds):
        table.append(b"x" * 20_000_000)
        time.sleep(seconds)
        return len(table)

    assert [outcome.returned for outcome in outcomes(function, [0, 1.1, 0])] == [1, 2, 3]


@linux_only
def test_an_executors_process_keeps_its_copy_of_the_function():
    loads = []
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        found = outcomes(lambda x: loads.append(x) or len(loads), [0, 0], pool)
    assert [outcome.returned for outcome in found] == [1, 2]


@pytest.mark.skipif(get_context().get_start_method() != "fork", reason="others need a module")
def test_a_function_of_a_script_may_start_pools_of_its_own():
    function = from_script("""
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
def square(x): return x * x
def f(x):
    with ProcessPoolExecutor(1) as first, multiprocessing.Pool(1) as second:
        return first.submit(square, x).result() + second.apply(square, [x])
""")
    assert outcomes(function, [3])[0].returned == 18


@linux_only
def test_a_workers_end_is_put_down_to_the_point_unless_a_scheduler_signalled_it():
    def function(how):
        if how == "handler":
            signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
        if how in ("handler", "term"):
            signal.raise_signal(signal.SIGTERM)
        return {"sys": sys.exit, "os": os._exit}[how](0)

    found = outcomes(function, ["term", "sys", "handler", "os"])
    assert [outcome.fault for outcome in found] == [Fault.SIGNAL, Fault.POINT] * 2
    assert [outcome.died for outcome in found] == [True, False, False, True]


@linux_only
@pytest.mark.parametrize("ending", ["job killed", "worker crashed"])
def test_no_simulator_is_left_running(ending, tmp_path):
    note = tmp_path / "pid"

    def function(x):
        # Neither its parent, its session nor its environment leads back to the job.
        command = f"/bin/sleep 100 & echo $! > {note}"
        subprocess.run(command, shell=True, env={}, start_new_session=True)
        time.sleep(100 if ending == "job killed" else 0)
        os._exit(1)

    (job := get_context("fork").Process(target=outcomes, args=(function, [0]))).start()
    wait_until(lambda: note.exists() and note.read_text())
    if ending == "job killed":
        assert is_running(int(note.read_text()))
        job.kill()
    wait_until(lambda: not job.is_alive() and not is_running(int(note.read_text())))


@linux_only
@pytest.mark.parametrize(
    "make_pool", [ThreadPoolExecutor, lambda size: ProcessPoolExecutor(size, get_context("fork"))]
)
def test_other_work_in_a_shared_executor_does_not_count_but_a_slow_call_does(make_pool):
    with make_pool(1) as pool:
        pool.submit(time.sleep, 2)
        found = outcomes(time.sleep, [0, 2], pool, timeout=1)
    assert [outcome.failure for outcome in found] == [None, "timeout after 1 s"]


def test_a_dask_queue_does_not_count_and_a_closed_client_is_an_outage(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
    options |= {"protocol": "tcp://", "dashboard_address": None, "local_directory": tmp_path}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        other = client.submit(time.sleep, 2.01)
        wait_until(lambda: any(client.processing().values()))
        found = outcomes(time.sleep, [0, 2.5], client, timeout=1)
        assert other.done() and [each.failure for each in found] == [None, "timeout after 1 s"]
        evaluator = make_evaluator(time.sleep, None, client, None)
        evaluator.submit(Query((0.0,), "x0"), 1)
        client.close()
        evaluator.has_room()
        evaluator.submit(Query((1.0,), "x0"), 0)
        assert [call.outcome.fault for call in evaluator.finished(True)] == [Fault.OUTAGE] * 2


@pytest.mark.parametrize("seeded", [True, False])
def test_workers_that_draw_the_same_noise_are_reported(infer, seeded, recwarn):
    shared = np.random.default_rng(0)

    def function(x):
        rng = shared if seeded else np.random.default_rng()
        return -x @ x / 2 + 0.1 * rng.normal()

    result = infer(function, noise=0.1, workers=2, budget=10)
    assert sum("generator" in str(warning.message) for warning in recwarn) == seeded
    assert ("generator" in result.summary()) == seeded
