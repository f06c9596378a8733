import math

import pytest
import torch
from botorch.acquisition import PosteriorMean

from sale_botorch.generation import (
    AcquisitionSearch,
    AnnealedObjective,
    ConfidenceBoundSearch,
    FixedAllocation,
    LogNormalEntropySearch,
    LogNormalVarianceSearch,
    MonteCarloReduction,
    Policy,
    ProxyReduction,
    RandomInterleaving,
    SALESampling,
    SearchRegion,
    ThompsonSearch,
    WholeBox,
)
from sale_botorch.generation.situation import Situation
from sale_botorch.models.domain import Domain
from sale_botorch.models.scalar.freezing import freeze
from sale_botorch.sampling import ESA
from tests.surrogates import (
    BOUNDS,
    LINE,
    annealed_cdf,
    cdf_distance,
    line_model,
    make,
    points,
    two_hills,
)

EVEN = torch.linspace(0, 1, 401, dtype=torch.float64).unsqueeze(-1)
GRID = torch.lerp(*BOUNDS, torch.cartesian_prod(EVEN[::4, 0], EVEN[::4, 0]))


class Greedy(AcquisitionSearch):
    def acquisition(self, model, generator):
        return PosteriorMean(model)


def queries(branch, model, bounds, sample, generator, count=1):
    policy = Policy(FixedAllocation(1), branch)
    return SALESampling(model, bounds, policy=policy, generator=generator)(sample, count)


def on_line(model, generator, allowed=None):
    gp = freeze(model, LINE)
    return Situation(gp, EVEN, gp.X, Domain(allowed), 1.0, 0.0, generator)


def draws(branch, situation, count):
    with torch.no_grad():
        return torch.cat([branch.choose(situation) for _ in range(count)])


def formula(model, X, rule):
    with torch.no_grad():
        posterior = model.posterior(X.unsqueeze(-2))
    return rule(posterior.mean.flatten(), posterior.variance.flatten().sqrt())


def upper_bound(mean, sd):
    return mean + math.sqrt(2 * math.log(14**2 * math.pi**2 / 0.06)) * sd


@pytest.mark.parametrize(
    ("search", "rule"),
    [
        (ConfidenceBoundSearch, upper_bound),
        (LogNormalEntropySearch, lambda mean, sd: mean + sd.log()),
        (LogNormalVarianceSearch, lambda mean, sd: 2 * mean + sd**2 + (sd**2).expm1().log()),
        (Greedy, lambda mean, sd: mean),
    ],
)
def test_a_search_of_the_whole_box_matches_a_fine_grid(search, rule, generator):
    model = make("paper")
    X = queries(WholeBox(search(starts=16), points=16), model, BOUNDS, GRID[:5], generator)
    assert formula(model, X, rule) >= formula(model, GRID, rule).max() - 1e-6


def test_a_search_finds_the_best_point_on_the_edge_of_a_slanted_region(generator):
    model, slant = make("paper"), torch.tensor([[0.4, 0.3], [0.0, 0.2]]).double()
    sample = BOUNDS.mean(0) + torch.randn(200, 2, generator=generator).double() @ slant
    region = SearchRegion(sample, BOUNDS)
    X = queries(ConfidenceBoundSearch(), model, BOUNDS, sample, generator)
    values = formula(model, GRID, upper_bound)
    assert region.contains(X).all()
    assert values[region.contains(GRID)].max() <= formula(model, X, upper_bound) < values.max()


def test_a_search_keeps_to_the_domain_and_repeats_no_call(generator):
    x = torch.linspace(0, 1, 6).tolist()
    rising = line_model(x, x, 1.0, 1.0)
    assert 0.9 < draws(Greedy(), on_line(rising, generator), 1) < 1
    assert 0.4 < draws(Greedy(), on_line(rising, generator, lambda U: U[..., 0] < 0.5), 1) < 0.5
    assert Greedy().choose(on_line(rising, generator, lambda U: U[..., 0] < 0)) is None


def test_thompson_sampling_draws_from_the_law_of_the_maximiser(generator):
    model = two_hills()
    X = draws(ThompsonSearch(features=256, iterations=12), on_line(model, generator), 60)
    # The 1% point of the Kolmogorov–Smirnov statistic.
    assert cdf_distance(X, *annealed_cdf(model, 1e-6, paths=4000)) < 1.63 / 60**0.5


@pytest.mark.parametrize("height", [-0.1, 0.1])
def test_a_narrow_spike_captures_thompson_sampling_but_not_ao(height, generator):
    """The paper's max(-x², ±ε - (x - 1)² / w²) on [-2, 2], known to the GP almost exactly."""

    def spiked(u):
        x = 4 * u - 2
        return torch.maximum(-(x**2), height - (x - 1) ** 2 / 0.15**2)

    def on_spike(u):
        return (4 * u - 3).abs() < 0.15

    u = torch.linspace(0, 1, 90, dtype=torch.float64)
    situation = on_line(line_model(u.tolist(), spiked(u).tolist(), 0.02, 2.0), generator)
    thompson = draws(ThompsonSearch(starts=100, features=64, iterations=10), situation, 4)
    assert on_spike(thompson).tolist() == [height > 0] * 4

    warm = ESA(levels=4, cooling=1.0, exchanges=(0, 0), features=64, refine_iterations=0)
    share = on_spike(draws(AnnealedObjective(warm), situation, 100)).double().mean()
    exact = spiked(EVEN).softmax(0)[on_spike(EVEN)].sum()
    assert exact < 0.15
    assert abs(share - exact) < 3 * (exact * (1 - exact) / 100) ** 0.5


def test_monte_carlo_delta_picks_the_point_that_removes_most_variance(generator):
    # More points than are scored at a time, and some of them twice.
    model, sample = make("stock_raw"), points(1100, seed=3)
    sample = torch.cat([sample, sample[:50].repeat(4, 1)])
    with torch.no_grad():
        covariance = model.posterior(sample).distribution.covariance_matrix
        delta = covariance.square().mean(1) / (covariance.diagonal() + model.likelihood.noise)
    X = queries(MonteCarloReduction(), model, BOUNDS, sample, generator)
    torch.testing.assert_close(X[0], sample[delta.argmax()])
    few = [queries(MonteCarloReduction(3), model, BOUNDS, sample, generator) for _ in range(3)]
    assert len(torch.cat(few).unique(dim=0)) > 1


@pytest.mark.parametrize(
    ("branch", "size"),
    [(AnnealedObjective(ESA(levels=5, features=64)), None), (ProxyReduction(), 50)],
)
def test_the_whole_box_frees_a_branch_from_the_sample(branch, size, generator):
    x = torch.linspace(0, 1, 12).double()
    model, sample = line_model(x.tolist(), (-80 * (x - 0.7) ** 2).tolist(), 0.5, 1e3), EVEN[:120]
    assert queries(branch, model, LINE, sample, generator) < 0.3
    assert (queries(WholeBox(branch, size), model, LINE, sample, generator) - 0.7).abs() < 0.1


def test_interleaving_makes_every_second_point_of_a_batch_uniform(generator):
    branch = RandomInterleaving(ProxyReduction())
    X = queries(branch, two_hills(), LINE, EVEN[:80], generator, 80)
    assert (X[::2] < 0.2).all()
    assert cdf_distance(X[1::2], EVEN[:, 0], EVEN[:, 0]) < 1.63 / 40**0.5


@pytest.mark.parametrize(
    ("build", "error", "field"),
    [
        (lambda: FixedAllocation(1.5), ValueError, "probability"),
        (lambda: ThompsonSearch(features=0), ValueError, "features"),
        (lambda: ConfidenceBoundSearch(delta=0), ValueError, "delta"),
        (lambda: ConfidenceBoundSearch(starts=0), ValueError, "starts"),
        (lambda: MonteCarloReduction(0), ValueError, "candidates"),
        (lambda: WholeBox(ThompsonSearch), TypeError, "branch"),
        (lambda: WholeBox(ThompsonSearch(), points=1), ValueError, "points"),
        (lambda: RandomInterleaving(None), TypeError, "branch"),
    ],
)
def test_a_bad_setting_is_named(build, error, field):
    with pytest.raises(error, match=field):
        build()
