import math
import pickle
import tempfile

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from sale_botorch import SALE, Config


def branches(run):
    return [evaluation.branch for evaluation in run._run.record.evaluations]


def test_the_design_is_a_latin_hypercube_whatever_the_config():
    X = SALE([(0, 20)] * 3, config=Config(initial_points=20), seed=1).ask(20)
    assert (torch.arange(20) == X.floor().sort(dim=0).values.T).all()
    assert torch.equal(X, SALE([(0, 20)] * 3, config=Config.paper(), seed=1).ask(20))
    assert not torch.equal(SALE([(0, 1)] * 3).ask(), SALE([(0, 1)] * 3).ask())


def test_the_design_keeps_to_the_plausible_box_and_out_of_a_priors_gap():
    prior = {"a": stats.norm(), "b": stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3]))}
    X = SALE(prior=prior, plausible={"a": (5, 6), "b": (0, 3)}, seed=0).ask(30)
    assert ((X[:, 0] > 5) & (X[:, 0] < 6)).all()
    assert not ((X[:, 1] > 1) & (X[:, 1] < 2)).any()


def test_a_batch_spreads_out_like_repeated_asks(box, gaussian):
    batch, single = SALE(box, seed=0), SALE(box, seed=0)
    for run in (batch, single):
        X = run.ask(12)
        run.tell(X, gaussian(X.T))
    X = batch.ask(4)
    assert torch.equal(X, torch.cat([single.ask() for _ in range(4)]))
    assert torch.equal(X, batch.pending)
    assert torch.pdist(X).min() > 0.05


def test_looking_at_the_result_does_not_change_the_points(box, gaussian):
    points = []
    for looks in (False, True):
        run = SALE(box, seed=0)
        X = run.ask(14)
        run.tell(X[:9], gaussian(X[:9].T))
        if looks:
            assert run.result().stop_reason == "running"
        run.tell(X[9:], gaussian(X[9:].T))
        points.append(run.ask())
    assert torch.equal(*points)


@pytest.mark.parametrize(
    "rounded", [lambda X: X.float(), lambda X: [[float(f"{v:.8g}") for v in x] for x in X]]
)
def test_rounded_points_are_recorded_as_they_were_asked(rounded):
    run = SALE({"a": (1e-9, 1e-6), "b": (1e12, 3e12)}, log_scale=["a"], seed=0)
    X = run.ask(5)
    run.tell(rounded(X.flip(0)), np.zeros(5))
    assert torch.equal(run.X, X.flip(0))
    assert len(run.pending) == 0


def test_coarsely_rounded_points_answer_their_queries_but_keep_their_own_place(box, tmp_path):
    run = SALE(box, seed=0)
    X = run.ask(3)
    run.tell(X.round(decimals=2), np.zeros(3))
    assert torch.equal(run.X, X.round(decimals=2))
    assert len(run.pending) == 0
    run.save(tmp_path)
    assert torch.cdist(SALE.load(tmp_path).ask(), X).min() > 0.1


def test_duplicates_and_points_on_a_bound_are_welcome():
    run = SALE({"a": (0, math.inf), "b": (0, 0.1)}, plausible={"a": (0, 3)}, seed=0)
    X = np.random.default_rng(0).uniform(0, [3, 0.1], (8, 2)).tolist()
    X += [X[0], [0.0, 0.05], [1.0, np.float32(0.1)], [1.0, 0.0]]
    run.tell(X, [-a - b for a, b in X])
    assert run.X[-2].tolist() == [1.0, 0.1]
    run.tell(run.ask(), -1.0)
    assert branches(run)[-1] in ("bo", "ur")
    assert math.isfinite(run.result().log_evidence)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 0], [0, 9]], [1, 2]), r"row 1 has b=9.0, not within \(-3.0, 5.0\)"),
        (([[0, math.nan]], [1]), "b=nan"),
        (([[0, 0], [1, 1]], [1, math.inf]), r"Row 1.*\+inf"),
        (([[0, 0], [1, 1]], [[1, 2]]), "shape"),
        (([[0, 0]], None), "None"),
        (([[0, 0]], ["low"]), "text"),
        (([[0, 0]], [1], [-1]), "Yvar=-1"),
    ],
)
def test_a_bad_tell_changes_nothing(box, arguments, message):
    run = SALE(box, seed=0, x0=[0, 0])
    run.ask()
    with pytest.raises((TypeError, ValueError), match=message):
        run.tell(*arguments)
    assert (len(run.X), len(run.pending)) == (0, 1)


def test_a_run_with_priors_can_be_copied_between_processes():
    run = SALE(prior={"a": torch.distributions.Gamma(2.0, 1.0), "b": stats.norm()}, seed=0)
    run.tell(run.ask(10), np.zeros(10))
    assert torch.equal(pickle.loads(pickle.dumps(run)).ask(), run.ask())


def test_limits(box):
    with pytest.warns(UserWarning, match="21 parameters"):
        SALE([(0, 1)] * 21)
    with pytest.raises(ValueError, match="10,000"):
        SALE(box).ask(10_001)
    with pytest.raises(ValueError, match="budget=30"):
        SALE(box, budget=30).ask(31)
    with pytest.raises(RuntimeError, match="too few"):
        SALE(box).result()


def test_torchs_default_device_and_dtype_are_not_used(box, gaussian):
    with torch.device("meta"):
        run = SALE(box, prior={"a": stats.norm()}, seed=0)
        X = run.ask(10)
        run.tell(X, [-math.inf] * 9 + [0.0])
        X = run.ask(3)
    assert (X.device.type, X.dtype) == ("cpu", torch.float64)


ACTIONS = st.one_of(
    st.tuples(st.just("ask"), st.integers(1, 3)),
    st.tuples(st.sampled_from(["tell", "fail", "reload"]), st.integers(0, 9)),
    st.tuples(st.just("own"), st.floats(0.1, 2)),
)


@settings(max_examples=15, derandomize=True, database=None, deadline=None)
@given(st.lists(ACTIONS, min_size=6, max_size=12), st.integers(0, 99), st.booleans())
def test_saving_and_loading_anywhere_changes_nothing(actions, seed, with_prior):
    problem = {"prior": {"a": stats.gamma(2)}} if with_prior else {"bounds": {"a": (0, 3)}}
    config = Config(initial_points=3)
    plain, reloaded = (SALE(**problem, seed=seed, x0=[1.0], config=config) for _ in range(2))
    told, asked = 0, []
    with tempfile.TemporaryDirectory() as folder:
        for action, argument in [("ask", 2), ("tell", 0), ("tell", 0), *actions]:
            if action == "reload":
                reloaded.save(folder)
                reloaded = SALE.load(folder)
            elif action == "ask":
                asked += plain.ask(argument).flatten().tolist()
                reloaded.ask(argument)
            elif action == "own" or len(plain.pending):
                x = argument if action == "own" else plain.pending[argument % len(plain.pending)]
                told += 1
                for run in (plain, reloaded):
                    run.tell(x, math.nan if action == "fail" else -((x - 1) ** 2))
            assert torch.equal(plain.pending, reloaded.pending)
    assert torch.equal(plain.X, reloaded.X)
    assert np.array_equal(plain.Y, reloaded.Y, equal_nan=True)
    assert branches(plain) == branches(reloaded)
    assert len(plain.X) == told
    assert len(set(asked)) == len(asked)
