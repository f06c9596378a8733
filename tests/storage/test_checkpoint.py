import dataclasses
import json
import math
import multiprocessing
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks import kill_resume
from sale_botorch import SALE, Config
from sale_botorch.storage import parts

SAVED_RUN = Path(__file__).parents[1] / "fixtures" / "saved_run"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def folder(tmp_path, box):
    """A checkpoint with three evaluations and a pending point."""
    with SALE(box, seed=0, checkpoint=tmp_path / "run") as run:
        run.tell(run.ask(4)[:3], [-1 / 3, -math.inf, math.nan])
    return tmp_path / "run"


def edit_manifest(folder, edit):
    data = json.loads((folder / "run.json").read_text())
    edit(data)
    (folder / "run.json").write_text(json.dumps(data))


def test_the_same_call_resumes_and_a_larger_budget_extends(infer, gaussian, tmp_path):
    calls = []

    def counted(x):
        calls.append(x)
        return gaussian(x)

    shared = {"x0": [1, 1], "data": ([[0, 0], [0, 0]], [-0.5, -0.5])}
    infer(counted, checkpoint=tmp_path, budget=11, **shared)
    assert SALE.load(tmp_path).result().stop_reason == "budget"
    resumed = infer(counted, checkpoint=tmp_path, budget=16, **shared | {"seed": None})
    assert len(calls) == 16
    assert torch.equal(resumed.X, infer(gaussian, budget=16, **shared).X)


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork and SIGKILL")
def test_a_killed_run_ends_with_the_same_points(tmp_path):
    report = kill_resume.run_trial(tmp_path, "gaussian2", calls=18, kills=4, seed=0)
    assert report["kills"] == 4
    assert report["same_points"]
    assert (report["lost"], report["repeated_after_recording"]) == (0, 0)


def test_the_log_is_strict_json_at_full_precision(folder):
    lines = (folder / "evaluations.jsonl").read_text().splitlines()
    rows = [json.loads(line, parse_constant=pytest.fail) for line in lines]
    assert [row["log_density"] for row in rows] == [-1 / 3, "-inf", None]
    assert [list(row["x"].values()) for row in rows] == SALE.load(folder).X.tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": {"a": (-4, 4), "b": (-3, 6)}}, r"bounds\['b'\] = \(-3.0, 5.0\)"),
        ({"bounds": {"b": (-3, 5), "a": (-4, 4)}}, "names"),
        ({"prior": {"a": stats.norm()}}, "another prior"),
        ({"plausible": {"a": (0, 1)}}, "plausible"),
        ({"seed": 1}, "seed = 0"),
        ({"noise": 1.0}, "noise"),
        ({"config": Config(initial_points=5)}, "config.initial_points"),
        ({"budget": 2}, "budget"),
    ],
)
def test_another_run_is_refused_and_changes_nothing(folder, box, arguments, message):
    with open(folder / "evaluations.jsonl", "a") as log:
        log.write('{"x": {"a"')
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        SALE(**{"bounds": box, "checkpoint": folder} | arguments)
    assert contents(folder) == before
    SALE(box, checkpoint=folder).close()


def test_a_newer_format_is_refused(folder, box):
    edit_manifest(folder, lambda data: data.update(version=4, parameters=None))
    for start in (lambda: SALE.load(folder), lambda: SALE(box, checkpoint=folder)):
        with pytest.raises(ValueError, match="version 4.*Upgrade"):
            start()


def test_a_second_writer_is_refused_but_a_reader_is_not(folder, box):
    with SALE(box, checkpoint=folder) as run:
        run.tell([0, 0], -2.0)
        before = contents(folder)
        with pytest.raises(RuntimeError, match="another run"):
            SALE(box, checkpoint=folder)
        reader = SALE.load(folder)
        with pytest.raises(RuntimeError, match="another run"):
            reader.save(folder)
        assert reader.Y[-1] == -2
        assert contents(folder) == before


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_worker_does_not_keep_the_lock(folder, box):
    with SALE(box, checkpoint=folder):
        pool = multiprocessing.get_context("fork").Pool(1)
        assert pool.apply(os.getpid) != os.getpid()
        with pytest.raises(RuntimeError, match="another run"):
            SALE(box, checkpoint=folder)
    with pool:
        SALE(box, checkpoint=folder).close()


def test_save_never_overwrites_other_evaluations(folder, box):
    with pytest.raises(ValueError, match="overwrite"):
        SALE(box, seed=0).save(folder)
    assert len(SALE.load(folder).X) == 3


@pytest.mark.parametrize(
    ("damage", "kept"),
    [
        (lambda log: log[:-20], 2),
        (lambda log: log[:-1], 3),
        (lambda log: log + b"\0" * 30, 3),
        (lambda log: b"\xef\xbb\xbf" + log.replace(b"\n", b"\r\n\r\n"), 3),
    ],
    ids=["torn", "no newline", "zeros", "saved on Windows"],
)
def test_the_end_of_the_log_is_mended(folder, box, damage, kept):
    log = folder / "evaluations.jsonl"
    log.write_bytes(damage(log.read_bytes()))
    with SALE(box, checkpoint=folder) as run:
        assert (len(run.X), len(run.pending)) == (kept, 4 - kept)
        run.tell([1, 2], -7.0)
    assert SALE.load(folder).Y[kept:].tolist() == [[-7.0]]


@pytest.mark.parametrize(("value", "line"), [(b'"-inf"', 2), (b"null", 3)])
def test_damage_to_a_whole_line_is_named(folder, box, value, line):
    log = folder / "evaluations.jsonl"
    log.write_bytes(log.read_bytes().replace(value, b"?"))
    with pytest.raises(ValueError, match=f"Line {line}"):
        SALE(box, checkpoint=folder)


class Trap:
    def __reduce__(self):
        return pytest.fail, ("The state was unpickled.",)


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(path.read_bytes()[:100]),
        lambda path: np.savez(path, run=np.array([Trap()])),
    ],
    ids=["cut", "pickle"],
)
def test_a_damaged_state_is_recovered_from_the_log(folder, damage):
    in_flight = SALE.load(folder).pending
    damage(folder / "state.npz")
    with pytest.warns(UserWarning, match="damaged"):
        run = SALE.load(folder)
    assert len(run.X) == 3
    assert torch.equal(run.ask(), in_flight)


def test_priors_are_stored_or_asked_for(tmp_path):
    class Own(stats.rv_continuous):
        def _pdf(self, x):
            return 2 * x

        def _cdf(self, x):
            return x**2

        def _ppf(self, q):
            return q**0.5

    prior = {"a": stats.gamma(2, scale=3), "b": torch.distributions.Beta(2.0, 0.7)}
    prior |= {"c": stats.Normal(mu=1, sigma=2), "d": Own(a=0, b=1)()}
    run = SALE(prior=prior, seed=0)
    run.save(tmp_path)
    with pytest.raises(ValueError, match=r"\['d'\].*prior="):
        SALE.load(tmp_path)
    with pytest.raises(ValueError, match="another prior for 'd'"):
        SALE.load(tmp_path, prior={"d": stats.uniform()})
    assert torch.equal(SALE.load(tmp_path, prior={"d": prior["d"]}).ask(3), run.ask(3))


def test_a_name_in_a_file_is_only_looked_up(tmp_path):
    SALE(prior={"a": stats.norm()}).save(tmp_path)
    edit_manifest(tmp_path, lambda data: data["config"].update(part="os.system"))
    with pytest.raises(ValueError, match="os.system.*not built in"):
        SALE.load(tmp_path)
    edit_manifest(
        tmp_path, lambda data: data["parameters"][0]["prior"]["distribution"].update(family="test")
    )
    with pytest.raises(ValueError, match="Unknown prior 'test'"):
        SALE.load(tmp_path)


@pytest.mark.parametrize("config", [Config(), Config.paper()])
def test_a_config_survives_json(config):
    assert parts.decode(json.loads(json.dumps(parts.encode(config), allow_nan=False))) == config


def test_a_stored_config_may_lack_fields_or_have_others():
    assert parts.decode({"part": "Config", "fields": {}}) == Config()
    with pytest.warns(UserWarning, match="retired"):
        assert parts.decode({"part": "Config", "fields": {"retired": 1}}) == Config()


def test_a_part_of_the_users_own_is_asked_for(tmp_path, box):
    class Never:
        def met(self, *arguments):
            return False

    config = dataclasses.replace(Config(), stopping=Never())
    SALE(box, config=config).save(tmp_path)
    with pytest.raises(ValueError, match="Never.*config="):
        SALE.load(tmp_path)
    assert SALE.load(tmp_path, config=config).names == ("a", "b")


# The surrogate's state and settings may change between versions, at the price of a refit.
@pytest.mark.filterwarnings("ignore:The stored", "error:.*damaged")
def test_a_run_saved_in_format_1_still_opens(tmp_path):
    run = SALE.load(shutil.copytree(SAVED_RUN, tmp_path / "run"))
    assert (run.names, len(run.X), len(run.pending)) == (("mean", "rate"), 30, 1)
    assert (run.X[0].tolist(), run.Y[0].item()) == ([0.5, 1.0], -1.125)
    assert (int(run.Y.isnan().sum()), int(run.Y.isneginf().sum())) == (1, 1)
    # The closed form is in make_saved_run.py.
    exact = -0.25 - 0.5 * math.log(2) + math.log(0.25)
    assert run.result().log_evidence == pytest.approx(exact, abs=0.15)
    assert run.ask().isfinite().all()
