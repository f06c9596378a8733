import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import sale_botorch as sale
from sale_botorch import SALE, Simulator
from sale_botorch.likelihoods import Batched, Gaussian
from tests.linear_model import BOX, OBSERVED, SD, TIMES, exact, line, never

# The nuisance parameter stands between the others, so that a wrong column shows.
WITH_SIGMA = {"slope": BOX["slope"], "sigma": (0.05, 2.0), "level": BOX["level"]}
KNOWN, UNKNOWN = Gaussian(OBSERVED, SD), Gaussian(OBSERVED, "sigma")
DESIGN = 6


def infer(simulate, likelihood=KNOWN, bounds=BOX, nuisance=(), **options):
    options = {"budget": DESIGN, "seed": 0, "progress": False} | options
    return sale.infer(Simulator(simulate, likelihood, nuisance), bounds, **options)


def told(likelihood=KNOWN, bounds=BOX, **options):
    return SALE(bounds, likelihood=likelihood, seed=0, **options)


def test_a_nuisance_parameter_is_integrated_out_with_its_prior_and_its_log_scale():
    prior = {"sigma": stats.lognorm(0.5, scale=0.4)}
    options = {"prior": prior, "log_scale": ["sigma"], "budget": 40}
    result = infer(line, UNKNOWN, WITH_SIGMA, ["sigma"], **options)
    grid = np.linspace(0.05, 2, 400)
    # The slope and the level are uniform on a box of area 64.
    joint = np.array([exact(sd=sd)[1] for sd in grid]) + prior["sigma"].logpdf(grid) - np.log(64)
    assert result.converged and len(result.X) < 30
    assert result.log_evidence == pytest.approx(
        special.logsumexp(joint, b=grid[1] - grid[0]), abs=0.1
    )
    means = result.sample(2000).mean(0).numpy()
    np.testing.assert_allclose(means[[0, 2]], exact()[0].mean, atol=0.02)
    assert means[1] == pytest.approx(special.softmax(joint) @ grid, abs=0.015)
    X, outputs = result.X.numpy(), result.outputs.numpy()
    np.testing.assert_array_equal(outputs, [line(x) for x in X[:, [0, 2]]])
    np.testing.assert_allclose(
        result.Y[:, 0], stats.norm.logpdf(OBSERVED, outputs, X[:, [1]]).sum(1)
    )


@pytest.mark.parametrize(
    ("pass_as", "kind"), [("numpy", np.ndarray), ("tensor", torch.Tensor), ("dict", dict)]
)
def test_the_simulator_gets_fixed_values_but_no_nuisance_and_batched_gets_all(pass_as, kind):
    given, seen = [], []
    bounds = {"g": 9.81, **WITH_SIGMA}

    def simulate(x):
        given.append(x)
        return np.ones(3)

    def function(F, X):
        seen.append(X)
        raise KeyError("enough")

    with pytest.raises(KeyError, match="enough"):
        infer(simulate, Batched(function), bounds, "sigma", pass_as=pass_as, x0=[9.81, 1, 0.5, 2])
    assert type(given[0]) is kind and seen[0][0].tolist() == [9.81, 1, 0.5, 2]
    if kind is dict:
        assert given == [{"g": 9.81, "slope": 1, "level": 2}]
    else:
        assert given[0].tolist() == [9.81, 1, 2]


def test_an_executor_gets_the_simulator_alone():
    class Unsendable(Gaussian):
        def __reduce_ex__(self, protocol):
            raise AssertionError("the likelihood stays with the run")

        def __copy__(self):
            return Gaussian(OBSERVED, SD)

    class Pickling(ThreadPoolExecutor):
        def submit(self, *task):
            return super().submit(*pickle.loads(pickle.dumps(task)))

    with Pickling(2) as executor:
        result = infer(line, Unsendable(OBSERVED, SD), executor=executor)
    assert result.Y.isfinite().all() and len(result.Y) == DESIGN


@pytest.mark.parametrize(
    "bad", [np.nan, np.full(12, np.inf), np.r_[np.ones(11), np.nan]], ids=range(3)
)
def test_outputs_that_are_not_finite_are_a_failed_call(bad):
    result = infer(lambda x: bad if x[0] == 3 else line(x), x0=[3, 0])
    assert result.Y[0].isnan() and result.outputs[0].isnan().all()
    assert result.history[0]["failure"].startswith("returned") and result.Y[1:].isfinite().all()


def test_a_likelihood_of_nan_is_zero_density_and_the_outputs_still_teach():
    run = told(Batched(lambda F, X: np.log(F[:, 0])))
    run.tell([[0, -1], [0, 1]], outputs=[[-1.0], [1.0]])
    assert run.Y[:, 0].tolist() == [-np.inf, 0]
    assert run._run.record.observations().outputs.tolist() == [[-1], [1]]


def test_outputs_of_the_wrong_size_end_the_run_and_are_kept(tmp_path):
    calls = []

    def simulate(x):
        calls.append(x)
        return line(x)

    with pytest.raises(ValueError, match="12 values.*11 values") as caught:
        infer(simulate, Gaussian(OBSERVED[:11], SD), checkpoint=tmp_path)
    assert len(calls) == len(caught.value.run.X) == 1
    # With the data put right, the call that was paid for counts.
    result = infer(line, checkpoint=tmp_path)
    assert result.X[0].tolist() == calls[0].tolist() and result.Y.isfinite().all()
    assert result.history[0]["failure"] is None and SALE.load(tmp_path).Y.isfinite().all()


def test_a_later_call_of_another_size_is_kept_but_says_nothing_of_its_point(tmp_path):
    with pytest.raises(ValueError, match="has 5 values, but had 12"):
        infer(lambda x: line(x)[: 5 if x[0] else 12], x0=[[0, 0], [1, 1]], checkpoint=tmp_path)
    run = SALE.load(tmp_path)._run
    assert run.record.evaluations[1].outputs.flat.tolist() == line([1, 1])[:5].tolist()
    assert len(run.record.observations()) == 1


@pytest.mark.parametrize(
    ("function", "error"),
    [(lambda F, X: F["key"], IndexError), (lambda F, X: -np.sum(F**2), ValueError)],
)
def test_a_likelihood_that_is_wrong_costs_no_call(function, error, tmp_path):
    with pytest.raises(error):
        infer(line, Batched(function), checkpoint=tmp_path)
    run = SALE.load(tmp_path, likelihood=KNOWN)
    assert run.Y.isfinite().tolist() == [[True]]
    np.testing.assert_array_equal(run.outputs[0], line(run.X[0]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nuisance": ["noise"]}, r"nuisance names \['noise'\]"),
        ({"nuisance": list(BOX)}, "Every free parameter"),
        ({"likelihood": UNKNOWN}, "sd='sigma', but the parameters"),
        ({"likelihood": Gaussian(OBSERVED, "level")}, "lower bound"),
        ({"noise": 0.1}, "same outputs"),
        ({"data": ([[0, 0]], [[-3.0]])}, "1 value.*12 values"),
        ({"data": pd.DataFrame({"slope": [0]})}, r"\(X, outputs\)"),
    ],
)
def test_arguments_are_refused_before_the_first_call(options, message, tmp_path):
    with pytest.raises((TypeError, ValueError), match=message):
        infer(never, checkpoint=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_told_points_may_leave_out_the_nuisance_columns():
    run = told(UNKNOWN, WITH_SIGMA, nuisance=["sigma"])
    X = run.ask(4)
    F = torch.tensor(np.array([line(x) for x in X[:, [0, 2]]]))
    run.tell(X[0], outputs=F[0])
    run.tell(X[1:3, [0, 2]].float(), outputs=F[1:3].tolist())
    run.tell(pd.DataFrame({"level": X[3:, 2], "slope": X[3:, 0]}), outputs=pd.DataFrame(F[3:]))
    assert torch.equal(run.X, X) and torch.equal(run.outputs, F) and not len(run.pending)
    run.tell([[1.0, 2.0]], outputs=[None])
    assert run.X[-1].tolist() == [1, 1.025, 2] and run.Y[-1].isnan()


def test_named_outputs_may_be_told_by_call_or_by_name():
    points = np.array([[0.0, 1.0], [1.0, 2.0]])
    calls = [{"curve": line(x), "end": line(x)[-1]} for x in points]
    columns = {key: np.array([call[key] for call in calls]) for key in ("end", "curve")}
    by_call, by_name, singly = told(), told(), told()
    by_call.tell(points, outputs=calls)
    by_name.tell(points, outputs=columns)
    singly.tell(points[0], outputs=calls[0])
    singly.tell(points[1], outputs=dict(reversed(calls[1].items())))
    for run in (by_call, by_name, singly):
        assert torch.equal(run.Y, by_call.Y)
        for key, values in columns.items():
            np.testing.assert_array_equal(run.outputs[key], values, strict=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Y": [1.0, 2.0]}, "outputs=F"),
        ({"outputs": np.ones((3, 12))}, "2 points, but has 3"),
        ({"outputs": [{"a": np.ones(12)}, np.ones(12)]}, "same outputs"),
    ],
)
def test_a_bad_tell_records_nothing(arguments, message):
    run = told()
    X = run.ask(2)
    with pytest.raises((TypeError, ValueError), match=message):
        run.tell(X, **arguments)
    run.tell(X, outputs=np.ones((2, 12)))
    assert len(run.X) == 2


def test_earlier_outputs_serve_a_model_with_a_new_nuisance_parameter(tmp_path):
    old = infer(line)
    options = {"data": (old.X, old.outputs), "budget": 0, "checkpoint": tmp_path}
    for _ in range(2):
        new = infer(never, UNKNOWN, WITH_SIGMA, ["sigma"], **options)
        assert torch.equal(new.outputs, old.outputs)
    np.testing.assert_allclose(new.predict([0.5, 1.0]).mean[0], 0.5 * TIMES + 1, atol=1e-3)
