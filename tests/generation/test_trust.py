import pytest
import torch

import sale_botorch as sale
from sale_botorch.generation import ClimbAllocation, TrustClimb
from sale_botorch.generation.situation import Situation
from sale_botorch.models import LogDensityGP
from sale_botorch.models.domain import Domain
from sale_botorch.models.scalar.freezing import freeze
from tests.surrogates import fit, make

CUBE = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)


def steep(U):
    return -1e5 * (U - 0.9).square().sum(-1, keepdim=True)


def far_below(generator):
    U = 0.1 + 0.05 * torch.rand(10, 2, generator=generator).double()
    return fit(LogDensityGP(U, steep(U), CUBE))


def test_the_allocation_favours_optimisation_only_in_a_climb(generator):
    allocation = ClimbAllocation(cap=0.1, climbing=0.9)
    assert allocation(far_below(generator)) == 0.9 and allocation(make("default", 30)) == 0.1
    with pytest.raises(ValueError, match="climbing"):
        ClimbAllocation(climbing=2)


@pytest.mark.parametrize("wall", [1.0, 0.16])
def test_a_step_goes_uphill_but_stays_near_the_calls_and_in_the_domain(wall, generator):
    gp, domain = freeze(far_below(generator)), Domain(lambda U: U[..., 0] < wall)
    with torch.no_grad():
        point = TrustClimb().choose(Situation(gp, gp.X, gp.X, domain, 1.0, 0.1, generator))
    assert steep(point) > steep(gp.X).max() and point.max() < 0.3 and point[0] < wall


def test_a_posterior_a_thousandth_of_the_box_wide_is_reached_in_few_calls():
    def function(x):
        return -1e5 * ((x[0] - 0.9) ** 2 + (x[1] - x[0] + 0.2) ** 2 + (x[2] - 0.3) ** 2)

    result = sale.infer(function, [(0, 1)] * 3, budget=30, seed=0, progress=False)
    assert result.Y.max() > -3
