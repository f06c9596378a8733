"""A run that cannot succeed stops early and says why. One that only starts badly goes on."""

import itertools
import math
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from sale_botorch import SALE, Config, Simulator
from sale_botorch.likelihoods import Binomial, Gaussian, LogNormal, Poisson

# A design so large that no surrogate is fitted.
DESIGN = {"config": Config(initial_points=60), "budget": 80}


def counted(function):
    def wrapped(x):
        wrapped.calls += 1
        return function(x)

    wrapped.calls = 0
    return wrapped


def stop_at(calls):
    return lambda step: step.calls >= calls and 1 / 0


@pytest.mark.parametrize(("budget", "calls"), [(40, 20), (120, 30)])
def test_calls_that_all_return_nan_stop_the_run_and_leave_no_trace(infer, tmp_path, budget, calls):
    function = counted(lambda x: math.nan)
    with pytest.raises(RuntimeError, match=f"All {calls} calls.*one reason: returned NaN.*x0"):
        infer(function, budget=budget, checkpoint=tmp_path)
    assert (function.calls, len(SALE.load(tmp_path).X)) == (calls, 0)


def test_a_slow_call_that_works_is_awaited(infer):
    function = counted(lambda x: math.nan)

    def slow_at_zero(x):
        while x[0] == 0 and function.calls < 20:
            time.sleep(0.01)
        time.sleep(0.3 * (x[0] == 0))
        return -1.0 if abs(x[0]) < 0.01 else function(x)

    with ThreadPoolExecutor(2) as pool, pytest.raises(ZeroDivisionError):
        infer(slow_at_zero, x0=[0, 0], executor=pool, callback=stop_at(25), **DESIGN)


def test_every_x0_is_tried_first(infer):
    x0 = [[a, 0.0] for a in np.linspace(-3, 3, 23)]
    with pytest.raises(ZeroDivisionError):
        infer(lambda x: -1.0 if x[0] == 3 else math.nan, x0=x0, callback=stop_at(25), **DESIGN)


@pytest.mark.parametrize(
    ("likelihood", "entry"),
    [(LogNormal([1, 1, 1], 0.1), 0.0), (Poisson([1, 2, 1]), 0.0), (Binomial([1, 1, 1], 3), 1.5)],
)
def test_an_entry_that_is_never_allowed_is_named_and_the_calls_are_kept(
    infer, tmp_path, likelihood, entry
):
    function = counted(lambda x: [0.5 + x[0] / 10, entry, 0.5])
    with pytest.raises(RuntimeError, match=r"all 20 calls.*\b1\b.*output") as caught:
        infer(Simulator(function, likelihood), budget=400, checkpoint=tmp_path)
    assert f"is {entry:g}" in str(caught.value)
    assert function.calls == len(SALE.load(tmp_path).X) == 20


@pytest.mark.parametrize(("entry", "why"), [(math.nan, "NaN"), (-1e30, "fill"), (1e150, "blow-up")])
def test_an_entry_that_is_never_a_usable_number_is_named(infer, entry, why):
    function = counted(lambda x: {"y": [x[0], x[1], entry]})
    with pytest.raises(RuntimeError, match="entry 2 of the output 'y'") as caught:
        infer(Simulator(function, Gaussian([1, 1, 1], 0.1, output="y")), budget=400)
    assert function.calls == 20 and why in str(caught.value)


def test_too_many_outputs_stop_the_run_at_its_first_call(infer):
    function = counted(lambda x: {"y": x, "field": np.zeros(300_000)})
    with pytest.raises(ValueError, match="limit is 200,000"):
        infer(Simulator(function, Gaussian([1, 1], 0.1, output="y")))
    assert function.calls == 1


def test_an_entry_that_moves_gets_a_longer_search(infer):
    function = counted(lambda x: [x[0] - 10, x[1] + 10])
    with pytest.raises(RuntimeError, match="all 30 calls.*larger budget"):
        infer(Simulator(function, LogNormal([1, 1], 0.1)), budget=120)


def test_entries_that_are_refused_in_turn_are_a_small_region(infer):
    model = Simulator(lambda x: [x[0] - 1, 1 + 1e-9 - x[0]], LogNormal([1, 1], 0.1))
    with pytest.raises(ZeroDivisionError):
        infer(model, callback=stop_at(25), **DESIGN)


def test_outputs_that_never_change_stop_the_run_whatever_else_is_reported(infer):
    clock = itertools.count()
    function = counted(lambda x: {"y": [1.0, 2.0], "seconds": next(clock)})
    model = Simulator(function, Gaussian([1, 1], 0.1, output="y"))
    with pytest.raises(RuntimeError, match="same outputs at every point"):
        infer(model, budget=80, tolerance=0.05)
    assert function.calls == 20


def test_a_plateau_with_an_end_is_crossed(infer):
    model = Simulator(lambda x: [max(x[0], 3.0)], Gaussian([3.5], 0.1))
    with pytest.raises(ZeroDivisionError):
        infer(model, callback=stop_at(25), **DESIGN)


def test_a_constant_log_density_is_allowed_and_remarked_on(infer):
    assert "same value at every point" in " ".join(
        infer(lambda x: 0.0, budget=10).summary().split()
    )
