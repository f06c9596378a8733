import math

import pytest
import torch

from sale_botorch.generation.audit import Audit
from sale_botorch.generation.modes import other_mode, outposts
from sale_botorch.models import LogDensityGP
from sale_botorch.models.domain import Domain
from sale_botorch.models.observations import Observations
from sale_botorch.models.scalar.freezing import freeze
from tests.surrogates import fit

SD = 0.03
CUBE = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)
OTHER = torch.tensor([-3.0, 4.0, 3.0], dtype=torch.float64)


def bowl(Z):
    return -Z.square().sum(-1) / 2


def audit_of(function, generator, far=12, centre=0.5):
    """Calls in a round mode and some anywhere. `function` takes points in sds from that mode."""
    sample = centre + SD * torch.randn(500, 3, generator=generator).double()
    X = torch.cat([torch.rand(far, 3, generator=generator).double(), sample[:30]])
    y = function((X - centre) / SD)
    surrogate = freeze(fit(LogDensityGP(X, y.unsqueeze(-1), CUBE)))
    return Audit(surrogate, Domain(), Observations(X, y, 0 * y), sample)


def test_outposts_lie_along_each_parameter_unless_a_bound_is_near(generator):
    Z = (outposts(audit_of(bowl, generator, far=0), 6.0) - 0.5) / SD
    torch.testing.assert_close(
        Z, 6 * torch.cat([torch.eye(3), -torch.eye(3)]).double(), atol=1.2, rtol=0
    )
    assert len(outposts(audit_of(bowl, generator, far=0, centre=2.5 * SD), 6.0)) == 3


def test_distant_values_give_away_a_second_mode(generator):
    def both(Z):
        return torch.logaddexp(bowl(Z), bowl(Z - OTHER) + math.log(0.5))

    (guess,) = (other_mode(audit_of(both, generator), generator) - 0.5) / SD
    assert (guess - OTHER).norm() < 2.5


@pytest.mark.parametrize("function", [bowl, lambda Z: bowl(Z) - 0.01 * Z.pow(4).sum(-1)])
def test_one_mode_prompts_no_guess(function, generator):
    assert len(other_mode(audit_of(function, generator), generator)) == 0
