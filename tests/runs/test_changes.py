"""A resumed run never mixes two functions' values."""

import math

import numpy as np
import pytest

from sale_botorch import SALE
from sale_botorch.likelihoods import Gaussian
from sale_botorch.likelihoods.simulator import Simulator


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def bowl(calls, width=1.0, noise=0.0):
    rng = np.random.default_rng(len(calls))
    return lambda x: calls.append(x) or -x @ x / 2 / width**2 + noise * rng.normal()


@pytest.mark.parametrize(
    "changed",
    [bowl([], width=1.001), lambda x: -math.inf, lambda x: math.nan, lambda x: 1 / 0, lambda x: x],
)
def test_a_changed_function_is_refused_and_nothing_changes(infer, changed, tmp_path):
    infer(bowl([]), x0=[0, 0], budget=10, checkpoint=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="function or its data has changed"):
        infer(changed, budget=20, data=([[1, 1]], [-1]), checkpoint=tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("damage", ["edited", "missing", "garbled"])
def test_the_same_values_cost_one_call_outside_the_record_once(infer, damage, tmp_path):
    calls = []
    function = bowl(calls)
    first = infer(function, budget=10, checkpoint=tmp_path)
    if damage == "edited":
        function = lambda x: calls.append(x) or -(x[0] ** 2 + x[1] ** 2) / 2  # noqa: E731
    elif damage == "missing":
        (tmp_path / "function.json").unlink()
    else:
        (tmp_path / "function.json").write_text('{"code": 3')
    for _ in range(2):
        result = infer(function, budget=10, checkpoint=tmp_path)
        assert (len(calls), len(result.X)) == (11, 10)
    assert calls[-1].tolist() in first.X.tolist()


def test_a_file_that_it_reads_counts_and_one_that_it_writes_does_not(infer, tmp_path):
    def function(x):
        with open(tmp_path / "calls.log", "a") as log:
            log.write("x")
        return -((x - np.loadtxt(tmp_path / "observed.txt")) ** 2).sum()

    (tmp_path / "observed.txt").write_text("1 2")
    for _ in range(2):
        infer(function, budget=10, checkpoint=tmp_path / "run")
    assert (tmp_path / "calls.log").stat().st_size == 10
    (tmp_path / "observed.txt").write_text("1 3")
    with pytest.raises(ValueError, match="changed"):
        infer(function, budget=10, checkpoint=tmp_path / "run")


@pytest.mark.parametrize("noise", [0.5, "infer"])
def test_noise_is_no_change_but_a_shift_beyond_it_is(infer, noise, tmp_path):
    options = {"noise": noise, "budget": 14, "checkpoint": tmp_path}
    infer(bowl([], noise=0.5), **options)
    infer(bowl([None], noise=0.5), **options)
    with pytest.raises(ValueError, match="changed"):
        infer(lambda x: -x @ x / 2 + 100, **options)


def test_only_the_simulator_of_a_model_must_stay_the_same(infer, tmp_path):
    def model(observed, slope=1.0):
        return Simulator(lambda x: calls.append(x) or slope * x, Gaussian(observed, sd=1.0))

    calls = []
    infer(model([0.0, 1.0]), budget=8, checkpoint=tmp_path)
    infer(model([1.0, 2.0]), budget=8, checkpoint=tmp_path)
    assert len(calls) == 8
    (tmp_path / "function.json").unlink()
    infer(model([2.0, 0.0]), budget=8, checkpoint=tmp_path)
    assert (len(calls), len(SALE.load(tmp_path).X)) == (9, 8)
    with pytest.raises(ValueError, match="changed.*output") as caught:
        infer(model([2.0, 0.0], slope=1.01), budget=8, checkpoint=tmp_path)
    assert "noise=" not in str(caught.value)


def test_an_output_that_is_added_or_dropped_is_no_change_unless_it_is_compared(infer, tmp_path):
    def resume(simulate):
        model = Simulator(simulate, Gaussian([0.0, 1.0], sd=1.0, output="y"))
        return infer(model, budget=6, checkpoint=tmp_path)

    resume(lambda x: {"y": x, "sum": x.sum()})
    assert len(resume(lambda x: {"top": x.max(), "y": x}).X) == 6
    with pytest.raises(ValueError, match="changed"):
        resume(lambda x: {"z": x, "sum": x.sum()})
