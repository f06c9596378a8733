"""Audits of surrogates that are known in closed form, so that a check can be tested alone."""

import math
from types import SimpleNamespace

import torch

from sale_botorch._runtime import seeded
from sale_botorch.diagnostics.audit import Audit, Evidence
from sale_botorch.models import LogDensityGP
from sale_botorch.models.domain import Domain
from sale_botorch.models.observations import Observations, note_table
from sale_botorch.models.scalar.freezing import freeze
from tests.surrogates import fit

SD = 0.03
RING = [
    (0, 0),
    *((1.5 * math.cos(k * math.pi / 4), 1.5 * math.sin(k * math.pi / 4)) for k in range(8)),
]


def bowl(Z):
    return -Z.square().sum(-1) / 2


def audit_of(calls=RING, misses=(), notes=(), centre=0.5, mean=bowl, sd=None, gp=False, **evidence):
    """Draws from a round Gaussian, and calls. Points are in its sds from its centre.

    The surrogate is `mean` and `sd`, or a GP fitted to the calls. The last calls differ from
    `mean` by `misses`, and have `notes`.
    """
    Z, centre = torch.as_tensor(calls).double(), torch.tensor(centre).double()
    X, dim, sd = centre + SD * Z, Z.shape[-1], sd or (lambda Z: 0 * Z[:, 0])
    y = mean(Z) + Z.new_tensor([0] * (len(Z) - len(misses)) + list(misses))
    surrogate = SimpleNamespace(
        offset=0.0, best=0.0, noise_sd=0.0, climbing=False, columns=tuple(range(dim))
    )
    surrogate.mean = lambda U: mean((U - centre) / SD)
    surrogate.sd = lambda U: sd((U - centre) / SD)
    surrogate.moments = lambda U, _: (surrogate.mean(U), surrogate.sd(U))
    if gp:
        cube = torch.tensor([[0.0] * dim, [1.0] * dim]).double()
        surrogate = freeze(fit(LogDensityGP(X, y.unsqueeze(-1), cube)))
    table = note_table([None] * (len(X) - len(notes)) + list(notes), X)
    data = Observations(X, y, 0 * X[:, 0], table=table)
    draws = centre + SD * torch.randn(2000, dim, generator=seeded(0)).double()
    given = Evidence(data, X.new_empty(0, 3), **{"exact": True, "active": True} | evidence)
    return Audit(surrogate, Domain(), given, draws[Domain().permits(draws)])


def in_sds(U, centre=0.5):
    return (U - U.new_tensor(centre)) / SD


def grid(right):
    axes = (torch.linspace(-3, top, 8, dtype=torch.float64) for top in (right, 3))
    return torch.cartesian_prod(*axes)
