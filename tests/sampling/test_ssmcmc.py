import pytest
import torch

from sale_botorch import Config
from sale_botorch.sampling import sample_expected_posterior
from tests.surrogates import BOUNDS, LINE, annealed_cdf, cdf_distance, make, two_hills


# 8,000 independent draws stay within 0.018 in 99 runs of 100. The paper's ten steps on each path
# leave a bias besides.
@pytest.mark.parametrize(("settings", "limit"), [(None, 0.02), (Config.paper().ssmcmc, 0.06)])
def test_draws_follow_the_expected_posterior_on_a_grid(settings, limit, generator):
    model = two_hills()
    edges, cdf = annealed_cdf(model, 1.0)
    draws = sample_expected_posterior(model, LINE, 8000, settings=settings, generator=generator)
    assert cdf_distance(draws, edges, cdf) < limit
    plug_in = model.posterior(edges.unsqueeze(-1)).mean.flatten().softmax(0).cumsum(0)
    assert (plug_in - cdf).abs().max() > 0.1


def test_a_generator_fixes_the_draws_and_spares_the_global_one():
    model, before = make("stock"), torch.get_rng_state()
    first, second = (
        sample_expected_posterior(model, BOUNDS, 7, generator=torch.Generator().manual_seed(1))
        for _ in range(2)
    )
    assert first.shape == (7, 2) and torch.equal(first, second)
    assert ((first >= BOUNDS[0]) & (first <= BOUNDS[1])).all()
    assert torch.equal(before, torch.get_rng_state())
