from functools import partial

import numpy as np
import pytest
import torch

from sale_botorch._runtime import seeded
from sale_botorch.likelihoods import Gaussian, LogNormal, StudentT
from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.likelihoods.layout import read_outputs
from sale_botorch.models.outputs.directions import Reduction
from sale_botorch.space import Space

SPACE = Space({"rate": (0.1, 3), "level": (1, 2), "sd": (0.05, 1)}, log_scale="sd")
TIMES = np.linspace(0, 2, 6000)


def simulate(x):
    return np.exp(-float(x[0]) * TIMES) + float(x[1])


OBSERVED = np.random.default_rng(0).normal(simulate([1, 1.5]), 0.1)


def reduce(likelihood, count=None):
    comparison, X = Comparison(SPACE, likelihood, ["sd"]), SPACE.draw(15, seeded(0))
    F = torch.tensor(np.array([simulate(x)[:count] for x in X]))
    comparison.score([(X[0].tolist(), read_outputs(F[0].numpy()))])
    exact = partial(comparison.log_density, SPACE)
    return Reduction(SPACE, comparison)(F[:14], 3), exact, F, SPACE.to_unit(X)


@pytest.mark.parametrize(
    "likelihood",
    [
        Gaussian(np.where(TIMES < 0.1, np.nan, OBSERVED), 0.1 + TIMES),
        Gaussian(OBSERVED, "sd", correlation=0.5),
        LogNormal(OBSERVED, "sd") + Gaussian(OBSERVED, 0.3, jitter=0.1),
    ],
    ids=repr,
)
def test_a_few_coordinates_give_the_likelihood_of_all_the_outputs(likelihood):
    reduced, exact, F, U = reduce(likelihood)
    assert reduced.F.shape[1] < 30
    assert torch.allclose(reduced.coordinates(F[:14]), reduced.F, atol=1e-3)
    # The last call is not one of those that made the basis.
    values = reduced.target.log_density(reduced.coordinates(F), U)
    assert torch.allclose(values, exact(F, U), rtol=1e-6, atol=0.02)


@pytest.mark.parametrize(
    "likelihood",
    [
        StudentT(OBSERVED, 0.1),
        Gaussian(OBSERVED, 0.1, relative=0.1),
        Gaussian(OBSERVED, "sd", jitter=0.1),
        Gaussian(OBSERVED, 0.1, correlation="sd"),
        Gaussian(OBSERVED[:5000], 0.1),
    ],
    ids=repr,
)
def test_other_likelihoods_and_fewer_outputs_are_left_whole(likelihood):
    assert reduce(likelihood, likelihood.observed.size)[0] is None
