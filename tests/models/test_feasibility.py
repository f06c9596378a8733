import math

import pytest
import torch

from sale_botorch.models.feasibility import learn_feasibility
from sale_botorch.models.observations import Observations


def cloud(n, generator):
    return 0.5 + 0.1 * torch.randn(n, 2, generator=generator).double()


def in_disc(U):
    return (U - torch.tensor([0.4, 0.5])).norm(dim=-1) < 0.2


def observe(U, outside=None, failure_rate=0.0, generator=None):
    y = -50 * (U - 0.5).square().sum(-1)
    if outside is not None:
        y[~in_disc(U)] = outside
    y[torch.rand(len(U), generator=generator) < failure_rate] = math.nan
    return Observations(U, y, torch.zeros_like(y))


@pytest.mark.parametrize("count", [150, 700])
@pytest.mark.parametrize(("outside", "rate"), [(-math.inf, 0), (math.nan, 0), (math.nan, 0.1)])
def test_a_curved_edge_is_learned_without_holes(outside, rate, count, generator):
    region = learn_feasibility(observe(cloud(count, generator), outside, rate, generator))
    U = cloud(4000, generator)
    assert (region.contains(U) != in_disc(U)).double().mean() < 0.05
    assert region.contains(U[(U - torch.tensor([0.4, 0.5])).norm(dim=-1) < 0.15]).all()


@pytest.mark.parametrize("rate", [0.0, 0.05, 0.3])
def test_failures_at_random_make_no_region(rate, generator):
    for _ in range(10):
        assert learn_feasibility(observe(cloud(100, generator), None, rate, generator)) is None


@pytest.mark.parametrize("centres", [[(0.6, 0.5)], [(0.6, 0.5), (0.44, 0.44)]])
def test_small_patches_of_failures_are_learned(centres, generator):
    def in_patch(U):
        return (torch.cdist(U, torch.tensor(centres).double()) < 0.06).any(-1)

    data, U = observe(cloud(150, generator), generator=generator), cloud(4000, generator)
    data.y[in_patch(data.X)] = math.nan
    assert (learn_feasibility(data).contains(U) == in_patch(U)).double().mean() < 0.05
