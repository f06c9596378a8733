import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

from benchmarks import files
from benchmarks.problems import Problem, ridges
from benchmarks.problems.exact import gaussian_envelope
from benchmarks.problems.simulators import SimulatorProblem, packaged, petab, planet, sheet
from benchmarks.problems.simulators.base import Fit, composed
from benchmarks.published import Case, agreement, get_case, rivals, search
from benchmarks.published import __main__ as command
from benchmarks.report import published as report
from benchmarks.report.pages import current_pages

compiles = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")


def needs_file(package, name):
    try:
        files.package_file(package, name)
    except FileNotFoundError as error:
        pytest.skip(str(error))


@pytest.fixture
def linear():
    """Outputs equal to the two parameters, and data at zero with unit errors."""

    def batched(F, X):
        return -0.5 * (F**2).sum(axis=1)

    bump, box = gaussian_envelope(np.zeros(2), np.eye(2)), {"a": (-50, 50), "b": (-50, 50)}
    scalar = Problem("linear", box, composed(np.copy, batched, 2), bump.reference)
    fit = Fit(np.zeros(2), lambda F: np.empty((len(F), 0)))
    return SimulatorProblem("linear", scalar, np.copy, batched, lambda F, _: F, fit=fit)


def test_every_score_shows_a_missing_fifth_of_the_mass(linear):
    edge = stats.norm.ppf(0.8)
    draws = np.random.default_rng(1).standard_normal((20_000, 2))
    draws = draws[draws[:, 0] < edge]
    cut = SimpleNamespace(
        X=torch.tensor([[3.0, 0], [0, 2.1], [1, 1], [0, 0.5]]),
        sample=lambda n: torch.tensor(draws[:n]),
        log_prob=lambda X: np.where(X[:, 0] < edge, -0.5 * (X**2).sum(axis=1), -np.inf),
    )
    scores = Case(linear).score(cut)
    assert [scores[key] for key in ("tv", "ks", "marginal_tv")] == pytest.approx(
        [0.2] * 3, abs=0.02
    )
    assert scores["mean_errors"] == pytest.approx([stats.norm.pdf(edge) / 0.8, 0], abs=0.03)
    assert (scores["arrived"], scores["shortfall"]) == (3, 0.125)


def test_the_ridge_sampler_recovers_a_banana(monkeypatch):
    monkeypatch.setattr(ridges, "PARTICLES", 400)
    monkeypatch.setattr(ridges, "ADAPTATIONS", 2)
    monkeypatch.setattr(ridges, "KEPT_PER_CHAIN", 300)

    def model(X):
        return stats.norm.logpdf(X[:, 0]) + stats.norm.logpdf(X[:, 1], X[:, 0] ** 2, 0.1)

    truth = Problem("banana", {"a": (-5, 5), "b": (-1, 26)}, model, ridges.ridge_reference).truth
    a, b = truth.draws.T
    # Three standard errors, at the least effective sample size that a reference may have.
    assert stats.kstest(a, "norm").statistic < 0.025
    assert np.std(b - a**2) == pytest.approx(0.1, rel=0.035)
    assert truth.log_evidence == pytest.approx(0, abs=0.02)


def test_the_sheet_sampler_weighs_a_sheet_by_its_thickness():
    def residuals(X):
        return (X[:, [1]] - np.sin(X[:, [0]])) / (0.01 * X[:, [0]])

    problem = Problem(
        "sheet", {"a": (1, 3), "b": (-2, 2)}, lambda X: -(residuals(X)[:, 0] ** 2) / 2, None
    )
    options = {"residuals": residuals, "fitted": [1], "guess": lambda X: 0}
    truth = sheet.sheet_reference(problem, np.random.default_rng(0), **options)
    assert stats.kstest(truth.draws[:, 0], lambda a: (a**2 - 1) / 8).statistic < 0.02
    assert truth.log_evidence == pytest.approx(np.log(0.04 * np.sqrt(2 * np.pi)), abs=0.01)


def test_the_planets_linear_part_is_integrated_exactly():
    needs_file("radvel", "epic203771098.csv")
    problem = planet.k2_24().scalar
    X = np.tile([1.3, 0, 2, 0, 5.0], (200 * 200, 1))
    X[:, [1, 3]] = np.reshape(np.meshgrid(*[np.arange(-20, 20, 0.2)] * 2), (2, -1)).T
    (data,) = problem.make_reference.args
    means, _, log_mass = planet._linear_part(data, X[:1])
    values = problem.model(X)
    assert log_mass[0] == pytest.approx(logsumexp(values) + np.log(0.2**2))
    assert means[0] == pytest.approx(np.average(X[:, [1, 3]], 0, np.exp(values - values.max())))


@compiles
@pytest.mark.parametrize("name", ["hymod", "hymod_ar1"])
def test_hymod_is_spotpys_and_its_built_in_likelihood_is_the_references(name):
    needs_file("spotpy", "hymod_input.csv")
    case = get_case(name)
    X = np.random.default_rng(0).uniform(*case.problem.scalar.bounds, (2, case.problem.scalar.dim))
    F = case.problem.outputs(X[:, :5])
    np.testing.assert_allclose(F[0], agreement.spotpy_outputs(X[0]), atol=1e-9)
    likelihood = case.form.likelihood().bind(tuple(case.arguments["bounds"]), F[0])
    found = likelihood(torch.tensor(F), torch.tensor(case.form.from_problem(X)))
    np.testing.assert_allclose(found, case.problem.scalar.log_density_batch(X))


def test_the_batterys_tables_agree_with_pybamm_past_the_cut_off():
    needs_file("pybamm", "Chen2020.py")
    x = np.array([-15.13, -14.72, -0.7, 0.9, -1.5])
    expected = packaged.battery_pybamm().simulate(x)
    assert expected[-2] == pytest.approx(2.5)
    np.testing.assert_allclose(packaged.battery().simulate(x), expected, atol=1e-4)


@compiles
@pytest.mark.parametrize(("name", "error"), [("rahman", 1e-5), ("boehm", 1e-4), ("bruno", 1e-5)])
def test_a_petab_model_gives_its_published_outputs(name, error, data_dir):
    pytest.importorskip("libsbml")
    problem = petab.petab(name, data_dir)
    found = problem.simulate(problem.fit.point[: problem.simulated_dim])
    np.testing.assert_allclose(found, agreement.published_outputs(name, data_dir), atol=error)


@compiles
def test_the_rivals_sum_of_squares_is_the_likelihood_at_the_best_noise_scales(data_dir):
    pytest.importorskip("libsbml")
    problem = petab.petab("boehm", data_dir)
    F = problem.outputs(problem.fit.point[:6] + np.array([[0], [-0.2], [-1]]))
    squares = np.array([np.sum(rivals.profiled_residuals(problem, f) ** 2) for f in F])
    expected = F.shape[1] / 2 * np.log(squares / squares[0])
    np.testing.assert_allclose(problem.shortfall(F), expected, atol=1e-3)


def test_a_rival_stops_at_the_call_that_arrives_or_at_its_budget(linear):
    found = search.search(linear, "least_squares", seed=0, budget=100)
    assert found["arrived"] and found["shortfall"] < 2
    short = search.search(linear, "least_squares", seed=0, budget=found["calls"] - 1)
    assert (short["arrived"], short["calls"]) == (False, found["calls"] - 1)


def test_the_search_table_ranks_a_run_that_does_not_arrive_last(tmp_path):
    runs = {"least_squares": [10, None, None], "dfols": [100, 400, None], "sale": [50, 100, 300]}
    with (tmp_path / "search.jsonl").open("w") as file:
        for method, counts in runs.items():
            for seed, calls in enumerate(counts):
                key = {"problem": "boehm", "method": method, "seed": seed, "budget": 2000}
                figures = {"calls": calls or 2000, "arrived": bool(calls), "shortfall": 30}
                print(json.dumps(key | figures), file=file)
    row = "| `boehm` | 30 nats short (1 of 3) | 400 (2 of 3) | 100 (3 of 3) | 0.25 |"
    assert row in search.search_calls(tmp_path / "search.jsonl")


def test_the_command_resumes_and_the_table_counts_wrong_verdicts(tmp_path, monkeypatch, capsys):
    started, out = [], tmp_path / "runs.jsonl"

    def run(case, seed, settings):
        started.append(seed)
        ks = 0.1 / (3 - seed)
        return {"calls": 10 * seed, "converged": True, "tv": 0.1, "ks": 2 * ks, "marginal_tv": ks}

    monkeypatch.setattr(command, "get_case", lambda name, data: None)
    monkeypatch.setattr(command, "run", run)
    monkeypatch.setattr(report, "run_store", lambda: command.run_store(out))
    options = ["--problems", "battery", "--budget", "50", "--out", str(out), "--seeds"]
    assert command.main([*options, "1-2"]) == 0
    assert command.main([*options, "2", "3"]) == command.main([*options, "1-3"]) == 1
    assert started == [1, 2, 3, 3]
    assert "battery budget=50 seed=2 calls=20 converged=True" in capsys.readouterr().out
    assert "| `battery` | 15 | 0.100 | 2 of 3 | 1 |" in report.published_summary()


@pytest.mark.parametrize("options", ["--seeds 5-1", "--budget 0", "--problems nothing"])
def test_bad_options_stop_the_command_before_any_run(options, capsys):
    with pytest.raises(SystemExit):
        command.main(["--problems", "battery", *options.split()])
    assert options.split()[1] in capsys.readouterr().err.splitlines()[-1]


def test_the_pages_show_the_tables_as_the_records_have_them():
    pages = current_pages().items()
    stale = [page.name for page, text in pages if page.read_text(encoding="utf-8") != text]
    assert stale == [], "run python -m benchmarks.report"
