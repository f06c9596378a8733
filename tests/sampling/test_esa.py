from dataclasses import replace

import pytest
import torch

from sale_botorch.models.domain import Domain
from sale_botorch.models.paths import PathBasis
from sale_botorch.models.scalar.freezing import freeze
from sale_botorch.sampling import ESA, sample_expected_posterior
from sale_botorch.sampling.esa import EsaState, run_esa, start_esa
from tests.surrogates import LINE, annealed_cdf, cdf_distance, line_model, two_hills

# A basis has an error of its own, which averages out over many, as it does over queries.
BASES, CHAINS = 12, 125
# 1,500 independent draws stay within 0.042 of their CDF in 99 runs of 100.
LIMIT = 0.05


def anneal(model, state_of, temperatures, settings, generator):
    sample = sample_expected_posterior(model, LINE, 1000, generator=generator)
    bases = [PathBasis(freeze(model), 128, generator) for _ in range(BASES)]
    rest = sample, Domain().contains, temperatures, settings, generator
    return torch.cat([run_esa(basis, state_of(basis, sample), *rest).X for basis in bases])


@pytest.mark.parametrize("tau", [0.5, 0.1])
def test_esa_reaches_the_ao_law_only_with_its_exchange_move(tau, generator):
    """All chains start on one path, so only exchanges can spread them over the GP's law."""
    model = two_hills()
    exact = annealed_cdf(model, tau)

    def on_the_mean(basis, sample):
        X = start_esa(basis, sample, CHAINS, generator).X
        return EsaState(X, basis.mean_weights.expand(CHAINS, -1))

    schedule = [1.0] * 8 + [max(tau, 1.3**-level) for level in range(12)]
    settings = ESA(pcn_step=0.7, exchanges=(6, 6))
    assert cdf_distance(anneal(model, on_the_mean, schedule, settings, generator), *exact) < LIMIT
    without = replace(settings, exchanges=(0, 0))
    assert (
        cdf_distance(anneal(model, on_the_mean, schedule, without, generator), *exact) > 1.5 * LIMIT
    )


def test_the_papers_schedule_ends_near_the_ao_law(generator):
    model, settings = two_hills(), ESA(levels=20)

    def fresh(basis, sample):
        return start_esa(basis, sample, CHAINS, generator)

    draws = anneal(model, fresh, settings.temperatures, settings, generator)
    assert cdf_distance(draws, *annealed_cdf(model, settings.temperatures[-1])) < LIMIT


@pytest.mark.parametrize("share", [0.0, 1.0])
def test_the_point_moves_keep_a_skewed_target(share, generator):
    x = torch.linspace(0, 1, 25)
    model = line_model(x.tolist(), (3 * (x + 0.05).log() - 12 * x).tolist(), 0.15, 30.0, 1e-6)
    settings = ESA(
        langevin_share=share, langevin_step=0.6, exchanges=(0, 0), auxiliary_proposals=(1, 1)
    )

    def fresh(basis, sample):
        return start_esa(basis, sample, CHAINS, generator)

    draws = anneal(model, fresh, [0.4] * 15, settings, generator)
    assert cdf_distance(draws, *annealed_cdf(model, 0.4, paths=100)) < LIMIT
