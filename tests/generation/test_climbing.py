import pytest
import torch

from sale_botorch import _minimise
from sale_botorch.acquisition import UncertaintyReduction
from sale_botorch.generation import (
    ConfidenceBoundSearch,
    LogNormalEntropySearch,
    LogNormalVarianceSearch,
    ProxyReduction,
    SearchRegion,
    ThompsonSearch,
)
from sale_botorch.generation.climbing import by_autograd, slope_of
from sale_botorch.generation.situation import Situation
from sale_botorch.models.domain import Domain
from sale_botorch.models.scalar.freezing import freeze
from tests.surrogates import BOUNDS, make, points

SEARCHES = [ConfidenceBoundSearch, LogNormalEntropySearch, LogNormalVarianceSearch, ThompsonSearch]


@pytest.mark.parametrize("kind", ["no_gain", "paper", "stock_known_matern"])
@pytest.mark.parametrize("search", SEARCHES)
def test_closed_form_slopes_are_those_of_the_acquisition_function(search, kind, generator):
    gp = freeze(make(kind), BOUNDS)
    acquisition, U = search().acquisition(gp, generator), gp.to_unit(points(6, seed=1))
    slope = slope_of(acquisition, gp)
    assert slope.func is not by_autograd
    (values, gradients), (expected, slopes) = slope(U), by_autograd(acquisition, gp, U)
    torch.testing.assert_close(values - values[0], expected - expected[0], atol=1e-5, rtol=1e-5)
    torch.testing.assert_close(gradients, slopes, atol=1e-4, rtol=1e-4)


def test_a_gain_leaves_the_slopes_of_the_variance_to_autograd(generator):
    gp = freeze(make("default"), BOUNDS)
    assert slope_of(LogNormalEntropySearch().acquisition(gp, generator), gp).func is by_autograd


@pytest.mark.parametrize("reasons", [[], ["SciPy is too new"]])
def test_each_start_finds_its_own_minimum_with_either_solver(reasons, monkeypatch):
    monkeypatch.setattr(_minimise, "get_reasons_against_fast_path", lambda *_: reasons)

    def two_wells(X):
        return (X**2 - 1).square().sum(-1), 4 * X * (X**2 - 1)

    starts, low, high = (torch.tensor(x).double() for x in ([[-0.9], [0.3]], [-2], [0.8]))
    found = _minimise.minimise_each(two_wells, starts, low, high, 50, 1e-10)
    assert found.flatten().tolist() == pytest.approx([-1, 0.8], abs=1e-4)


@pytest.mark.parametrize("size", [1, 2, 21, 500])
@pytest.mark.parametrize("trim", [0, 0.1, 0.9])
def test_the_regions_limits_are_torchs_quantiles(size, trim):
    region = SearchRegion(sample := points(size), BOUNDS, trim)
    levels = sample.new_tensor([trim / 2, 1 - trim / 2])
    expected = ((sample - region.centre) @ region.whitening).quantile(levels, dim=0)
    torch.testing.assert_close(region.limits, expected)


def test_the_proxys_shortlist_holds_the_best_of_the_whole_sample(generator):
    gp = freeze(make("paper"))
    sample = gp.to_unit(points(3000, seed=1))
    for _ in range(4):
        point = ProxyReduction().choose(Situation(gp, sample, gp.X, Domain(), 0.3, 0.1, generator))
        scores = UncertaintyReduction(gp, 0.3)(gp.from_unit(sample).unsqueeze(-2))
        assert torch.equal(point, sample[scores.argmax()])
        gp = gp.believing(point.unsqueeze(0))
