"""Fixed values, periodic parameters and constraints."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

from sale_botorch.space import Space, circular

TAU = math.tau


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def rand(generator, *shape):
    return torch.rand(shape, generator=generator, dtype=torch.float64)


@pytest.mark.parametrize("g", [9.81, np.float64(9.81), np.array(9.81), tensor(9.81)])
def test_a_fixed_value_keeps_its_column_and_has_no_axis(g, generator):
    prior = {"a": stats.norm(), "g": stats.norm(9, 1)}
    space = Space({"a": (None, None), "g": g, "b": (1, 3)}, prior=prior, log_scale=["g", "b"])
    without = Space({"a": (None, None), "b": (1, 3)}, prior={"a": stats.norm()}, log_scale="b")
    assert (space.dim, space.cube_dim, space.fixed) == (3, 2, {"g": 9.81})
    assert torch.equal(space.model_bounds, without.model_bounds)
    U = rand(generator, 5, 2)
    for method in Space.from_unit, Space.spread:
        X, free = method(space, U), method(without, U)
        assert (X[:, 1] == 9.81).all() and torch.equal(X[:, [0, 2]], free)
    for method in Space.to_unit, Space.log_prior, Space.log_warp, Space.contains:
        assert torch.equal(method(space, X), method(without, free))
    assert space.from_unit(U[0]).shape == (3,)


def test_a_fixed_column_may_be_rounded_or_left_out_by_name():
    space = Space([(0, 1), 9.81, (0, 1)])
    assert space.points({"x2": 0.25, "x0": 0.5}).tolist() == [[0.5, 9.81, 0.25]]
    assert space.points(np.float32([0.5, 9.81, 0.25])).tolist() == [[0.5, 9.81, 0.25]]
    assert not space.contains(space.points([0.5, 9.8, 0.25]))


def test_bounds_may_list_only_the_fixed_values_where_order_does_not_matter():
    arguments = {"bounds": {"g": 9.81}, "prior": {"a": stats.norm()}}
    assert Space(**arguments, pass_as="dict").names == ("a", "g")
    with pytest.raises(ValueError, match="order"):
        Space(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": {"a": 1.0}}, "nothing to infer"),
        ({"bounds": {"a": (0, 1), "g": math.nan}}, "'g'.*finite"),
        ({"bounds": {"a": (0, 1), "g": True}}, "'g'.*real numbers"),
        ({"plausible": {"a": 0.5}}, "pair"),
        ({"periodic": ["b"]}, r"periodic names \['b'\]"),
        ({"periodic": True}, "list of names"),
        ({"periodic": "a", "log_scale": "a"}, "periodic.*log_scale"),
        ({"periodic": "a", "bounds": {"a": (0, None)}}, "'a'.*one period"),
        ({"constraint": [len, len]}, "function of one point"),
        ({"constraint": lambda x: None}, "True or False"),
        ({"constraint": lambda x: x[0] - 0.5}, "True or False"),
        ({"constraint": lambda x: np.repeat(x, 2) > 0}, r"all\(\)"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Space(**{"bounds": {"a": (0.1, 1)}} | arguments)


def test_points_are_wrapped_and_differences_go_the_short_way():
    space = Space({"angle": (0, 360), "b": (0, 360)}, periodic=["angle"])
    X = space.points([[-10, -10], [725, 5], [360, 0.1], [math.inf, 0]])
    assert X.tolist() == [[350, -10], [5, 5], [360, 0.1], [math.inf, 0]]
    assert space.difference(tensor([359, 359]), tensor([1, 1])).tolist() == [-2, 358]


def test_a_plausible_range_may_run_across_the_ends():
    space = Space({"angle": (0, 360)}, periodic="angle", plausible={"angle": (-20, 20)})
    assert space.spread(tensor([[0.25], [0.75]])).tolist() == [[350], [10]]


def test_circular_summaries_agree_with_scipy():
    x = np.random.default_rng(0).normal(355, 20, 500)
    expected = stats.circmean(x, 360, 0), stats.circstd(x, 360, 0)
    assert circular.mean_and_sd(tensor(x % 360), 0, 360) == pytest.approx(expected)
    space = Space({"angle": (0, 360)}, periodic="angle")
    assert np.allclose(space.unwrap(tensor(x % 360)[:, None])[:, 0], x)


def climb(generator, modes, n=150):
    """A design, then points around the modes of an angle, with a fixed and a plain column."""
    near = tensor(modes).repeat(n)[:n] + 1.5 * (rand(generator, n) - 0.5)
    angle = torch.cat([TAU * rand(generator, 10), near]) % TAU
    y = torch.stack([8 * (angle - mode).cos() for mode in modes]).logsumexp(dim=0)
    y[3], y[7] = math.nan, -math.inf
    return torch.stack([torch.ones_like(y), angle, rand(generator, len(y))], dim=-1), y


ANGLE = {"bounds": {"g": 1, "angle": (0, TAU), "b": (0, 1)}, "periodic": ["angle"]}


@pytest.mark.parametrize(("modes", "margin"), [([0.0], 0.3), ([5.9], 0.3), ([0.0, 3.1], 0.12)])
def test_the_cut_moves_away_from_the_modes_and_then_stays(modes, margin, generator):
    X, y = climb(generator, modes)
    first = space = Space(**ANGLE)
    moves = []
    for count in range(len(y) + 1):
        if (turned := space.facing(X[:count], y[:count])) is not space:
            space, moves = turned, [*moves, count]
    assert 1 <= len(moves) <= 3 and moves[-1] < 40
    U = space.to_unit(tensor([[1, mode, 0.5] for mode in modes]))
    assert ((U[:, 0] > margin) & (U[:, 0] < 1 - margin)).all()
    # A resumed run finds the same cube in one step.
    assert torch.equal(first.facing(X, y).model_bounds, space.model_bounds)
    assert torch.allclose(space.model_bounds.diff(dim=0), first.model_bounds.diff(dim=0))
    assert torch.allclose(space.from_unit(space.to_unit(X)), X)
    assert space.contains(space.from_unit(tensor([[0, 0], [1, 1]]))).all()
    assert space.start_box.tolist() == [[0, 0], [1, 1]]


def test_the_cut_stays_where_the_prior_jumps(generator):
    space = Space(**ANGLE, prior={"angle": stats.norm()})
    assert space.facing(*climb(generator, [0.0])) is space


@pytest.mark.parametrize(
    ("pass_as", "kind", "keys"),
    [("numpy", np.ndarray, (0, 2)), ("tensor", torch.Tensor, (0, 2)), ("dict", dict, "ab")],
)
def test_a_constraint_gets_copies_of_single_points_within_the_bounds(
    pass_as, kind, keys, generator
):
    def constraint(x):
        assert type(x) is kind and len(x) == 3 and 0 <= x[keys[0]] <= 1
        answer, x[keys[0]] = x[keys[0]] < x[keys[1]], -1.0
        return answer

    space = Space({"a": (0, 1), "g": 2, "b": (0, 1)}, constraint=constraint, pass_as=pass_as)
    U = 1.2 * rand(generator, 4, 25, 2)
    expected = (U[..., 0] < U[..., 1]) & (U <= 1).all(dim=-1)
    assert torch.equal(pickle.loads(pickle.dumps(space.cube_mask))(U), expected)
    assert space.cube_mask(U[0, 0]) == expected[0, 0] and space.cube_mask(U[:0]).shape == (0, 25)
    X = tensor([[0.1, 2, 0.2], [0.3, 2, 0.2], [-5, 2, 0.2]])
    assert space.allows(X).tolist() == [True, False, False] and X[0, 0] == 0.1


def test_a_constraint_that_raises_is_named_before_any_call_but_may_overflow():
    with pytest.raises(IndexError, match="`constraint` at .*pass_as='numpy'"):
        Space({"a": (0, 1)}, constraint=lambda x: x["a"] > 0)
    space = Space(prior={"a": stats.norm()}, constraint=lambda x: math.exp(x[0]) < 3)
    assert space.allows(tensor([[0], [2], [1e4]])).tolist() == [True, False, False]


def test_draws_meet_a_narrow_constraint_and_an_empty_one_is_refused(generator, monkeypatch):
    box = [(0, 1)] * 6
    X = Space(box, constraint=lambda x: sorted(x) == list(x)).draw(10, generator)
    assert X.shape == (10, 6) and (X.diff(dim=1) > 0).all()
    monkeypatch.setattr("sale_botorch.space.space.MAX_DRAWS", 1000)
    with pytest.raises(ValueError, match="constraint allows only 0 of"):
        Space(box, constraint=lambda x: x[0] > 2).draw(10, generator)


def test_a_constraint_is_recognised_by_its_answers():
    def signature(constraint):
        return Space([(0, 1)] * 3, constraint=constraint).constraint_signature

    assert signature(lambda x: x[0] < x[2]) == signature(lambda p: p[2] - p[0] > 0)
    assert signature(lambda x: x[0] < x[2]) != signature(lambda x: x[0] < x[2] + 0.05)
    assert signature(None) is None and Space([(0, 1)]).cube_mask is None
