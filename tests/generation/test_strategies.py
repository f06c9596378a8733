import math

import pytest
import torch

from sale_botorch.generation import (
    AnnealedObjectiveSampling,
    CurvatureAllocation,
    Policy,
    ProxyReduction,
    SALESampling,
    SearchRegion,
)
from sale_botorch.sampling import ESA, sample_expected_posterior
from tests.surrogates import BOUNDS, KINDS, LINE, line_model, make, points

WIDE = torch.tensor([[-50.0, -50.0], [50.0, 50.0]]).double()


def test_the_region_is_the_whitened_quantile_box(generator):
    root = torch.tensor([[1.0, 0.9], [0.9, 1.0]]).double()
    region = SearchRegion(torch.randn(20_000, 2, generator=generator).double() @ root, WIDE)
    # The 95% point of a standard normal is 1.645.
    corners = torch.tensor([[1.0, 1], [1, -1], [-1, 1], [-1, -1]]).double()
    assert region.contains(1.58 * corners @ root).all()
    assert not region.contains(1.71 * torch.eye(2).double() @ root).any()


@pytest.mark.parametrize("count", [1, 50])
def test_a_sample_of_one_point_leaves_the_whole_box(count):
    region = SearchRegion(torch.ones(count, 2), WIDE)
    assert region.contains(torch.tensor([[1.0, 1], [40, -40], [60, 0]])).tolist() == [1, 1, 0]


def test_a_sample_on_a_line_restricts_only_along_it():
    region = SearchRegion(torch.linspace(0, 1, 101).unsqueeze(-1).repeat(1, 2), WIDE)
    X = torch.tensor([[0.5, 0.5], [10.5, -9.5], [0.99, 0.99]])
    assert region.contains(X).tolist() == [1, 1, 0]


def test_the_bo_probability_on_a_known_parabola():
    x = torch.linspace(0, 1, 21).double()
    model = line_model(x.tolist(), (-8 * (x - 0.5) ** 2).tolist(), 1.0, 1e3, 1e-6)
    # The curvature is 16, and the five nearest points are 1, 1, 2, 2 and 3 steps of 0.05 away.
    spacing = 4 * 0.05 * 9 / 5
    expected = math.tanh(math.log(3) / 2 * spacing / 0.25)
    assert CurvatureAllocation()(model) == pytest.approx(expected, abs=1e-3)
    assert CurvatureAllocation(spacing=spacing)(model) == pytest.approx(0.5, abs=1e-3)
    assert CurvatureAllocation(cap=0.15)(model) == 0.15


def test_refinement_takes_ao_to_the_top_of_a_known_hill(generator):
    x = torch.linspace(0, 1, 12).double()
    model = line_model(x.tolist(), (-80 * (x - 0.43) ** 2).tolist(), 0.5, 1e3, 1e-6)
    sample = sample_expected_posterior(model, LINE, 400, generator=generator)

    def misses(iterations):
        esa = ESA(levels=3, features=64, refine_iterations=iterations)
        strategy = AnnealedObjectiveSampling(model, LINE, esa=esa, generator=generator)
        return (strategy(sample, num_samples=6) - 0.43).abs().max()

    assert misses(100) < 1e-3 < 0.02 < misses(0)


def test_the_papers_ur_branch_takes_the_best_point_of_the_sample(generator):
    model, sample = make("paper"), points(40, seed=1)
    policy = Policy(allocation=lambda model: 0.0, calibration=ProxyReduction())
    chosen = SALESampling(model, BOUNDS, policy=policy, generator=generator)(sample)
    torch.testing.assert_close(chosen[0], sample[model.posterior(sample).variance.argmax()])


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_spreads_out_and_avoids_pending_points(kind, generator):
    model = make(kind)
    sample = sample_expected_posterior(model, BOUNDS, 400, generator=generator)
    first = SALESampling(model, BOUNDS, generator=generator)(sample, num_samples=3)
    second = SALESampling(model, BOUNDS, X_pending=first, generator=generator)(sample, 3)
    X = torch.cat([first, second])
    assert ((BOUNDS[0] <= X) & (BOUNDS[1] >= X)).all() and torch.pdist(X).median() > 0.5
    assert torch.pdist(X).min() > 0


def test_batch_shapes_and_a_sample_that_is_used_up(generator):
    strategy = SALESampling(make("paper"), BOUNDS, generator=generator)
    X = strategy(points(1, seed=1).expand(2, 5, 2), num_samples=3)
    assert X.shape == (2, 3, 2) and torch.pdist(X[0]).min() > 0


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: ESA(levels=0), "ESA.levels"),
        (lambda: ESA(exchanges=3), "ESA.exchanges"),
        (lambda: CurvatureAllocation(spacing=math.nan), "spacing"),
        (lambda: Policy(calibration=ProxyReduction), "Policy.calibration"),
        (lambda: SALESampling(make("paper"), BOUNDS)(torch.zeros(4, 3)), "X must be n x 2"),
    ],
)
def test_bad_settings_are_named(build, name):
    with pytest.raises((ValueError, TypeError), match=name):
        build()
