import pytest
import torch

from sale_botorch.models.paths import PathBasis, mean_curvature
from sale_botorch.models.scalar.freezing import freeze
from tests.surrogates import BOUNDS, KINDS, line_model, make, points


@pytest.mark.parametrize("kind", KINDS)
def test_paths_have_gpytorchs_mean_and_covariance(kind, generator):
    model, X = make(kind), points(5, seed=1)
    gp, draws = freeze(model, BOUNDS), []
    for _ in range(40):
        basis = PathBasis(gp, 256, generator)
        draws.append(basis.weights(basis.latent(250, generator)) @ basis(gp.to_unit(X)).T)
    draws, exact = torch.cat(draws) + gp.offset, model.posterior(X).distribution
    # 10,000 draws give 0.01 on the mean and 0.014 on the covariance; the features add as much.
    assert ((draws.mean(0) - exact.mean) / exact.stddev).abs().max() < 0.04
    error = (draws.T.cov() - exact.covariance_matrix) / exact.stddev.outer(exact.stddev)
    assert error.abs().max() < 0.08


def test_one_basis_is_right_where_the_variance_is_1e_8_of_the_priors(generator):
    x = torch.linspace(0, 1, 9)
    model = line_model(x.tolist(), x.sin().tolist(), 0.36, 1e8, noise=1e-4)
    X = torch.tensor([[0.3], [0.44], [0.57], [0.68]]).double()
    exact = model.posterior(X).distribution
    assert (exact.variance / 1e8).max() < 2e-8 and exact.variance.min() > 100 * 1e-4
    gp = freeze(model)
    for _ in range(5):
        basis = PathBasis(gp, 1024, generator)
        # A path is linear in its latent state, so this is the basis's covariance exactly.
        loadings = basis.deviations(torch.eye(len(basis.mean_weights)).double()) @ basis(X).T
        error = (loadings.T @ loadings - exact.covariance_matrix) / exact.stddev.outer(exact.stddev)
        assert error.abs().max() < 0.2
        torch.testing.assert_close(
            basis.value(X, basis.mean_weights), exact.mean, atol=1e-4, rtol=0
        )


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_are_autograds(kind, generator):
    gp = freeze(make(kind), BOUNDS)
    basis, U = PathBasis(gp, 64, generator), gp.to_unit(points(6, seed=1)).requires_grad_()
    weights = basis.weights(basis.latent(6, generator))
    value, gradient = basis.value_and_gradient(U, weights)
    torch.testing.assert_close(value, (basis(U) * weights).sum(-1))
    torch.testing.assert_close(
        gradient, torch.autograd.grad(value.sum(), U)[0], atol=1e-5, rtol=1e-6
    )


@pytest.mark.parametrize("kind", ["default", "paper", "paper_matern"])
def test_the_curvature_at_an_evaluated_point_matches_differences(kind):
    model = make(kind)
    gp, steps = freeze(model), 1e-3 * torch.eye(2).double()

    def mean(u):
        return model.posterior(gp.from_unit(u).unsqueeze(0)).mean.item()

    u = gp.incumbent
    expected = [
        [mean(u + a - b) + mean(u - a + b) - mean(u + a + b) - mean(u - a - b) for a in steps]
        for b in steps
    ]
    expected = torch.tensor(expected).double() / 4e-6
    torch.testing.assert_close(mean_curvature(gp, u), expected, atol=0.02 * expected.max(), rtol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_kept_rows_follow_new_values_pending_points_and_another_sample(kind):
    first = freeze(make(kind), BOUNDS)
    sample, other, new = (first.to_unit(points(70, seed)) for seed in (1, 2, 3))
    pending, told = first.believing(new[:3]), first.extended(new[3], first.y[0])
    steps = [first, pending, told, first, told.believing(new[4:])]
    with torch.no_grad():
        for gp, U in [*((gp, sample) for gp in steps), (told, other)]:
            kept = gp.project_again(U)
            torch.testing.assert_close(gp.variance(kept).sqrt(), gp.sd(U), atol=1e-5, rtol=1e-5)
            torch.testing.assert_close(gp.projected_mean(kept), gp.mean(U), atol=1e-6, rtol=1e-6)
