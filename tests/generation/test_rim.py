import torch

from sale_botorch.generation.audit import Audit
from sale_botorch.generation.rim import open_side, tips
from sale_botorch.models import LogDensityGP
from sale_botorch.models.domain import Domain
from sale_botorch.models.observations import Observations
from sale_botorch.models.scalar.freezing import freeze
from tests.surrogates import fit

SD = 0.05
SQUARE = torch.tensor([[0.0] * 2, [1.0] * 2], dtype=torch.float64)


def bowl(Z):
    return -Z.square().sum(-1) / 2


def rippled(Z):
    return bowl(Z) + 0.5 * (3 * Z[:, 0] + 2 * Z[:, 1]).sin()


def audit_of(function, calls, generator):
    """`calls` and the points that `function` takes are in sds from the mode."""
    sample = 0.5 + SD * torch.randn(600, 2, generator=generator).double()
    X, y = 0.5 + SD * calls, function(calls)
    surrogate = freeze(fit(LogDensityGP(X, y.unsqueeze(-1), SQUARE)))
    return Audit(surrogate, Domain(), Observations(X, y, 0 * y), sample)


def grid(right):
    axes = (torch.linspace(-3, top, 8, dtype=torch.float64) for top in (right, 3))
    return torch.cartesian_prod(*axes)


def test_a_call_goes_to_the_side_that_none_has_reached(generator):
    (point,) = open_side(audit_of(bowl, grid(right=0.5), generator), 0.1)
    assert (point[0] - 0.5) / SD > 0.5
    assert len(open_side(audit_of(bowl, grid(right=3), generator), 0.15)) == 0


def test_tips_lie_where_the_calls_end(generator):
    audit = audit_of(rippled, grid(right=-0.5), generator)
    points = tips(audit, 2, generator)
    assert len(points) and ((points[:, 0] - 0.5) / SD > -0.5).all()
    assert (audit.surrogate.sd(points) > 0.3).all()


def test_a_posterior_that_is_known_all_round_has_no_tips(generator):
    assert len(tips(audit_of(bowl, grid(right=3), generator), 2, generator)) == 0
