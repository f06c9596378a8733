import json
import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from botorch.models.utils.priors import BetaPrior
from gpytorch import priors as gp
from scipy import stats
from torch import distributions as td

from sale_botorch.space import Space
from sale_botorch.space.priors import build_distribution, read_prior

INF, PI = math.inf, math.pi
N = stats.Normal(mu=1.0, sigma=0.5)
U = stats.Uniform(a=1.0, b=3.0)
Gamma = stats.make_distribution(stats.gamma)


def mixture(parts):
    return td.MixtureSameFamily(td.Categorical(torch.tensor([1.0, 3.0])), parts)


def transformed(base, *transforms):
    return td.TransformedDistribution(base, list(transforms))


def mass(space, up_to=INF):
    """The prior's integral over the cube, as a run would take it."""
    X = space.from_unit((torch.arange(40_000.0, dtype=torch.float64)[:, None] + 0.5) / 40_000)
    density = (space.log_prior(X) + space.log_warp(X)).exp() * (X[:, 0] < up_to)
    return (density.mean() * space.model_bounds.diff(dim=0)).item()


# Each with a point and the mass below it, from a closed form or from the library itself.
PRIORS = {
    "half-open truncnorm": (stats.truncnorm(0, INF), 1, 0.6827),
    "undeclared edge": (stats.pearson3(-2), 0, 1 / math.e),
    "histogram": (stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]), density=True)(loc=1), 3.5, 0.625),
    "make_distribution": (Gamma(a=2.0), 1, 1 - 2 / math.e),
    "shifted and flipped": (3 - 2 * Gamma(a=2.0), 1, 2 / math.e),
    "truncated normal": (stats.truncate(N, lb=0.3), 1, None),
    "truncated far out": (stats.truncate(stats.Normal(), lb=10.0), 10.1, None),
    "truncated gamma": (stats.truncate(Gamma(a=2.0), 1.0, 4.0), 2, None),
    "exp": (stats.exp(N), 2, None),
    "log": (stats.log(U), 0.5, None),
    "abs": (stats.abs(N - 0.8), 0.5, None),
    "square": (N**2, 1, None),
    "reciprocal": (2 / U, 1, 0.5),
    "power of ten": (10**U, 100, 0.5),
    "order statistic": (stats.order_statistic(U, r=2, n=2), 2, 0.25),
    "SciPy mixture": (stats.Mixture([N, U], weights=[0.2, 0.8]), 1, 0.1),
    "Gumbel": (td.Gumbel(0.0, 1.0), 0, 1 / math.e),
    "batch of one": (td.Normal(torch.zeros(1), torch.ones(1)), 1, 0.8413),
    "Independent": (td.Independent(td.Normal(torch.zeros(1), torch.ones(1)), 1), 1, 0.8413),
    "MultivariateNormal": (td.MultivariateNormal(torch.zeros(1), 4 * torch.eye(1)), 2, 0.8413),
    "ContinuousBernoulli": (td.ContinuousBernoulli(0.2), 0.5, 2 / 3),
    "RelaxedBernoulli": (td.RelaxedBernoulli(torch.tensor(2.0), 0.3), 0.5, 0.7),
    "mixture of uniforms": (mixture(td.Uniform(torch.zeros(2), torch.tensor([2.0, 4]))), 2, 0.625),
    "mixture of normals": (mixture(td.Normal(torch.tensor([-9.0, 9]), 1.0)), 0, 0.25),
    "log-uniform": (transformed(td.Uniform(0.0, 2.0), td.ExpTransform()), math.e, 0.5),
    "negated": (transformed(td.Exponential(1.0), td.AffineTransform(0, -1)), -1, 1 / math.e),
    "log of a gamma": (transformed(td.Gamma(2.0, 1.0), td.ExpTransform().inv), 0, 1 - 2 / math.e),
    "logit-normal": (transformed(td.Normal(1.0, 1.0), td.SigmoidTransform()), 0.5, 0.1587),
    "folded": (transformed(td.Normal(0.0, 1.0), td.AbsTransform()), 1, 0.6827),
    "HalfNormalPrior": (gp.HalfNormalPrior(2.0), 2, 0.6827),
    "HalfCauchyPrior": (gp.HalfCauchyPrior(2.0), 2, 0.5),
    "LogNormalPrior": (gp.LogNormalPrior(0.0, 1.0), math.e, 0.8413),
    "GammaPrior": (gp.GammaPrior(2.0, 1.0), 1, 1 - 2 / math.e),
    "NormalPrior": (gp.NormalPrior(0.0, 1.0), 1, 0.8413),
    "UniformPrior": (gp.UniformPrior(1.0, 5.0), 2, 0.25),
    "SmoothedBoxPrior": (gp.SmoothedBoxPrior(1.0, 3.0, 0.1), 2, 0.5),
    "BetaPrior": (BetaPrior(2.0, 1.0), 0.5, 0.25),
}


@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_has_its_law_and_comes_back_from_json_and_from_pickle(name):
    distribution, point, below = PRIORS[name]
    space = Space(prior={"a": distribution})
    below = distribution.cdf(point) if below is None else below
    assert (mass(space), mass(space, point)) == pytest.approx((1, below), abs=3e-3)
    design = space.spread((torch.arange(100.0, dtype=torch.float64)[:, None] + 0.5) / 100)
    assert (design < point).double().mean() == pytest.approx(below, abs=0.02)
    recipe = json.loads(json.dumps(space.parameters[0].prior.recipe, allow_nan=False))
    for copy in Space(prior={"a": build_distribution(recipe)}), pickle.loads(pickle.dumps(space)):
        assert torch.equal(copy.model_bounds, space.model_bounds)
        assert torch.equal(copy.log_prior(design), space.log_prior(design))
    assert space.hints == () and space.periodic == ()


def test_bounds_may_lie_far_out_in_a_torch_priors_tails():
    space = Space({"a": (-10, 60)}, prior={"a": td.Gumbel(0.0, 1.0)})
    assert mass(space) == pytest.approx(1, abs=1e-3)


def test_a_class_of_the_users_keeps_its_own_density_and_pickles():
    class Tilted(td.Uniform):
        def log_prob(self, x):
            return (2 * x).log()

    prior = pickle.loads(pickle.dumps(read_prior(Tilted(0.0, 1.0), "a")))
    assert prior.recipe is None and prior.log_prob(np.array([0.25])) == math.log(0.5)


class Empty(td.Distribution):
    arg_constraints = {}


@pytest.mark.parametrize(
    ("distribution", "message"),
    [
        (gp.HorseshoePrior(0.1), "HorseshoePrior"),
        (gp.NormalPrior(0.0, 1.0, transform=torch.log), "NormalPrior.*Jacobian"),
        (gp.NormalPrior(0.0, -1.0), "invalid"),
        (gp.LKJPrior(2, 1.0), "multivariate"),
        (mixture(td.Poisson(torch.ones(2))), "discrete"),
        (transformed(td.VonMises(0.0, 1.0), td.ExpTransform()), "circular"),
        (transformed(td.Normal(0.0, 1.0), td.PowerTransform(torch.tensor(2.0))), "monotone"),
        (Empty(), "Empty.*cannot be computed"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_what_cannot_be_a_prior_is_refused_by_name(distribution, message):
    with pytest.raises(ValueError, match=f"'depth'.*{message}"):
        Space(prior={"depth": distribution})


@pytest.mark.parametrize(
    ("distribution", "given", "bounds"),
    [
        (stats.vonmises(2), None, (-PI, PI)),
        (stats.vonmises(2, loc=3), (0, 2 * PI), (0, 2 * PI)),
        (stats.vonmises(2), (0, None), (0, 2 * PI)),
        (stats.vonmises(2, loc=180, scale=180 / PI), None, (0, 360)),
        (stats.wrapcauchy(0.5), None, (0, 2 * PI)),
        (stats.wrapcauchy(0.5), (-PI, PI), (-PI, PI)),
        (td.VonMises(3.0, 40.0), None, (-PI, PI)),
        (mixture(td.VonMises(torch.tensor([0.0, 3]), 4.0)), None, (-PI, PI)),
        (transformed(td.VonMises(0.0, 2.0), td.AffineTransform(0, 180 / PI)), None, (-180, 180)),
    ],
)
def test_a_circular_prior_is_periodic_on_one_turn(distribution, given, bounds):
    space = Space(given and {"a": given}, prior={"a": distribution})
    assert space.periodic == ("a",) and space.bounds[:, 0].tolist() == pytest.approx(bounds)
    assert mass(space) == pytest.approx(1, abs=1e-4)
    for level in 0.2, 0.7:
        assert mass(space, space.parameters[0].spread(np.array([level])).item()) == pytest.approx(
            level, abs=1e-3
        )
    assert pickle.loads(pickle.dumps(space)).parameters[0].prior.period is not None


def test_part_of_a_turn_is_not_periodic():
    space = Space({"a": (0, PI)}, prior={"a": stats.vonmises(2)})
    assert space.periodic == () and mass(space) == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize(
    "distribution",
    [
        td.Normal(2459000.37, 0.03),
        td.Uniform(2459000.1, 2459000.9),
        gp.NormalPrior(-2459000.37, 0.03),
        stats.norm(np.float32(2459000.37), 0.03),
        transformed(td.Normal(0.0, 1.0), td.AffineTransform(torch.tensor(2459000.37), 0.03)),
    ],
)
def test_a_float32_prior_that_lost_its_digits_gets_a_hint_that_is_saved_with_it(distribution):
    with pytest.warns(UserWarning, match="'epoch'.*float32.*0.12"):
        space = Space(prior={"epoch": distribution})
        loaded = Space(prior={"epoch": build_distribution(space.parameters[0].prior.recipe)})
    assert len(space.hints) == 1 and loaded.hints == space.hints


@pytest.mark.parametrize(
    "distribution",
    [
        td.Normal(2459000.37, 10.0),
        td.Normal(*torch.tensor([2459000.37, 0.03], dtype=torch.float64)),
        td.Gamma(1e6, 1e9),
        stats.norm(2459000.37, np.float32(0.03)),
        transformed(td.Normal(0.0, 1.0), td.AffineTransform(2459000.37, 0.03)),
    ],
)
def test_a_prior_that_kept_its_digits_gets_none(distribution):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert Space(prior={"epoch": distribution}).hints == ()
