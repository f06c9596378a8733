"""The audit and the looks, on a surrogate that is exactly a narrow Gaussian."""

import math
from types import SimpleNamespace

import pytest
import torch

from sale_botorch.generation import looks
from sale_botorch.generation.audit import Audit
from sale_botorch.models.domain import Domain
from sale_botorch.models.observations import Observations

SD = 0.05


def audit_of(generator, extra=(), centre=(0.5, 0.5)):
    """A ring of good calls at 1.5 sd and one at the mode, and `extra` rows of (z1, z2, miss)."""
    centre = torch.tensor(centre).double()
    surrogate = SimpleNamespace(
        offset=0.0, mean=lambda U: -((U - centre) / SD).square().sum(-1) / 2
    )
    surrogate.sd = lambda U: 0 * U[:, 0]
    ring = [(1.5 * math.cos(k), 1.5 * math.sin(k), 0) for k in torch.arange(8) * math.pi / 4]
    rows = torch.tensor([(0, 0, 0), *ring, *extra]).double()
    X = centre + SD * rows[:, :2]
    data = Observations(X, surrogate.mean(X) + rows[:, 2], 0 * X[:, 0])
    sample = centre + SD * torch.randn(2000, 2, generator=generator).double()
    return Audit(surrogate, Domain(), data, sample[Domain().permits(sample)])


@pytest.mark.parametrize("miss", [math.nan, -math.inf, -20.0])
def test_a_bad_point_counts_for_the_mass_about_it_until_a_call_beside_it_is_good(miss, generator):
    audit = audit_of(generator, [(0.75, 0, miss)])
    # A disc of radius 0.75 about (0.75, 0) holds 19% of a standard normal.
    assert audit.suspects.mass == pytest.approx(0.19, abs=0.03)
    beside = (looks.about_suspects(audit, generator)[0] - 0.5) / SD
    assert audit_of(generator, [(0.75, 0, miss), (*beside, 0)]).suspects.mass < 0.005
    assert audit_of(generator, [(0.75, 0, miss), (*beside, miss)]).suspects.mass > 0.15


def test_small_misses_and_failures_in_the_tails_count_for_nothing(generator):
    audit = audit_of(generator, [(0.75, 0, -0.3), (6, 0, math.nan), (0, -7, -50)])
    assert audit.suspects.mass == 0 and len(looks.about_suspects(audit, generator)) == 0


def test_mass_on_a_bound_prompts_one_look_at_the_other(generator):
    assert len(looks.opposite_bounds(audit_of(generator))) == 0
    (look,) = looks.opposite_bounds(audit_of(generator, centre=(0.01, 0.3)))
    assert look[0] > 0.99 and abs(look[1] - 0.3) < SD
    z = (look - torch.tensor([0.01, 0.3])) / SD
    assert len(looks.opposite_bounds(audit_of(generator, [(*z, 0)], centre=(0.01, 0.3)))) == 0


@pytest.mark.parametrize(("sd", "count"), [(0.1, 0), (3.0, 1)])
def test_a_far_end_that_is_high_is_looked_at_until_that_is_sure(sd, count, generator):
    audit = audit_of(generator, centre=(0.01, 0.3))
    near = audit.surrogate.mean
    audit.surrogate.mean = lambda U: near(torch.stack([U[:, 0].minimum(1 - U[:, 0]), U[:, 1]], -1))
    audit.surrogate.sd = lambda U: sd * U[:, 0]
    assert len(looks.opposite_bounds(audit)) == count


def test_gaps_are_filled_until_none_holds_much_mass(generator):
    Z = torch.randn(500, 2, generator=generator).double()
    calls = Z[Z[:, 0] < 0]
    rows = looks.gaps(Z, calls, 0.1, 20)
    assert 0 < len(rows) < 20 and (Z[rows, 0] > 0).all()
    assert looks.gaps(Z, torch.cat([calls, Z[rows]]), 0.1, 20) == []


@pytest.mark.parametrize(("miss", "sd"), [(0, 0), (0.5, 0.5 / 2**0.5)])
def test_twins_measure_the_noise(miss, sd, generator):
    assert looks.noise_sd(audit_of(generator, [(1e-5, 0, miss)])) == pytest.approx(sd, abs=1e-6)
