import math
import random
import re
import signal

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import sale_botorch as sale
from sale_botorch.loop.algorithm import Algorithm
from sale_botorch.storage.checkpoint import Checkpoint


def at_call(number, action, function):
    """`function`, except that call `number` does `action`."""
    calls = []

    def wrapped(x):
        calls.append(x)
        return action() if len(calls) == number else function(x)

    return wrapped


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


def saved_run(text):
    return sale.SALE.load(re.search(r"saved in (.+?) \(", text).group(1))


def test_a_gaussian_is_recovered_and_the_run_stops_early(infer, gaussian, capsys):
    result = infer(gaussian, budget=None, tolerance=0.05, progress=True)
    assert (result.stop_reason, result.converged) == ("tolerance", True)
    assert len(result.X) < 100
    assert result.log_evidence == pytest.approx(math.log(2 * math.pi), abs=0.1)
    assert result.sample(4000).mean(0).tolist() == pytest.approx([0, 1], abs=0.1)
    bar = capsys.readouterr().err
    assert f"{len(result.X)}/250" in bar
    assert "initial design" in bar
    assert "\r" not in bar and "done early" in bar.splitlines()[-1]
    assert f"best={result.Y.max():.6g}" in bar


def conjugate_error(seed):
    """The error of the evidence of a normal sample under a known-form prior."""
    n, mean, shape, rate = 12, 1.3, 3.0, 2.0
    data = np.random.default_rng(1).normal(mean, 1.0, n)
    waits = np.random.default_rng(2).exponential(0.5, n)
    exact = stats.multivariate_normal(np.zeros(n), np.eye(n) + 4.0).logpdf(data)
    exact += shape * math.log(rate) - (shape + n) * math.log(rate + waits.sum())
    exact += special.gammaln(shape + n) - special.gammaln(shape)

    def log_likelihood(p):
        exponential = n * math.log(p["rate"]) - p["rate"] * waits.sum()
        return stats.norm.logpdf(data, p["mean"]).sum() + exponential

    prior = {"mean": stats.norm(0, 2), "rate": torch.distributions.Gamma(shape, rate)}
    result = sale.infer(log_likelihood, prior=prior, pass_as="dict", seed=seed, progress=False)
    return result.log_evidence - exact


def test_the_evidence_of_a_conjugate_model_from_its_prior_alone():
    assert abs(conjugate_error(seed=0)) < 0.1


def test_units_and_offsets_do_not_matter(infer):
    def log_density(x):
        return 1e8 - 0.5 * ((x[0] / 1e-9 - 5) ** 2 + (x[1] / 1e12 - 5) ** 2)

    bounds = {"small": (0.5e-9, 10e-9), "large": (0, math.inf)}
    plausible = {"large": (3e12, 8e12)}
    result = infer(log_density, bounds=bounds, plausible=plausible, log_scale=["small"], budget=40)
    assert result.log_evidence - 1e8 == pytest.approx(math.log(2 * math.pi * 1e3), abs=0.1)
    assert result.log_prob([5e-9, 5e12]).item() == pytest.approx(-math.log(2e3 * math.pi), abs=0.1)


def test_points_follow_from_the_seed_alone(infer, gaussian):
    def global_states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before = global_states()
    long = infer(gaussian, budget=14)
    short = infer(gaussian, budget=11, tolerance=0.01)
    assert torch.equal(long.X[:11], short.X)
    assert (short.stop_reason, len(long.history)) == ("budget", 14)
    assert global_states() == before


def test_a_function_that_alters_its_argument_leaves_the_record_alone(infer, gaussian):
    def careless(x):
        value = gaussian(x)
        x[:] = 99
        return value

    result = infer(careless, x0=[0.5, 0.25], budget=11)
    assert result.X[0].tolist() == [0.5, 0.25]
    assert result.Y[:, 0].tolist() == [gaussian(x) for x in result.X.numpy()]


def test_data_is_free_and_replaces_the_design(infer, gaussian):
    X = np.random.default_rng(0).uniform(-2, 2, (10, 2))
    frame = pd.DataFrame({"log_density": gaussian(X.T), "b": X[:, 1], "a": X[:, 0]})
    result = infer(gaussian, data=frame, budget=2)
    branches = [row["branch"] for row in result.history]
    assert branches[:10] == ["data"] * 10
    assert len(branches) == 12 and "initial" not in branches
    assert np.array_equal(result.X[:10], X)


def test_failures_are_recorded_with_their_causes(infer, gaussian):
    function = at_call(2, lambda: 1 / 0, gaussian)
    function = at_call(4, lambda: math.nan, at_call(5, lambda: -1e300, function))
    result = infer(function)
    causes = {i: row["failure"] for i, row in enumerate(result.history) if row["failure"]}
    assert causes == {1: "ZeroDivisionError: division by zero", 3: "returned NaN"}
    assert result.Y[[1, 3]].isnan().all()
    assert result.Y[5] == -1e300
    assert "2 failed" in result.summary()


def test_a_tiny_feasible_region_is_found_from_x0(box):
    run = sale.SALE(box, x0=[0.0, 1.0], seed=0)
    for _ in range(45):
        x = run.ask()[0]
        run.tell(x, 0.0 if math.hypot(x[0], x[1] - 1) < 0.05 else -math.inf)
        if run.Y.isfinite().sum() == 4:
            return
    pytest.fail("A region of 1e-4 of the box was not hit three more times.")


def test_a_budget_without_finite_values_is_explained(infer):
    with pytest.raises(RuntimeError, match="Only 0 of 20.*x0") as caught:
        infer(lambda x: -math.inf, budget=20)
    assert len(caught.value.run.X.unique(dim=0)) == 20


@pytest.mark.parametrize(("kind", "expected_calls"), [(NameError, 3), (ValueError, 12)])
def test_a_typo_is_not_a_region(infer, tmp_path, kind, expected_calls):
    calls = []

    def broken(x):
        calls.append(x)
        raise kind("oops")

    with pytest.raises(kind, match="oops") as caught:
        infer(broken, budget=50, checkpoint=tmp_path)
    assert caught.traceback[-1].name == "broken"
    assert len(calls) == expected_calls
    mended = sale.SALE.load(tmp_path)
    assert len(mended.X) == 0
    assert np.array_equal(mended.ask(3), calls[:3])


@pytest.mark.parametrize(
    ("returned", "message"), [(math.inf, r"\+inf"), (None, "None"), ([1.0, 2.0], "one number")]
)
def test_a_rejected_value_loses_no_other(infer, gaussian, returned, message):
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        infer(at_call(5, lambda: returned, gaussian))
    assert len(caught.value.run.X) == 4
    assert torch.equal(saved_run(caught.value.__notes__[-1]).Y, caught.value.run.Y)


def test_a_fault_in_the_surrogate_loses_nothing(infer, gaussian, monkeypatch):
    monkeypatch.setattr(Algorithm, "propose", lambda *_: 1 / 0)
    monkeypatch.setattr(Algorithm, "state_dict", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError) as caught:
        infer(gaussian)
    assert len(saved_run(caught.value.__notes__[-1]).X) == sale.Config().initial_size(2)


def test_a_lost_checkpoint_folder_loses_nothing(infer, gaussian, tmp_path):
    log = tmp_path / "evaluations.jsonl"
    with pytest.raises(OSError) as caught:
        infer(at_call(3, lambda: log.unlink() or -1.0, gaussian), checkpoint=tmp_path)
    assert saved_run(caught.value.__notes__[-1]).Y[2:].tolist() == [[-1.0]]


def test_ctrl_c_returns_the_result_so_far(infer, gaussian):
    with pytest.warns(UserWarning, match="interrupted") as warned:
        result = infer(at_call(11, press_ctrl_c, gaussian))
    assert (result.stop_reason, len(result.X)) == ("interrupted", 10)
    assert torch.equal(saved_run(str(warned[-1].message)).X, result.X)


def test_ctrl_c_waits_until_a_value_is_recorded(infer, gaussian, tmp_path, monkeypatch):
    write_log = Checkpoint.write_log

    def interrupted_write(checkpoint, evaluations):
        if len(evaluations) == 2:
            press_ctrl_c()
        write_log(checkpoint, evaluations)

    monkeypatch.setattr(Checkpoint, "write_log", interrupted_write)
    with pytest.raises(KeyboardInterrupt) as caught:
        infer(gaussian, checkpoint=tmp_path)
    assert len(caught.value.run.X) == len(sale.SALE.load(tmp_path).X) == 2


def test_the_callback_sees_each_step_and_can_stop(infer, gaussian):
    steps = []

    def callback(step):
        steps.append(step)
        return np.True_ if step.calls == 9 else 1

    result = infer(gaussian, callback=callback)
    assert (result.stop_reason, len(result.X)) == ("callback", 9)
    assert torch.equal(torch.stack([step.x for step in steps]), result.X)
    assert [step.best for step in steps] == result.Y[:, 0].cummax(0).values.tolist()


@pytest.mark.parametrize(("noise", "variance"), [(0.5, 0.25), ("returned", 4.0), ("infer", 0.0)])
def test_noise_reaches_the_surrogate(infer, gaussian, noise, variance):
    steps = []
    function = (lambda x: (gaussian(x), 2.0)) if noise == "returned" else gaussian
    infer(function, noise=noise, budget=11, callback=steps.append)
    assert steps[0].run._run.record.observations().noise_var.tolist() == [variance] * 11


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": 3}, "budget=3.*initial design"),
        ({"budget": 20.5}, "budget"),
        ({"budget": 10_001}, "10,000"),
        ({"bounds": [(0, 1)] * 51}, "limit is 50"),
        ({"tolerance": -0.1}, "tolerance"),
        ({"tolerance": math.nan}, "tolerance"),
        ({"tolerance": 5}, "tolerance"),
        ({"seed": -1}, "seed"),
        ({"noise": "guess"}, "noise"),
        ({"noise": True}, "noise"),
        ({"workers": 0}, "workers"),
        ({"timeout": 0}, "timeout"),
        ({"executor": "dask"}, "executor"),
        ({"callback": 1}, "callback"),
        ({"config": sale.Config}, "config"),
        ({"device": "meta"}, "device"),
        ({"checkpoint": __file__}, "is a file"),
        ({"x0": [9, 0]}, "x0.*a=9.0"),
        ({"x0": [0, 0, 0]}, "x0.*n x 2"),
        ({"prior": {"a": stats.expon(), "b": stats.gamma(2)}, "x0": [1, 0]}, "prior is zero"),
        ({"data": np.zeros((4, 3))}, "data must be"),
        ({"data": ([[0, 0], [0, 7]], [1, 2])}, "row 1 has b=7.0"),
        ({"data": ([[0, 0]], [1, 2])}, "one value for each"),
        ({"data": {"a": [0], "b": [0]}}, "no column for 'log_density'"),
        ({"data": ([[0, 0]], [1]), "noise": "returned"}, "Yvar"),
        ({"data": (np.zeros((10_001, 2)), np.zeros(10_001))}, "10,000"),
    ],
)
def test_bad_arguments_are_named_before_any_call(infer, tmp_path, arguments, message):
    calls, folder = [], tmp_path / "run"
    with pytest.raises((TypeError, ValueError), match=message):
        infer(calls.append, **{"checkpoint": folder} | arguments)
    assert not calls
    assert not folder.exists()
