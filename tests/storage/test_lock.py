"""Two writers of one folder, where each node has locks of its own. And a full disk."""

import errno
import os
import time

import pytest

from sale_botorch import SALE
from sale_botorch.storage import lock

fcntl = pytest.importorskip("fcntl")


@pytest.fixture
def local_locks(monkeypatch):
    """Every lock is granted, as it is to jobs on two nodes."""
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(lock, "HEARTBEAT_SECONDS", 0.05)


def values(folder):
    return SALE.load(folder).Y[:, 0].tolist()


def test_a_heartbeat_keeps_a_second_writer_out(local_locks, box, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "MISSED_HEARTBEATS", 1000)
    with SALE(box, checkpoint=tmp_path) as first:
        first.tell([0, 0], -1.0)
        assert lock.is_held(tmp_path / "lock")
        with pytest.raises(RuntimeError, match=f"another run .process {os.getpid()} on"):
            SALE(box, checkpoint=tmp_path)
        first.tell([1, 1], -2.0)
    assert values(tmp_path) == [-1, -2]
    assert not lock.is_held(tmp_path / "lock") and not (tmp_path / "lock").read_bytes()


@pytest.mark.parametrize("left", [b"other-node 1", b"\xff\0", b"x 99999999999999999999"])
def test_what_a_killed_job_left_in_the_lock_keeps_nobody_out(local_locks, box, tmp_path, left):
    SALE(box, checkpoint=tmp_path).close()
    (tmp_path / "lock").write_bytes(left)
    os.utime(tmp_path / "lock", (time.time() + 3600,) * 2)
    with SALE(box, checkpoint=tmp_path) as run:
        run.tell([0, 0], -1.0)
    assert values(tmp_path) == [-1]


@pytest.mark.parametrize("quicker", [0, 1])
def test_a_writer_that_got_past_the_lock_overwrites_nothing(box, tmp_path, quicker):
    runs = [SALE(box, seed=0, checkpoint=tmp_path)]
    runs[0].tell([0, 0], -1.0)
    (tmp_path / "lock").unlink()
    runs.append(SALE(box, checkpoint=tmp_path))
    with runs[quicker] as winner, runs[1 - quicker] as loser:
        winner.tell([[1, 1], [2, 2]], [-2.0, -3.0])
        with pytest.raises(RuntimeError, match="another run"):
            loser.ask()
        with pytest.raises(RuntimeError, match="another run.*unmerged"):
            loser.tell([3, 3], -4.0)
        winner.tell([1, 2], -5.0)
    (unmerged,) = tmp_path.glob("unmerged-*")
    with open(tmp_path / "evaluations.jsonl", "ab") as log:
        log.write(unmerged.read_bytes())
    assert values(tmp_path) == [-1, -2, -3, -5, -4]


def test_calls_that_come_while_a_job_checks_its_function_are_not_cut_off(infer, gaussian, tmp_path):
    log = tmp_path / "evaluations.jsonl"
    infer(gaussian, budget=10, checkpoint=tmp_path)

    def edited(x):
        log.write_bytes(log.read_bytes() + log.read_bytes().splitlines(keepends=True)[0])
        return gaussian(x)

    with pytest.raises(RuntimeError, match="another run"):
        infer(edited, checkpoint=tmp_path)
    assert len(values(tmp_path)) == 11


@pytest.mark.parametrize("file", ["evaluations.jsonl", "state.npz"])
def test_a_full_disk_is_named_and_the_run_goes_on_once_there_is_room(
    box, tmp_path, monkeypatch, file
):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with SALE(box, checkpoint=tmp_path) as run:
        with monkeypatch.context() as patch, pytest.raises(OSError, match="No space") as caught:
            patch.setattr(os, "fsync", full)
            run.ask() if file == "state.npz" else run.tell([0, 0], -1.0)
        assert str(tmp_path / file) in str(caught.value) and not list(tmp_path.glob("*.partial"))
        run.tell([1, 1], -2.0)
        assert values(tmp_path) == run.Y[:, 0].tolist()
