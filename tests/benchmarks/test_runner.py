import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from benchmarks import run
from benchmarks.methods import meter
from benchmarks.metrics import SCORE_DRAWS, score


@pytest.fixture
def started(monkeypatch):
    """Runs a method that returns the truth, and fails on seed 13, in threads. Lists its runs."""
    runs = []

    def oracle(problem, seed, calls):
        runs.append((seed, calls))
        if seed == 13:
            raise ArithmeticError("singular")
        draws, _ = problem.reference(SCORE_DRAWS, seed)
        scores = score(problem, draws, problem.log_density_batch, seed)
        extras = {"cpu_seconds": np.float32(1), "tv_estimate": np.nan}
        return [{"calls": n} | extras | scores for n in calls]

    monkeypatch.setattr(run, "get_method", lambda name: oracle)
    monkeypatch.setattr(run, "ProcessPoolExecutor", lambda n, mp_context: ThreadPoolExecutor(n))
    monkeypatch.setattr(os, "environ", dict(os.environ))
    return runs


def command(out, options):
    return run.main(["--problems", "gaussian2", "--out", str(out / "runs.jsonl"), *options.split()])


def test_a_second_command_does_only_what_is_missing(started, tmp_path):
    job = run.Job("sale", "gaussian2", 1, out=tmp_path / "runs.jsonl")
    assert command(tmp_path, "--methods sale --seeds 1 --calls 50 20") == 0
    assert command(tmp_path, "--methods sale --seeds 1 2 2 --calls 20") == 0
    assert command(tmp_path, "--methods sale --seeds 1 --calls 30") == 0
    assert started == [(1, [20, 50]), (2, [20]), (1, [20, 30, 50])]
    snapshots = job.recorded()["snapshots"]
    assert [(s["calls"], s["tv"], s["tv_estimate"]) for s in snapshots] == [
        (n, 0, None) for n in (20, 30, 50)
    ]
    job.out.write_text('{"problem": "gau')
    assert not job.done()


def test_a_method_that_stops_itself_is_not_rerun_for_other_budgets(started, tmp_path):
    command(tmp_path, "--methods pyvbmc --seeds 1")
    command(tmp_path, "--methods pyvbmc --seeds 1 --calls 20")
    assert len(started) == 1


def test_a_failure_is_recorded_and_repeated_only_on_request(started, tmp_path):
    options = "--methods sale --seeds 13 14 --calls 20"
    assert command(tmp_path, options) == 1
    record = run.Job("sale", "gaussian2", 13, out=tmp_path / "runs.jsonl").recorded()
    assert (record["failure"], record["snapshots"]) == ("ArithmeticError: singular", [])
    command(tmp_path, options)
    command(tmp_path, options + " --retry")
    assert [seed for seed, _ in started] == [13, 14, 13]


def test_missing_data_stops_the_command_before_any_run(started, tmp_path, capsys):
    with pytest.raises(SystemExit):
        command(
            tmp_path, "--methods sale --seeds 1 --problems gaussian2 garch --calls 9 --data absent"
        )
    assert "posteriordb/garch.json" in capsys.readouterr().err
    assert started == []


def test_the_meter_leaves_out_the_likelihood_and_pauses(monkeypatch):
    spent = [100]
    monkeypatch.setattr(meter.time, "process_time", lambda: sum(spent))
    metered = meter.Meter(spent.append)
    spent.append(2)
    metered(30)
    with metered.paused():
        spent.append(400)
    spent.append(1)
    assert (metered.calls, metered.cpu_seconds) == (1, 3)
