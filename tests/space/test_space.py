import math

import numpy as np
import pytest
import torch
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as td

from sale_botorch.space import Space

INF = math.inf
SEEDED = settings(max_examples=150, derandomize=True, database=None, deadline=None)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def model_mass(space, log_density):
    """The integral of a density of x, taken over the model's coordinate."""
    U = torch.linspace(0, 1, 100_001, dtype=torch.float64).unsqueeze(-1)
    X = space.from_unit(U)
    return (
        (log_density(X) + space.log_warp(X)).exp().mean() * space.model_bounds.diff(dim=0)
    ).item()


@pytest.mark.parametrize(
    "bounds",
    [
        {"x0": (0, 3), "x1": (-1, 2), "x2": (5, 6)},
        [(0, 3), (-1, 2), (5, 6)],
        np.array([(0, 3), (-1, 2), (5, 6)]),
        np.array([(0, -1, 5), (3, 2, 6)], dtype=np.float32),
        torch.tensor([(0.0, -1, 5), (3, 2, 6)]),
    ],
)
def test_every_form_of_bounds_reads_the_same(bounds):
    space = Space(bounds)
    assert space.names == ("x0", "x1", "x2")
    assert torch.equal(space.bounds, tensor([(0, -1, 5), (3, 2, 6)]))
    assert torch.equal(space.model_bounds, space.bounds)


def test_two_by_two_takes_its_only_valid_reading():
    assert Space([(0, 1), (0, 2)]).bounds.tolist() == [[0, 0], [1, 2]]
    assert Space([(0, 0), (1, 2)]).bounds.tolist() == [[0, 0], [1, 2]]
    assert Space(torch.tensor([(0.0, 1), (2, 3)])).bounds.tolist() == [[0, 1], [2, 3]]
    with pytest.raises(ValueError, match="ambiguous.*dict"):
        Space([(0, 1), (2, 3)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": {"a": (2, 1)}}, r"bounds\['a'\].*reversed"),
        ({"bounds": {"a": (1, 1)}}, "equal"),
        ({"bounds": {"a": (0, math.nan)}}, "NaN"),
        ({"bounds": {"a": (0, 1, 2)}}, "pair"),
        ({"bounds": {"a": ("0", "1")}}, "text"),
        ({"bounds": {"a": (-1e308, 1e308)}}, "too wide"),
        ({"bounds": {"a": (1e15, 1e15 + 1)}}, "too narrow"),
        ({"bounds": {3: (0, 1)}}, "strings"),
        ({"bounds": {"log_density": (0, 1)}}, "Rename"),
        ({"bounds": torch.rand(3, 2)}, "2 x d"),
        ({"bounds": np.zeros((3, 3))}, "shape"),
        ({"bounds": [(0, 1), (0,)]}, "different lengths"),
        ({}, "no parameters"),
        ({"bounds": {"a": (0, INF)}}, "'a'.*plausible"),
        ({"bounds": {"a": (0, 1)}, "plausible": {"a": (0.5, 2)}}, "within the bounds"),
        ({"bounds": {"a": (0, 1)}, "plausible": {"b": (0, 1)}}, r"plausible names \['b'\]"),
        ({"bounds": {"a": (0, INF)}, "plausible": {"a": (1, INF)}}, "finite"),
        ({"bounds": {"a": (-1, 1)}, "log_scale": ["a"]}, "negative"),
        ({"bounds": {"a": (0, 1)}, "log_scale": ["a"]}, "no logarithm"),
        ({"bounds": {"a": (1, 2)}, "log_scale": ["b"]}, r"log_scale names \['b'\]"),
        ({"bounds": {"a": (1, 2)}, "pass_as": "list"}, "pass_as"),
        ({"prior": {"a": stats.poisson(2)}}, "'a'.*discrete"),
        ({"prior": {"a": td.Poisson(2.0)}}, "'a'.*discrete"),
        ({"prior": {"a": stats.multivariate_normal([0, 0])}}, "'a'.*multivariate"),
        ({"prior": {"a": stats.norm([0, 1])}}, "'a'.*multivariate"),
        ({"prior": {"a": td.Dirichlet(torch.ones(2))}}, "'a'.*multivariate"),
        ({"prior": {"a": stats.gamma}}, "parameters set"),
        ({"prior": {"a": stats.norm(0, -1)}}, "invalid"),
        ({"prior": {"a": (0, 1)}}, "distribution"),
        ({"prior": stats.norm()}, "dict"),
        ({"prior": {"a": stats.gamma(1e-3)}}, "plausible.*vague"),
        ({"prior": {"a": stats.gamma(2)}, "bounds": {"a": (-2, -1)}}, "support"),
        ({"prior": {"a": stats.norm()}, "bounds": {"b": (0, 1)}}, "every parameter"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Space(**arguments)


@pytest.mark.parametrize(
    "prior",
    [
        stats.norm(1e12, 1e9),
        stats.expon(scale=1e-9),
        stats.gamma(0.05),
        stats.beta(0.5, 0.5),
        stats.cauchy(),
        stats.weibull_max(2),
        stats.loguniform(1e-9, 1),
        stats.uniform(0.1, 0.2),
        stats.Normal(mu=1, sigma=2),
        stats.exp(stats.Normal()),
        stats.Mixture([stats.Uniform(a=0, b=1), stats.Uniform(a=2, b=3)]),
        td.Uniform(0, 1),
        td.Gamma(2.0, 3.0),
        td.Beta(2.0, 2.0),
        td.StudentT(3.0),
        td.Pareto(1.0, 2.0),
        td.TransformedDistribution(td.Uniform(0.0, 1.0), [td.ExpTransform()]),
    ],
    ids=lambda prior: type(getattr(prior, "dist", prior)).__name__,
)
def test_the_model_box_holds_all_of_a_priors_mass(prior):
    space = Space(prior={"a": prior})
    assert model_mass(space, space.log_prior) == pytest.approx(1, abs=1e-4)
    assert space.log_prior(space.from_unit(tensor([[0], [1]]))).isfinite().all()


def test_scipy_and_torch_priors_agree():
    X = tensor([[0.3], [4.0], [-1.0]])
    expected = tensor(stats.gamma(2, scale=1 / 4).logpdf(X[:, 0].numpy()))
    assert torch.allclose(Space(prior={"a": td.Gamma(2.0, 4.0)}).log_prior(X), expected, rtol=1e-13)


def test_a_torch_prior_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    Space(prior={"a": td.Beta(2.0, 3.0)})
    assert torch.equal(torch.get_rng_state(), before)


def test_a_parameter_without_a_prior_is_uniform():
    space = Space({"a": (0, 4), "b": (None, None)}, prior={"b": stats.norm()})
    assert space.log_prior(tensor([1, 0])) == pytest.approx(stats.norm.logpdf(0) - math.log(4))


def test_a_posterior_that_piles_up_at_zero_keeps_its_mass():
    space = Space({"a": (0, INF)}, plausible={"a": (0, 5)})
    mass = model_mass(space, lambda X: -0.9 * X[:, 0].log() - X[:, 0])
    assert mass == pytest.approx(math.gamma(0.1), rel=1e-4)


def test_an_unbounded_parameter_is_linear_around_the_plausible_range():
    space = Space({"a": (-INF, INF)}, plausible={"a": (10, 12)})
    X = torch.linspace(6, 16, 11, dtype=torch.float64).unsqueeze(-1)
    low, high = space.model_bounds
    assert torch.allclose(low + space.to_unit(X) * (high - low), X)
    assert (space.log_warp(X) == 0).all()
    assert space.reach[1] > 1e8


def test_the_design_follows_the_prior_within_its_bounds():
    levels = tensor([[0.1], [0.5], [0.9]])
    X = Space({"a": (1, INF)}, prior={"a": stats.norm()}).spread(levels)
    assert np.allclose(X, stats.truncnorm(1, INF).ppf(levels.numpy()))


@st.composite
def spaces(draw):
    scale = 10.0 ** draw(st.integers(-12, 12))
    low = scale * draw(st.sampled_from([0.0, 0.1, -0.3, 7.0, -1e4, 1e4]))
    high = low + scale * draw(st.floats(0.01, 100))
    gaps = st.sampled_from([0.0, 0.5, 1e6, INF])
    bounds = (low - scale * draw(gaps), high + scale * draw(gaps))
    log_scale = draw(st.booleans())
    assume(not log_scale or bounds[0] >= 0)
    return Space({"a": bounds}, plausible={"a": (low, high)}, log_scale=["a"] * log_scale)


@SEEDED
@given(spaces())
def test_the_cube_maps_into_the_bounds_and_back(space):
    U = torch.linspace(0, 1, 101, dtype=torch.float64).unsqueeze(-1)
    X = space.from_unit(U)
    assert space.contains(X).all()
    assert (X.diff(dim=0) > 0).all()
    assert space.log_warp(X).isfinite().all()
    back = space.to_unit(X)
    assert back[[0, -1]].tolist() == [[0], [1]]
    # Next to a bound other than 0, float64 resolves the distance to one part in a thousand.
    assert torch.allclose(back, U, atol=1e-3, rtol=0)
    assert space.contains(space.spread(U)).all()


@SEEDED
@given(spaces(), st.floats(0.01, 0.99))
def test_log_warp_is_the_log_slope(space, u):
    U = tensor([u]).requires_grad_()
    X = space.from_unit(U)
    (slope,) = torch.autograd.grad(X.sum(), U)
    expected = (slope / space.model_bounds.diff(dim=0)).log().item()
    assert space.log_warp(X).item() == pytest.approx(expected, abs=1e-3)


@SEEDED
@given(st.integers(-12, 12), st.sampled_from([(0, INF), (-INF, INF), (-INF, 5), (0.5, 5)]))
def test_units_do_not_change_the_cube(exponent, bounds):
    def in_cube(unit):
        space = Space([np.multiply(bounds, unit)], plausible=[(unit, 3 * unit)])
        return space.to_unit(unit * tensor([[0.6], [2.0], [4.9]]))

    assert torch.allclose(in_cube(10.0**exponent), in_cube(1.0), atol=1e-2, rtol=0)
