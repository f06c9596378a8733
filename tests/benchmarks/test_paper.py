from dataclasses import replace

import numpy as np
import pytest
import torch

import sale_botorch as sale
from benchmarks.paper.__main__ import main
from benchmarks.paper.claims import CLAIMS, claims_table
from benchmarks.paper.experiments import EXPERIMENTS
from benchmarks.paper.presets import PRESETS
from benchmarks.paper.screening import ScreenedDelta
from benchmarks.paper.tasks import KEY, Task, all_records, run_tasks, unfinished
from benchmarks.paper.traces import curves, find_peak, query_figures
from benchmarks.store import Store
from sale_botorch.acquisition import WeightedVarianceReduction
from sale_botorch.generation.situation import Situation
from sale_botorch.models.domain import Domain
from sale_botorch.models.scalar.freezing import freeze
from tests.surrogates import make, points


def test_every_preset_starts_from_the_same_design_and_survives_a_checkpoint(tmp_path):
    designs = []
    for name, preset in PRESETS.items():
        run = sale.SALE([(-5, 5)] * 4, seed=3, config=preset.config)
        run.save(tmp_path / name)
        # A part from outside the package is not stored.
        given = preset.config if preset.config.policy.calibration == ScreenedDelta() else None
        assert sale.SALE.load(tmp_path / name, config=given)._run.settings.config == preset.config
        designs.append(run.ask(20))
    assert all(torch.equal(design, designs[0]) for design in designs)


def test_every_experiment_includes_the_default_at_the_papers_budget():
    for experiment in EXPERIMENTS.values():
        assert any("default" in task.presets for task in experiment.tasks())
    found = {task.problem: (task.calls, task.seed) for task in EXPERIMENTS["analytic"].tasks()}
    assert [found[f"funnel{dim}"] for dim in (4, 6, 8)] == [(420, 5), (520, 5), (620, 3)]


def test_screening_finds_nearly_the_highest_delta(generator):
    gp, X = freeze(make("paper")), points(2000, seed=1)
    point = ScreenedDelta().choose(Situation(gp, gp.to_unit(X), gp.X, Domain(), 0, 0.1, generator))
    delta = WeightedVarianceReduction(gp, X)
    assert delta(gp.from_unit(point)[None]) > 0.95 * delta(X.unsqueeze(-2)).max()


def test_regrets_and_the_bo_share_by_hand():
    values, branches = np.array([-1.0, -4, -9, -2, -5]), ["initial", "bo", "ur", "bo", "ur"]
    records = [
        {"failure": None, "snapshots": [query_figures(values, branches) | {"tv": 0.2}]},
        {"failure": "RuntimeError"},
    ]
    expected = {"bo_regret": 3.5, "simple_regret": 1.5, "bo_share": 0.5}
    for metric, value in expected.items():
        np.testing.assert_equal(curves(records, metric, peak=0.5), [[value], [np.nan]])
    assert curves(records, "tv").tolist() == [[0.2], [1.0]]


@pytest.mark.parametrize(("name", "peak"), [("funnel4", 9 / 8), ("rosenbrock4", 0)])
def test_the_peak_is_the_closed_form(name, peak):
    assert find_peak(name) == pytest.approx(peak, abs=1e-8)


def test_an_experiment_writes_its_files_and_resumes(tmp_path, capsys):
    command = ["regret", "--problems", "quartic4", "--presets", "gp-ucb+", "--seeds", "1"]
    command += ["--calls", "22", "--out", str(tmp_path)]
    assert main(command) == 0
    (snapshot,) = Store(tmp_path / "regret.jsonl", KEY).get("gp-ucb+", "quartic4", 22, 1)[
        "snapshots"
    ]
    assert snapshot["calls"] == 22 and snapshot["bo_share"] == 1 and 0.5 < snapshot["tv"] <= 1
    assert "| quartic4 | GP-UCB+ | 22 | 1 |" in (tmp_path / "regret.md").read_text("utf-8")
    assert (tmp_path / "regret_bo_regret.png").read_bytes().startswith(b"\x89PNG")
    tasks = EXPERIMENTS["analytic"].tasks(["quartic4"], ["gp-ucb+"], [1, 2], 22)
    assert [task.seed for task in unfinished(tasks, tmp_path)] == [2]


@pytest.mark.parametrize("options", [["--calls", "20"], ["--jobs", "0"], ["--data", "missing"]])
def test_a_bad_command_runs_nothing(options, tmp_path):
    with pytest.raises(SystemExit, match="2"):
        main(["galaxies", "--out", str(tmp_path), *options])
    assert not any(tmp_path.iterdir())


def test_a_dask_cluster_returns_records_and_failures(tmp_path):
    distributed = pytest.importorskip("distributed")
    tasks = [
        Task(lambda task: {"value": np.float64(1 / task.seed)}, "a", ("sale",), "p", 30, seed)
        for seed in (0, 4)
    ]
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with distributed.LocalCluster(n_workers=1, processes=False, **options) as cluster:
        run_tasks(tasks, tmp_path / "a.jsonl", scheduler=cluster.scheduler_address)
    failed, done = (all_records(tmp_path)[task.key] for task in tasks)
    assert failed["failure"].startswith("ZeroDivisionError") and done["value"] == 0.25
    assert unfinished(tasks, tmp_path) == []
    assert unfinished(tasks, tmp_path, retry=True) == tasks[:1]
    (wider,) = unfinished([replace(tasks[1], presets=("default",))], tmp_path)
    assert wider.presets == ("sale", "default")


def test_a_repeated_run_replaces_its_record_in_another_experiments_file(tmp_path):
    failing = Task(lambda _: {"value": 1 / 0}, "a", ("sale",), "p", 30, 1)
    run_tasks([failing], tmp_path / "second.jsonl")
    run_tasks([replace(failing, measure=lambda _: {"value": 2})], tmp_path / "first.jsonl")
    assert all_records(tmp_path)[failing.key]["value"] == 2


def test_claims_use_paired_seeds_at_the_papers_budget_and_nothing_else(tmp_path):
    def record(name, calls, seed, paper_tv, tv):
        snapshot = {"paper_tv": paper_tv, "tv": tv, "bo_mean": None}
        key = dict(zip(KEY, (name, "funnel6", calls, seed), strict=True))
        Store(tmp_path / f"{name}.jsonl", KEY).add(key | {"failure": None, "snapshots": [snapshot]})

    record("sale", 520, 1, 0.1, 0.5)
    record("sale", 520, 2, 0.9, 0.9)
    record("sale-mc", 30, 1, 0.01, 0.01)
    assert claims_table(tmp_path).count("| not measured | not measured |") == len(CLAIMS)
    record("sale-mc", 520, 1, 0.2, 0.2)
    record("bo-only", 520, 2, 0.95, 0.95)
    table = claims_table(tmp_path)
    assert "SALE 0.100, SALE-Δ 0.200 (1 seed) | held; by the two-sided TV, did not hold;" in table
    assert "SALE 0.900, BO only 0.950 (1 seed) | did not hold; not measured on 3 more" in table
