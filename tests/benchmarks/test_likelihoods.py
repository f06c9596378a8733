"""Each model against a slow, plain computation. Simulated data are drawn again from their seed."""

import numpy as np
import pytest
from scipy import integrate, linalg, stats
from scipy.spatial.distance import cdist
from scipy.special import expit, gamma, kv, softmax

from benchmarks.problems import applied, get_problem
from benchmarks.problems.proposal import Proposal, effective_size
from benchmarks.problems.terms import predator_prey


def uniform_points(problem, n=3):
    return np.random.default_rng(0).uniform(*problem.bounds, (n, problem.dim))


def test_analytic_targets_follow_the_papers_formulas():
    x = np.array([0.7, -0.4, 2.5, 1.1])
    scales = 0.3 * 6 ** (np.arange(4) / 3)
    precision = np.linalg.inv([[0.5 ** abs(i - j) for j in range(4)] for i in range(4)])
    z, z1 = x / scales, (x - np.sqrt(2)) / (0.85 * scales)
    tails = 0.35 * np.log1p(np.exp((z**2 - 4) / 0.35))
    quartic = -z @ precision @ z / 2 - 0.1 * tails @ tails
    expected = {
        "quartic4": quartic,
        "bimodal4": np.logaddexp(quartic, -0.5 - np.log(0.85) - z1 @ precision @ z1 / 2),
        "funnel4": -(0.7**2) / 2 - 3 * 0.7 / 2 - np.exp(-0.7) * x[1:] @ x[1:] / 2,
        "rosenbrock4": -sum((x[j] - 1) ** 2 / 100 + (x[j] ** 2 - x[j + 1]) ** 2 for j in range(3)),
    }
    assert {name: get_problem(name).log_density(x) for name in expected} == pytest.approx(expected)


def populations(a, b, g, e, u, v, times):
    def slope(_, z):
        return [(a - b * z[1]) * z[0], (e * z[0] - g) * z[1]]

    span = (0, times[-1])
    return integrate.solve_ivp(slope, span, [u, v], "DOP853", times, rtol=1e-10, atol=1e-14).y


def test_predator_prey_matches_an_adaptive_solver():
    rates, start, times = [0.55, 0.028, 0.8, 0.024], [34.0, 5.9], np.arange(21.0)
    path = predator_prey(np.array([rates]), np.log([start]), times, max_step=0.1)
    assert path[0] == pytest.approx(np.log(populations(*rates, *start, times)), abs=1e-5)


def test_lotka_volterra():
    problem, times = get_problem("lotka_volterra"), np.linspace(0.5, 20, 20)
    truth = np.array([1, 0.05, 1.5, 0.075, 30, 4, 0.25])
    y = np.random.default_rng(0).normal(np.log(populations(*truth[:6], times)), 0.25)
    prior = stats.norm(np.log(truth), [0.75, 1, 0.75, 1, 0.75, 0.75, 0.75])
    for x in uniform_points(problem):
        logs = np.array([x[0] + x[2], x[1], x[0] - x[2], *x[3:]])
        path = np.log(populations(*np.exp(logs[:6]), times))
        expected = stats.norm.logpdf(y, path, np.exp(x[6])).sum() + prior.logpdf(logs).sum()
        assert problem.log_density(x) == pytest.approx(expected + np.log(2), rel=1e-3)


def test_random_field():
    problem, rng = get_problem("random_field"), np.random.default_rng(0)
    sites = rng.random((200, 2))

    def covariance(delta, sigma, length, nu):
        r = np.sqrt(2 * nu) * (cdist(sites, sites) + np.eye(200)) / length
        matrix = sigma**2 * 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r)
        np.fill_diagonal(matrix, sigma**2 + delta**2)
        return matrix

    y = np.linalg.cholesky(covariance(0.1, 1, 0.12, 1.5)) @ rng.standard_normal(200)
    bulk, roughest = [0.2, 0.08, 1.1, 0.13, 1.3], [1, 0.01, 4, 0.01, 0.5]
    # A condition number near 1e7 magnifies the spline's error, 300,000 nats below the mode.
    smoothest = [0, 0.01, 4, 1, 5]
    for x, tolerance in ((bulk, 1e-7), (roughest, 1e-7), (smoothest, 1e-4)):
        expected = (
            stats.multivariate_normal.logpdf(y - x[0], cov=covariance(*x[1:]))
            + stats.norm.logpdf(x[0], 0, 2)
            + stats.lognorm.logpdf(x[1:4], 0.5, scale=[0.1, 1, 0.15]).sum()
            + stats.gamma.logpdf(x[4], 3, scale=0.5)
        )
        assert problem.log_density(x) == pytest.approx(expected, rel=tolerance)


def test_random_field_on_log_scales_is_the_same_posterior():
    natural, logged = get_problem("random_field"), get_problem("random_field_log")
    mu, delta, sigma, length, nu = x = [0.2, 0.08, 1.1, 0.13, 1.3]
    value = logged.log_density([mu, *np.log([delta, sigma, length]), nu])
    assert value == pytest.approx(natural.log_density(x) + np.log(delta * sigma * length))
    assert logged.box["log_length"] == pytest.approx((np.log(0.01), 0))
    assert (logged.box["mu"], logged.box["nu"]) == ((-4, 4), (0.5, 5))


def test_arma_matches_its_joint_gaussian():
    y = np.random.default_rng(0).normal(size=30)
    for x in uniform_points(get_problem("time_series")):
        mean, phi, theta, sigma = x
        response = sigma * np.append(1, (phi + theta) * phi ** np.arange(3000))
        lags = [response[k:] @ response[: len(response) - k] for k in range(30)]
        expected = stats.multivariate_normal.logpdf(y - mean, cov=linalg.toeplitz(lags))
        assert applied.arma_log_likelihood(x[None], y)[0] == pytest.approx(expected)


def test_two_compartments_match_the_matrix_exponential():
    times = np.array([0.1, 2, 24])
    for x in np.exp(uniform_points(get_problem("pharmacokinetics"))[:, :4]):
        clearance, central, flow, peripheral = x
        rates = np.array([[-clearance - flow, flow], [flow, -flow]]) / [central, peripheral]
        expected = [linalg.expm(rates * t)[0, 0] / central for t in times]
        assert applied.two_compartments(x[None], times)[0] == pytest.approx(expected)


@pytest.mark.parametrize("omega_m, w", [(0.3, -1), (0.01, -3), (0.8, -0.2)])
def test_distance_modulus_matches_adaptive_quadrature(omega_m, w):
    def slowness(z):
        return (omega_m * (1 + z) ** 3 + (1 - omega_m) * (1 + z) ** (3 + 3 * w)) ** -0.5

    parsecs = 1e6 * 299_792.458 / 70 * 2.2 * integrate.quad(slowness, 0, 1.2)[0]
    found = applied.distance_modulus(np.array([[omega_m]]), np.array([[w]]), np.array([1.2]))
    assert found.item() == pytest.approx(5 * np.log10(parsecs / 10), abs=1e-3)


def test_regressions_match_scipys_distributions():
    t, energy = np.linspace(0, 8, 30), np.linspace(1, 8, 50)
    line = np.random.default_rng(1).normal(1 + 0.5 * np.arange(7), 1)
    decay = np.random.default_rng(3).normal(4 * np.exp(-0.7 * t) + 1, 0.25)

    def spectrum(level, index, *fluxes):
        shapes = stats.norm.pdf(energy, [[3], [6]], 0.3) / stats.norm.pdf(0, 0, 0.3)
        return level / energy**index + np.array(fluxes) @ shapes

    counts = np.random.default_rng(3).poisson(spectrum(60, 1.2, 15, 0))
    rng = np.random.default_rng(5)
    factor = np.linalg.cholesky(linalg.toeplitz(0.5 ** np.arange(14)))
    design = np.insert(rng.standard_normal((300, 14)) @ factor.T, 0, 1, axis=1)
    chances = expit(design @ rng.normal(0, 0.6, 15))
    labels = rng.random(300) < chances
    terms = {
        "skewed_scale": lambda a, b, s: [
            *stats.norm.logpdf(line, a + b * np.arange(7), s),
            -np.log(s),
        ],
        "ignored": lambda a, k, _, c, s: stats.norm.logpdf(
            decay, a * np.exp(-k * t) + c, np.exp(s)
        ),
        "mode_on_bound": lambda *x: stats.poisson.logpmf(counts, spectrum(*x)),
        "logistic15": lambda *x: [
            *np.log(expit(np.where(labels, design @ x, -design @ x))),
            *stats.norm.logpdf(x, 0, 2.5),
        ],
    }
    for name, log_terms in terms.items():
        problem = get_problem(name)
        for x in uniform_points(problem):
            assert problem.log_density(x) == pytest.approx(sum(log_terms(*x))), name


@pytest.mark.parametrize("name", ["kilpisjarvi", "lynx_hare", "garch"])
def test_posteriordb_models_have_the_moments_of_stans_draws(name, data_dir):
    problem, rng = get_problem(name, data_dir), np.random.default_rng(1)
    stan = problem.truth.draws
    proposal = Proposal.fit(stan, np.zeros(len(stan)), rng)
    X = proposal.draw(rng, 20_000)
    log_weights = problem.log_density_batch(X) - proposal.log_density(X)
    error = np.sqrt(1 / effective_size(log_weights) + 1 / problem.truth.diagnostics["ess"])
    assert error < 0.02
    for power in (1, 2):
        ours, theirs = proposal.whiten(X) ** power, proposal.whiten(stan) ** power
        gap = softmax(log_weights) @ ours - theirs.mean(axis=0)
        assert (np.abs(gap) < 4 * error * theirs.std(axis=0)).all()
