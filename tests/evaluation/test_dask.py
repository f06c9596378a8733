"""Calls on a real Dask cluster whose workers die, lack a resource, or are not there."""

import logging
import os
import sys
import threading
import time
from contextlib import closing, contextmanager

import pytest

from sale_botorch.evaluation import dask_task
from sale_botorch.evaluation.evaluators import make_evaluator
from sale_botorch.loop.record import Query

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")


@contextmanager
def cluster_client(folder, **options):
    options |= {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    options |= {"local_directory": folder, "silence_logs": logging.CRITICAL}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        yield client


def failures(function, arguments, executor, timeout=None):
    """The cause of each call's failure or None, with all of them in flight together."""
    with closing(make_evaluator(function, len(arguments), executor, timeout)) as evaluator:
        for argument in arguments:
            evaluator.submit(Query((0.0,), "x0"), argument)
        deadline = time.monotonic() + 120
        while len(evaluator.finished(block=True)) < len(arguments):
            assert time.monotonic() < deadline
            time.sleep(0.05)
        return [call.outcome.failure for call in evaluator.calls]


@pytest.mark.skipif(sys.platform == "win32", reason="workers restart slowly")
def test_a_workers_death_fails_only_the_call_that_caused_it(tmp_path):
    def function(kills):
        time.sleep(0.2 if kills else 0.6)
        return kills and os._exit(1)

    settings = {"scheduler.allowed-failures": 2, "deploy.lost-worker-timeout": "1h"}
    with (
        dask.config.set({f"distributed.{key}": value for key, value in settings.items()}),
        cluster_client(tmp_path, n_workers=1, threads_per_worker=3) as client,
    ):
        # The last one only ever waits for a thread.
        found = failures(function, [False, True, False, False], client)
    assert found == [None, "worker died (KilledWorker)", None, None]


def test_a_local_cluster_that_has_dropped_its_last_worker_gets_it_back(tmp_path):
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "10ms"}),
        cluster_client(tmp_path, processes=False, n_workers=1) as client,
    ):
        evaluator = make_evaluator(abs, None, client, None)
        evaluator.finished(block=True)
        client.sync(client.cluster.workers[0].close)
        evaluator.submit(Query((0.0,), "x0"), -1)
        deadline = time.monotonic() + 60
        while not (ended := evaluator.finished(block=True)):
            assert time.monotonic() < deadline
        assert ended[0].outcome.returned == 1


def test_waiting_for_a_resource_is_no_timeout(tmp_path):
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 4, "resources": {"GPU": 1}}
    with cluster_client(tmp_path, **options) as client:
        executor = client.get_executor(resources={"GPU": 1})
        other = client.submit(time.sleep, 2, resources={"GPU": 1})
        while not any(client.processing().values()):
            time.sleep(0.01)
        assert failures(time.sleep, [0, 0], executor, timeout=1) == [None, None] and other.done()
        assert failures(time.sleep, [2], executor, timeout=0.5) == ["timeout after 0.5 s"]
        evaluator = make_evaluator(abs, None, executor, None)
        assert evaluator.has_room() and evaluator.workers == 1


@pytest.mark.parametrize("needs", [None, {"GPU": 1}])
def test_a_cluster_without_workers_gets_one_warning_and_the_call_waits(tmp_path, needs):
    with cluster_client(tmp_path, processes=False, n_workers=int(bool(needs))) as client:
        evaluator = make_evaluator(abs, None, client.get_executor(resources=needs), 0.01)
        evaluator.submit(Query((0.0,), "x0"), -1)
        with pytest.warns(UserWarning, match="no workers" + ".*GPU" * bool(needs)) as warned:
            assert not any(evaluator.finished(block=True) for _ in range(3))
        assert len(warned) == 1
        evaluator.close()


def test_a_call_that_runs_alone_does_not_wait_for_one_that_has_timed_out():
    dask_task.wait_for_turn(queue := {}, False, 0.1)
    alone = threading.Thread(target=dask_task.wait_for_turn, args=(queue, True, None), daemon=True)
    alone.start()
    alone.join(60)
    assert not alone.is_alive()
