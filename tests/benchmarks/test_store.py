import json
import multiprocessing

import numpy as np
import pytest

from benchmarks.store import Store


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "new" / "experiment.jsonl", ("problem", "seed"))


def test_the_later_record_counts_and_is_strict_json(store):
    assert store.get("a", 1) is None
    store.add({"problem": "a", "seed": 1, "tv": 0.5})
    store.add({"problem": "b", "seed": 1, "tv": np.array([1 / 3, np.inf])})
    store.add({"problem": "a", "seed": np.int64(1), "tv": np.nan})
    assert [record["tv"] for record in store.select(seed=1)] == [None, [0.3333, None]]


def test_a_torn_line_costs_only_its_own_record(store):
    for seed in (1, 2):
        store.add({"problem": "a", "seed": seed})
    store.path.write_bytes(store.path.read_bytes()[:-5])
    store.add({"problem": "a", "seed": 3})
    assert list(store.records()) == [("a", 1), ("a", 3)]


def test_a_record_without_its_key_is_refused(store):
    with pytest.raises(ValueError, match="seed"):
        store.add({"problem": "a"})
    assert not store.path.exists()


def _write(store, problem, start):
    start.wait()
    for seed in range(100):
        store.add({"problem": problem, "seed": seed, "padding": problem * 20_000})


def test_two_processes_lose_and_mix_nothing(store):
    context = multiprocessing.get_context("fork")
    start = context.Barrier(2)
    writers = [context.Process(target=_write, args=(store, name, start)) for name in "ab"]
    for writer in writers:
        writer.start()
    for writer in writers:
        writer.join()
    lines = [json.loads(line) for line in store.path.read_text().split()]
    assert len(lines) == len(store.records()) == 200
