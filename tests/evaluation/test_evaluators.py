import math
import os
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest

from sale_botorch import SALE

posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
# The first of these is where a test's function misbehaves.
X0 = [[3.0, 3.0], [0.0, 0.0]]


def causes(result):
    rows = zip(result.X.tolist(), result.history, strict=True)
    return [(x, row["failure"]) for x, row in rows if row["failure"]]


def assert_values_match_points(result, function):
    returned = ~result.Y[:, 0].isnan()
    assert np.allclose(result.Y[returned, 0], [function(x) for x in result.X[returned].numpy()])


@posix_only
def test_a_dead_worker_loses_only_its_own_call(infer, gaussian, tmp_path):
    started, died = tmp_path / "started", tmp_path / "died"

    def function(x):
        assert "torch" not in sys.modules
        if x[0] == 3:
            while not started.exists():
                time.sleep(0.01)
            died.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        started.touch()
        while not died.exists():
            time.sleep(0.01)
        time.sleep(0.05)
        return gaussian(x)

    result = infer(function, workers=2, x0=X0)
    assert causes(result) == [(X0[0], "worker died (TerminatedWorkerError)")]
    assert len(result.X) == 12
    assert_values_match_points(result, gaussian)


@posix_only
def test_timeout_kills_a_hung_call_with_one_worker(infer, gaussian, tmp_path):
    def function(x):
        if x[0] == 3:
            (tmp_path / "pid").write_text(str(os.getpid()))
            time.sleep(600)
        return gaussian(x)

    result = infer(function, timeout=1.5, x0=X0, budget=11)
    assert causes(result) == [(X0[0], "timeout after 1.5 s")]
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


def test_a_typo_in_a_worker_shows_its_traceback(infer):
    def misspelt(x):
        return lgo(x)  # noqa: F821

    with pytest.raises(NameError, match="lgo") as caught:
        infer(misspelt, workers=2)
    assert "in misspelt" in caught.value.__notes__[0]


def test_a_function_that_cannot_be_sent_is_refused(infer):
    lock = threading.Lock()
    with pytest.raises(TypeError, match="log_density cannot be sent"):
        infer(lambda x: lock, workers=2)


def test_a_slow_call_does_not_hold_up_the_others(infer, gaussian):
    others_done = threading.Event()

    def function(x):
        assert x[0] != 3 or others_done.wait(60)
        return gaussian(x)

    def callback(step):
        if step.calls == 11:
            others_done.set()

    with ThreadPoolExecutor(2) as pool:
        result = infer(function, executor=pool, x0=X0, callback=callback)
        assert pool.submit(abs, -1).result() == 1
    assert result.X[-1].tolist() == X0[0]
    assert not causes(result)


def test_quick_failures_do_not_count_as_a_typo_while_an_earlier_call_runs(infer, gaussian):
    enough = threading.Event()

    def function(x):
        if x[0] == 3:
            enough.wait(60)
        if not enough.is_set():
            raise KeyError("outside the table")
        return gaussian(x)

    with ThreadPoolExecutor(2) as pool:
        result = infer(
            function, executor=pool, x0=X0, callback=lambda step: step.calls == 4 and enough.set()
        )
    assert len(causes(result)) == 4


def test_time_in_an_executors_queue_is_not_held_against_a_call(infer, gaussian):
    def function(x):
        time.sleep(2.5 if x[0] == 3 else 0)
        return gaussian(x)

    with ThreadPoolExecutor(1) as pool:
        result = infer(function, executor=pool, workers=3, timeout=1, x0=X0, budget=11)
    assert causes(result) == [(X0[0], "timeout after 1 s")]


def test_an_error_waits_for_the_calls_in_flight(infer):
    def function(x):
        time.sleep(0 if x[0] == 3 else 0.5)
        return math.inf if x[0] == 3 else -1.0

    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match="inf") as caught:
        barrier = threading.Barrier(2)
        infer(lambda x: (barrier.wait(60), function(x))[1], executor=pool, x0=X0)
    assert caught.value.run.X.tolist() == [X0[1]]


@posix_only
def test_the_standard_process_pool_works(infer):
    with ProcessPoolExecutor(2, mp_context=get_context("fork")) as pool:
        result = infer(np.sum, executor=pool, budget=11)
    assert_values_match_points(result, np.sum)
    assert not causes(result)


def test_calls_in_flight_are_made_first_on_resuming(infer, gaussian, box, tmp_path):
    with SALE(box, seed=0, checkpoint=tmp_path) as run:
        X = run.ask(3)
        run.tell(X[1], gaussian(X[1]))
    assert infer(gaussian, checkpoint=tmp_path, budget=11).X[:3].tolist() == X[[1, 0, 2]].tolist()


@posix_only
def test_dask_runs_every_call_and_survives_a_killed_worker(infer, gaussian, tmp_path):
    distributed = pytest.importorskip("distributed")

    def function(x):
        if x[0] == 3 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        with open(tmp_path / "calls", "a") as calls:
            calls.write(f"{os.getpid()} {x[0]}\n")
        return gaussian(x)

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, local_directory=tmp_path, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = infer(function, executor=client, x0=X0, timeout=60)
        (tmp_path / "calls").write_text("")
        infer(function, executor=client.get_executor(), x0=X0, budget=10)
    assert (len(result.X), causes(result)) == (12, [])
    assert_values_match_points(result, gaussian)
    calls = [line.split() for line in (tmp_path / "calls").read_text().splitlines()]
    assert len(calls) == 10
    assert str(os.getpid()) not in {pid for pid, _ in calls}
