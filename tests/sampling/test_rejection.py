import pytest
import torch
from scipy import stats

from sale_botorch.sampling.mixture import Mixture
from sale_botorch.sampling.rejection import RejectionChains, log_envelope

PROPOSAL = Mixture.single(torch.tensor([0.4]).double(), torch.tensor([[0.9]]).double())


def normal(X):
    return -X[:, 0].square() / 2


@pytest.mark.parametrize("too_low", [0.0, 1.0])
def test_draws_are_exact_even_under_an_envelope_that_is_too_low(too_low, generator):
    X = torch.randn(2048, 1, generator=generator).double()
    ratios = normal(X) - PROPOSAL.log_prob(X)
    chains = RejectionChains(normal, PROPOSAL, log_envelope(ratios) - too_low, None)
    draws = chains.run(X, ratios, 40_000, generator)[:, 0]
    assert stats.kstest(draws, "norm").statistic < 0.012
    assert (len(draws.unique()) > 0.97 * len(draws)) == (too_low == 0)


def test_the_quick_density_stands_in_only_where_it_is_right(generator):
    asked = []

    def cut(X):
        asked.append(len(X))
        return normal(X).masked_fill(X[:, 0] < -1.5, -torch.inf)

    X = torch.randn(2048, 1, generator=generator).double()
    X = X[X[:, 0] > -1.5]
    ratios = normal(X) - PROPOSAL.log_prob(X)
    chains = RejectionChains(cut, PROPOSAL, log_envelope(ratios), normal)
    draws = chains.run(X, ratios, 40_000, generator)[:, 0]
    assert stats.kstest(draws, stats.truncnorm(-1.5, 9).cdf).statistic < 0.012
    assert sum(asked) < len(draws) / 4
