from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.special import expit

from benchmarks.metrics import SCORE_DRAWS
from benchmarks.problems import Problem, analytic, tempering
from benchmarks.problems.exact import gaussian_envelope
from benchmarks.problems.simulators import (
    SELF_CONTAINED,
    SIMULATOR_NAMES,
    SimulatorProblem,
    awkward,
    get_simulator,
    groundwater,
    planck_data,
)
from benchmarks.problems.simulators.base import BuiltIn, composed
from benchmarks.problems.simulators.forms import Form
from benchmarks.records import run_store
from benchmarks.report import simulators as report
from benchmarks.simulators.by_hand import least_squares_laplace
from benchmarks.simulators.checks import data_shift


@pytest.fixture(params=[name for name in SIMULATOR_NAMES if name != "planck"])
def problem(request):
    """Every problem but `planck`, whose stand-in takes minutes of CAMB."""
    name = request.param
    if name == "bruno":
        pytest.importorskip("libsbml")
    return get_simulator(
        name, None if name in SELF_CONTAINED else request.getfixturevalue("data_dir")
    )


def _points(problem, n=4):
    low, high = np.transpose(list((problem.plausible or problem.bounds).values()))
    return low + (high - low) * np.random.default_rng(0).uniform(0.3, 0.7, (n, len(low)))


def test_simulator_and_likelihood_compose_to_the_scalar_problem(problem):
    X = _points(problem)
    assert tuple(problem.bounds)[problem.simulated_dim :] == problem.nuisance
    found = [problem.log_density(x) for x in X]
    np.testing.assert_allclose(found, problem.scalar.log_density_batch(X), rtol=1e-9)


def test_the_built_in_form_is_the_same_posterior(problem):
    form, X = Form(problem, built_in=True), _points(problem)
    points, names = form.from_problem(X), tuple(form.arguments["bounds"])
    outputs = [form.simulate(x[: problem.simulated_dim]) for x in points]
    flat = [np.hstack(list(f.values())) if isinstance(f, dict) else f for f in outputs]
    likelihood = form.likelihood().bind(names, outputs[0])
    found = likelihood(torch.tensor(np.array(flat)), torch.tensor(points)).numpy()
    for name, prior in (form.arguments["prior"] or {}).items():
        found = found + prior.logpdf(points[:, names.index(name)])
    raised = [names.index(name) for name in form.arguments["log_scale"]]
    expected = problem.scalar.log_density_batch(X) - np.log(points[:, raised]).sum(axis=1)
    assert np.ptp(found - expected) < 1e-9 * np.abs(expected).max()


def test_the_epidemic_agrees_with_scipy():
    def slope(t, y):
        new = 2.2 / 5 * (1 - 0.35 * expit((t - 50) / 3)) * y[0] * y[1] / awkward.POPULATION
        return [-new, new - y[1] / 5]

    days = np.arange(0, 151, 3)
    path = solve_ivp(slope, (0, 150), [awkward.POPULATION, 2], t_eval=days, rtol=1e-11, atol=1e-9)
    found = get_simulator("epidemic").simulate([2.2, 5, np.log(2), 0.35, 0.3])
    np.testing.assert_allclose(found, -0.3 * np.diff(path.y[0]), rtol=1e-3)
    assert found.min() < 0.1 and found.max() > 1000


def test_heads_in_layered_and_even_aquifers_have_their_closed_forms():
    cells = groundwater.CELLS
    layers, depth = np.exp(np.sin(np.arange(cells))), (np.arange(cells) + 0.5) / cells
    fields = np.array([np.tile(layers[:, None], cells), np.full((cells, cells), 2.0)])
    layered, even = groundwater.heads(fields).reshape(2, 2, cells, cells)
    above = np.cumsum(1 / layers) - 0.5 / layers
    np.testing.assert_allclose(layered[0, :, 3], 1 - above / (1 / layers).sum())
    mound = groundwater.RECHARGE / 4 * depth * (1 - depth)
    np.testing.assert_allclose(even[1, :, 3], mound, atol=2 / cells**2)


def test_the_rough_outputs_forget_a_point_within_a_small_step():
    problem = get_simulator("rough_quartic")
    X = np.random.default_rng(0).normal(0, 0.3, (2000, 4))
    here, near = problem.outputs(X), problem.outputs(X + 0.03 * X[::-1] / 0.3)
    assert abs(np.corrcoef(here[:, 0], near[:, 0])[0, 1]) < 0.1


def test_the_stand_in_recovers_a_cubic():
    def cubic(X):
        return np.column_stack([X[:, 0] * X[:, 1] * X[:, 2], X[:, 1] ** 3 - X[:, 0] + 1])

    X = np.random.default_rng(0).normal(5, 1, (50, 3))
    fitted = planck_data.cubic_through(X[:40], cubic(X[:40]))
    np.testing.assert_allclose(fitted(X[40:]), cubic(X[40:]))


def test_tempering_weighs_two_distant_modes():
    def model(X):
        first, second = (stats.norm.logpdf(X, mean, 0.1).sum(axis=1) for mean in (-3, 3))
        return np.logaddexp(np.log(0.8) + first, np.log(0.2) + second)

    problem = Problem("two", analytic.cube(2), model, tempering.tempered_reference)
    draws = tempering.tempered_draws(problem, np.random.default_rng(0))
    assert np.mean(draws[:, 0] > 0) == pytest.approx(0.2, abs=0.05)


@pytest.fixture
def linear():
    """Outputs that are linear in the logs of two parameters, so a Gaussian posterior."""
    design, mode = np.array([[3.0, 1], [0, 4], [2, 2]]), np.array([0.5, -1])
    bump = gaussian_envelope(mode, np.linalg.inv(design.T @ design))

    def outputs(X):
        return X @ design.T

    def residuals(F, X):
        return F - outputs(mode)

    def batched(F, X):
        return -0.5 * (residuals(F, X) ** 2).sum(axis=1)

    box = {"log_a": (-5, 5), "log10_b": (-5, 5)}
    scalar = Problem("linear", box, composed(outputs, batched, 2), bump.reference)
    return SimulatorProblem("linear", scalar, outputs, batched, residuals)


def test_least_squares_is_exact_on_a_linear_model(linear):
    last = least_squares_laplace(linear, seed=0)[-1]
    assert last["tv"] < 0.04 and last["calls"] <= 21


def test_a_data_shift_moves_the_mean_by_its_size(linear):
    draws = linear.scalar.truth.draws
    slopes = linear.outputs(np.eye(2))
    moved = np.linalg.lstsq(slopes.T, data_shift(linear, 30, column=1))[0]
    assert moved[1] == pytest.approx(30 * draws[:, 1].std(), rel=1e-3)


def test_a_result_on_natural_scales_is_scored_with_its_jacobian(linear):
    form = Form(replace(linear, built_in=BuiltIn(None, natural=("log_a", "log10_b"))), True)
    logs = linear.scalar.reference(SCORE_DRAWS, seed=1)[0]
    natural = np.column_stack([np.exp(logs[:, 0]), 10 ** logs[:, 1]])

    def log_prob(X):
        logs = np.column_stack([np.log(X[:, 0]), np.log10(X[:, 1])])
        return linear.scalar.log_density_batch(logs) - np.log(X).sum(axis=1)

    exact = SimpleNamespace(sample=lambda n: torch.tensor(natural), log_prob=log_prob)
    assert form.score(exact)["paper_tv"] < 1e-9


def test_the_table_gives_bounds_for_runs_that_never_got_there(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "part_file", lambda part: tmp_path / f"{part}.jsonl")

    def add(part, problem, *runs):
        for seed, run in enumerate(runs):
            snapshots = [{"calls": calls, "tv": tv} for calls, tv in run.items()]
            record = {"method": part, "problem": problem, "seed": seed, "snapshots": snapshots}
            run_store(report.part_file(part)).add(record)

    add("batched", "ridge", {20: 0.3, 30: 0.04}, {20: 0.05}, {})
    add("scalar", "ridge", {100: 0.2, 120: 0.03})
    add("batched", "orbit", {32: 0.02})
    add("scalar", "orbit", {800: 0.4}, {100: 0.01})
    add("batched", "epidemic", {400: 0.9})
    add("scalar", "epidemic", {800: 1.0})
    table = report.simulator_calls()
    assert "| `ridge` | 30 (3) | 120 (1) | - | - | 0.25 |" in table
    assert "| `orbit` | 32 (1) | > 800: TV 0.21 (2) | - | - | < 0.04 |" in table
    assert "| `epidemic` | > 400: TV 0.90 (1) | > 800: TV 1.00 (1) | - | - | - |" in table
    assert "**0.10** over 2 problems" in table
