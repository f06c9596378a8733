from types import SimpleNamespace

import numpy as np
import pytest
import torch
from matplotlib.path import Path
from scipy import stats
from scipy.sparse.linalg import spsolve
from scipy.special import k1, logsumexp, softmax

from benchmarks.paper import galaxy_data
from benchmarks.paper.cox import Laplace, Pattern, matern_precision
from benchmarks.paper.galaxies import held_out_errors
from benchmarks.paper.galaxy_map import excesses, residual_map
from benchmarks.paper.galaxy_model import GalaxyModel, Residual, sersic


def test_the_field_has_the_matern_covariance():
    precision = matern_precision((51, 61), reach=10, sd=1.5)
    column = spsolve(precision.matrix, np.eye(1, 51 * 61, 25 * 61 + 30)[0]).reshape(51, 61)
    r = np.arange(1, 15) * 8**0.5 / 10
    expected = 1.5**2 * np.append(1, r * k1(r))
    assert column[25, 30] == pytest.approx(1.5**2, rel=1e-3)
    assert column[25, 30:45] == pytest.approx(expected, abs=0.06)
    assert column[25:40, 30] == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize(("area", "tolerance"), [(0.5, 0.1), (20.0, 0.025)])
def test_laplace_agrees_with_importance_sampling(area, tolerance):
    """Fifteen cells. At high counts Laplace's error is Stirling's, 1 / 12n a cell."""
    rng, cells = np.random.default_rng(0), np.repeat(np.arange(15), 2)
    covariates = np.vstack([np.ones(30), rng.random(30)])
    counts = rng.poisson(area * np.exp(covariates[1] + 0.5 * rng.standard_normal(15)[cells]))
    pattern = Pattern(np.bincount(cells, counts), covariates @ counts, cells, covariates, area, 3.0)
    precision = matern_precision((5, 3), reach=2, sd=0.5)
    fit = Laplace(pattern, precision, np.zeros(17))

    design, prior = np.hstack([np.eye(15)[cells], covariates.T]), np.eye(17) / 9
    prior[:15, :15] = precision.matrix.toarray()
    covariance = np.linalg.inv(prior + design.T * (area * np.exp(design @ fit.mode)) @ design)
    proposal = stats.multivariate_t(fit.mode, covariance, df=30, seed=rng)
    X = proposal.rvs(50_000)
    log_rates = X @ design.T
    log_weights = log_rates @ counts - area * np.exp(log_rates).sum(axis=1) - proposal.logpdf(X)
    log_weights += stats.multivariate_normal(cov=np.linalg.inv(prior)).logpdf(X)

    assert fit.log_evidence == pytest.approx(logsumexp(log_weights) - np.log(len(X)), abs=tolerance)
    mean, variance = fit.field()
    centring = np.pad(np.eye(15) - 1 / 15, [(0, 0), (0, 2)])
    assert mean == pytest.approx(centring @ (softmax(log_weights) @ X), abs=0.05)
    assert variance == pytest.approx((centring @ covariance @ centring.T).diagonal(), rel=1e-6)


@pytest.fixture(scope="module")
def model():
    """A coarse model of an even scatter, with a clump on the first known galaxy alone."""
    rng = np.random.default_rng(0)
    clump = galaxy_data.KNOWN_GALAXIES[0] + 30 * rng.standard_normal((15, 2))
    return GalaxyModel(np.vstack([rng.uniform(250, 4000, (100, 2)), clump]), cell=400)


def test_the_hyperparameters_are_integrated_out_under_their_priors(model):
    theta = np.array([9.0, 1.4, 20.0, 0.8])
    pattern, start, terms = model.pattern(theta), np.zeros(len(model.centres) + 3), []
    # The midpoint rule, on the range's prior quantiles and on the sd itself.
    for reach in 400 * np.log(2) / -np.log(np.arange(0.5, 10) / 10):
        for sd in np.arange(0.1, 2.6, 0.2):
            fit = Laplace(pattern, model.precision(np.log(reach), sd), start)
            terms.append(fit.log_evidence + stats.expon.logpdf(sd, scale=1.5 / np.log(2)))
    prior = stats.lognorm.logpdf(theta, [0.25, 0.3, 0.25, 0.3], scale=[12.5, 1, 15.9, 1]).sum()
    expected = logsumexp(terms) + np.log(0.1 * 0.2) + prior
    assert model.log_density(theta) == pytest.approx(expected, abs=0.05)


def test_a_value_does_not_depend_on_earlier_calls_even_in_the_corners(model):
    before = model.log_density([10, 1, 15, 1])
    for corner in ([2, 0.05, 2, 0.05], [30, 4, 45, 4], [30, 0.05, 2, 4]):
        assert -np.inf < model.log_density(corner) < before
    assert model.log_density([10, 1, 15, 1]) == before


def test_the_map_peaks_on_a_planted_clump_and_not_elsewhere(model):
    residual = model.residual([12, 1, 15, 1])[1]
    peak = model.centres[residual.intensity.argmax()]
    assert np.abs(peak - galaxy_data.KNOWN_GALAXIES[0]).max() <= 200
    assert 0.3 < np.median(residual.intensity) < 3
    planted, empty = excesses(model.centres, residual)
    assert planted["rank"] == 1 and planted["positive"] > 0.99 and empty["rank"] > 5


def test_the_17_points_average_a_quadratic_under_a_gaussian():
    root = np.tril(np.ones((4, 4))) / 3
    law = stats.multivariate_normal(np.arange(4.0), root @ root.T)
    result = SimpleNamespace(
        mode=torch.tensor(law.mean),
        sample=lambda n, seed: torch.tensor(law.rvs(n, random_state=seed)),
        log_prob=lambda X: torch.tensor(law.logpdf(X)),
    )
    field = SimpleNamespace(residual=lambda x: (law.logpdf(x), Residual(x, (x - law.mean) ** 2)))
    (mean, variance), weights = residual_map(field, result)
    assert len(weights) == 17 and weights.sum() == pytest.approx(1)
    assert mean == pytest.approx(law.mean)
    assert variance == pytest.approx(law.cov.diagonal(), rel=0.08)


def test_held_out_errors_by_hand():
    errors = held_out_errors(np.log([3, 1]), np.log([3, 3]))
    assert errors == pytest.approx({"tv": 0.25, "rmse": np.log(3) / 2, "mae": np.log(3) / 4})


def test_the_geometry():
    points = np.random.default_rng(0).uniform(-100, 4400, (2000, 2))
    assert (galaxy_data.in_mask(points) == Path(galaxy_data.MASK).contains_points(points)).all()
    (x, y), (c, s) = points.T, (np.cos(np.pi / 18), np.sin(np.pi / 18))
    first = (x * c - y * s - 800) ** 2 + (x * s + y * c - 1950) ** 2 / 1.733522
    u, v, c, s = x - 2300, y - 5800, 3**0.5 / 2, 0.5
    second = (u * c - v * s) ** 2 + (u * s + v * c) ** 2 / 2.25
    r = np.sqrt([first, second]) * 76 / 4300
    expected = [np.ones(2000), np.exp(-((r[0] / 10) ** 0.5)), np.exp(-((r[1] / 20) ** 2))]
    found = sersic([10, 2, 20, 0.5], galaxy_data.elliptical_radii(points))
    assert found == pytest.approx(np.array(expected))


def test_the_real_field_has_the_papers_count(data_dir):
    assert galaxy_data.in_mask(galaxy_data.read_clusters(data_dir)).sum() == 262


@pytest.mark.parametrize("text", ["", "x,z\n1,2\n", "x,y\n1\n", "x,y\n1,a\n", "x,y\n1,nan\n"])
def test_a_bad_file_is_named(text, tmp_path):
    (tmp_path / "udg").mkdir()
    (tmp_path / "udg" / "v11acs_GC.csv").write_text(text)
    with pytest.raises(ValueError, match="v11acs_GC.csv"):
        galaxy_data.read_clusters(tmp_path)
