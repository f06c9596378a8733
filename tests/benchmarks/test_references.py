from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, optimize, signal, stats
from scipy.special import logsumexp, softmax

from benchmarks.problems import NEEDS_DATA, PROBLEM_NAMES, get_problem
from benchmarks.problems.mcmc import chain_diagnostics, mcmc_reference, stan_reference

SELF_CONTAINED = [name for name in PROBLEM_NAMES if name not in NEEDS_DATA]


def assert_moments(draws, size, points, weights):
    """First and second moments of `size` effective draws, against a quadrature rule."""
    for power in (1, 2):
        error = (draws**power).mean(axis=0) - weights @ points**power
        assert (np.abs(error) < 5 * (draws**power).std(axis=0) / np.sqrt(size)).all()


@pytest.mark.parametrize(
    "name", ["quartic4", "funnel4", "rosenbrock4", "bimodal4", "gaussian2", "cut_gaussian3"]
)
def test_exact_samplers_match_a_grid(name):
    problem = get_problem(name)
    cells = {2: 100, 3: 80, 4: 28}[problem.dim]
    axis = -5 + 10 * (np.arange(cells) + 0.5) / cells
    grid = np.stack(np.meshgrid(*[axis] * problem.dim), axis=-1).reshape(-1, problem.dim)
    log_p = problem.log_density_batch(grid)
    draws = problem.truth.draws
    assert_moments(draws, len(draws), grid, softmax(log_p))
    log_integral = logsumexp(log_p) + problem.dim * np.log(10 / cells)
    assert problem.log_evidence == pytest.approx(log_integral, abs=0.02)


@pytest.mark.parametrize("dim", [4, 6, 8])
def test_the_first_mode_of_bimodal_has_the_mass_that_the_paper_states(dim):
    first, both = (get_problem(f"{name}{dim}").log_evidence for name in ("quartic", "bimodal"))
    assert np.exp(first - both) == pytest.approx(0.72, abs=0.015)


def test_heavy_tails_has_student_marginals():
    draws, _ = get_problem("heavy_tails").reference(4000, seed=0)
    assert stats.kstest(draws[:, 0], stats.t(3, 2, 0.5).cdf).pvalue > 1e-3


def test_narrow6_is_narrow_skewed_and_deep():
    problem = get_problem("narrow6")
    draws = problem.truth.draws
    assert draws.std(axis=0) / np.ptp(problem.bounds, axis=0) == pytest.approx(1e-3, rel=0.35)
    assert stats.skew(draws[:, 0]) > 0.3
    assert problem.log_density_batch(problem.bounds).max() < -5e5


def test_mode_on_bound_has_its_mode_on_a_bound():
    problem = get_problem("mode_on_bound")
    start = problem.bounds.mean(axis=0)
    mode = optimize.minimize(lambda x: -problem.log_density(x), start, bounds=problem.bounds.T).x
    assert mode[-1] == 0


def test_mcmc_matches_a_regression_integrated_by_hand():
    problem = get_problem("skewed_scale")
    found = mcmc_reference(problem, np.random.default_rng(0), start=[1, 0.5, 1], sweeps=200)
    # Given sigma the coefficients are Gaussian about least squares, and the box cuts off little.
    best = optimize.minimize(lambda b: -problem.log_density([*b, 1]), [1, 0.5]).x
    design = np.vander(np.arange(7), 2)
    sigma = np.linspace(0.1, 6, 2000)
    marginal = np.exp(problem.log_density_batch([[*best, s] for s in sigma]))
    marginal *= 2 * np.pi * sigma**2 / np.sqrt(np.linalg.det(design.T @ design))
    log_integral = np.log(integrate.trapezoid(marginal, sigma))
    assert found.log_evidence == pytest.approx(log_integral, abs=5 * found.log_evidence_sd)
    size = found.diagnostics["ess"]
    assert_moments(found.draws[:, 2:], size, sigma[:, None], marginal / marginal.sum())


def test_diagnostics_know_an_autoregression_and_a_stuck_chain():
    shocks = np.random.default_rng(0).standard_normal((8, 5000, 2))
    chains = signal.lfilter([1], [1, -0.8], shocks, axis=1)
    found = chain_diagnostics(chains)
    assert found["ess"] == pytest.approx(40_000 * (1 - 0.8) / (1 + 0.8), rel=0.15)
    assert found["r_hat"] < 1.01
    chains[0, :, 1] += 3
    assert chain_diagnostics(chains)["r_hat"] > 1.1


def test_draws_of_another_posterior_are_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="gaussian2 has not converged"):
        stan_reference(get_problem("gaussian2"), rng, draws=rng.normal(3, 0.3, (5000, 2)))


def test_the_cache_serves_the_same_model_only():
    problem = get_problem("gaussian2")
    draws, _ = problem.reference(10, seed=0)
    cached = replace(problem, make_reference=lambda *_: pytest.fail("built twice"))
    assert np.array_equal(cached.reference(10, seed=0)[0], draws)
    lowered = replace(problem, model=lambda X: problem.model(X) - 1)
    assert lowered.log_evidence == pytest.approx(problem.log_evidence - 1, abs=0.02)
    with pytest.raises(ValueError, match="rises above its envelope"):
        replace(problem, model=lambda X: problem.model(X) + 1).reference(10, seed=0)


@pytest.mark.parametrize("name", SELF_CONTAINED)
def test_single_points_match_batches_out_to_the_corners(name):
    problem = get_problem(name)
    low, high = problem.bounds
    corners = np.where(np.random.default_rng(0).random((3, problem.dim)) < 0.5, low, high)
    X = np.vstack([corners, (low + high) / 2, high + 1])
    values = problem.log_density_batch(X)
    assert problem.name == name
    assert values == pytest.approx([problem.log_density(x) for x in X], rel=1e-10)
    assert name == "cut_gaussian3" or np.isfinite(values[:-1]).all()
    assert values[-1] == -np.inf


def test_noise_is_seeded_and_stays_out_of_the_exact_density():
    problem, x = get_problem("quartic4_noisy"), np.zeros(4)
    function = problem.function(seed=0)
    values = np.array([function(x) for _ in range(500)])
    assert stats.kstest(values - get_problem("quartic4").log_density(x), "norm").pvalue > 1e-3
    assert problem.function(seed=0)(x) == values[0] != problem.function(seed=1)(x)
    assert problem.log_density(x) == get_problem("quartic4").log_density(x)


def test_failures_strike_at_their_rate_or_in_their_region():
    function, failures = get_problem("quartic4_flaky").function(seed=0), 0
    for _ in range(500):
        try:
            function(np.zeros(4))
        except RuntimeError:
            failures += 1
    assert stats.binomtest(failures, 500, 0.1).pvalue > 1e-3
    function = replace(get_problem("cut_gaussian3"), raises=True).function(seed=0)
    assert function([0, 0, 0]) == pytest.approx(0)
    with pytest.raises(ValueError, match="undefined"):
        function([0, 0, 1])
