import math

import pytest
import torch
from scipy import stats
from torch.distributions import MultivariateNormal

from sale_botorch.sampling.mixture import Mixture
from sale_botorch.sampling.smc import Population, run_smc


def from_the_cube(log_density, dim, generator):
    return run_smc(log_density, Mixture.cube(torch.zeros(dim).double()), generator)


def test_the_mixtures_density_is_scipys_and_matches_its_draws(generator):
    factor = torch.tensor([[1.0, 0.0], [0.8, 0.3]]).double()
    mixture = Mixture.single(torch.ones(2).double(), factor)
    X, exact = (
        mixture.sample(5000, generator),
        stats.multivariate_t([1, 1], factor @ factor.T, df=10),
    )
    torch.testing.assert_close(mixture.log_prob(X), torch.tensor(exact.logpdf(X)))
    assert stats.kstest(X[:, 0] - 1, stats.t(10).cdf).pvalue > 0.001


@pytest.mark.parametrize("dim", [1, 3, 10, 26])
def test_the_evidence_of_a_gaussian(dim, generator):
    population = from_the_cube(
        lambda U: 7 - ((U - 0.4) / 0.01).square().sum(-1) / 2, dim, generator
    )
    exact = 7 + dim * math.log(0.01 * math.sqrt(2 * math.pi))
    assert population.log_evidence_sd < (0.02 if dim <= 10 else 0.03)
    assert population.log_evidence == pytest.approx(exact, abs=0.05)


def test_separated_modes_of_unlike_widths_get_their_weights(generator):
    def log_density(U):
        parts = [
            math.log(share) + torch.distributions.Normal(centre, sd).log_prob(U).sum(-1)
            for share, centre, sd in [(0.8, 0.2, 0.005), (0.2, 0.8, 0.03)]
        ]
        return torch.logaddexp(*parts)

    population = from_the_cube(log_density, 2, generator)
    draws = population.sample(5000, generator)
    assert (draws[:, 0] < 0.5).double().mean() == pytest.approx(0.8, abs=0.025)
    assert population.log_evidence == pytest.approx(0, abs=0.03)


def test_a_thin_ridge_gives_near_independent_draws(generator):
    covariance = 0.01 * torch.tensor([[1, -0.99999], [-0.99999, 1]], dtype=torch.float64)
    exact = MultivariateNormal(torch.full((2,), 0.5).double(), covariance)
    population = from_the_cube(exact.log_prob, 2, generator)
    draws, period = population.sample(8000, generator), len(population.X)
    whitened = torch.linalg.solve(exact.scale_tril, (draws - 0.5).T)
    torch.testing.assert_close(whitened.cov(), torch.eye(2).double(), atol=0.07, rtol=0)
    successive = torch.stack([whitened[0, :-period], whitened[0, period:]])
    assert successive.corrcoef()[0, 1].abs() < 0.06
    assert population.log_evidence == pytest.approx(0, abs=0.03)


def test_draws_come_even_if_no_proposal_is_ever_accepted(generator):
    def spike(U):
        return -((U - 0.5) / 1e-7).square().sum(-1) / 2

    X = 0.5 + 1e-7 * torch.randn(256, 2, generator=generator).double()
    # The evidence is far too high, so rejection from the whole cube looks cheap.
    population = Population(spike, X, spike(X), Mixture.cube(X[0]), 0.5, 5.0, 0.1)
    draws = population.sample(600, generator)
    assert draws.shape == (600, 2) and (draws - 0.5).abs().max() < 1e-6
