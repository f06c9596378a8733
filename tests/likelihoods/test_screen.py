import math

import numpy as np
import pandas as pd
import pytest
import torch

from sale_botorch import SALE
from sale_botorch.likelihoods import Batched, Binomial, Gaussian, LogNormal, Poisson, StudentT
from sale_botorch.likelihoods.layout import read_outputs

Y = np.array([np.nan, 1.0, 2.0, 3.0])
GOOD = {"y": np.array([0.5, 1.1, 2.1, 2.9]), "peak": 7.0}
BUILT_IN = Gaussian(Y, 0.1, output="y")
OWN = Batched(lambda F, X: -50 * np.nansum((F["y"] - Y) ** 2, axis=1))
BAD = [
    np.nan,
    np.inf,
    -9999.0,
    -12345.0,
    np.float32(-5e15),
    -1e30,
    1e150,
    np.float32(-999.9),
    9.969209968386869e36,
]


def judged(likelihood, *calls):
    """The score and the emulator's row of the last call."""
    comparison = SALE([(0, 1)], likelihood=likelihood)._run.settings.comparison
    calls = [([0.5], read_outputs(call)) for call in calls]
    return comparison.assess(calls)[-1], comparison.row(calls[-1][1])


def with_entry(index, value):
    return GOOD | {"y": np.where(np.arange(4) == index, value, GOOD["y"])}


@pytest.mark.parametrize("likelihood", [BUILT_IN, OWN])
@pytest.mark.parametrize("bad", BAD)
def test_an_output_that_is_not_compared_changes_nothing(likelihood, bad):
    clean, row = judged(likelihood, GOOD)
    for call in (GOOD | {"peak": bad}, with_entry(0, bad)):
        score, harmless = judged(likelihood, GOOD, call)
        assert score == clean and harmless.tolist() == row.tolist()
        score, harmless = judged(likelihood, call)
        assert score == clean and np.abs(harmless).max() < 10


@pytest.mark.parametrize("likelihood", [BUILT_IN, OWN])
def test_a_derived_output_may_be_absent_or_new(likelihood):
    for call in ({"y": GOOD["y"]}, GOOD | {"peak": None}, GOOD | {"area": [1.0, 2.0]}):
        assert judged(likelihood, GOOD, call)[0] == judged(likelihood, GOOD)[0]
    with pytest.raises(ValueError, match="same outputs"):
        judged(likelihood, GOOD, {"peak": 7.0})


@pytest.mark.parametrize("likelihood", [BUILT_IN, OWN, StudentT(Y, 0.1, output="y")])
@pytest.mark.parametrize("bad", BAD)
def test_a_compared_output_that_is_no_number_rules_out_its_call(likelihood, bad):
    score, row = judged(likelihood, GOOD, with_entry(2, bad))
    assert np.isnan(row).all()
    if np.isfinite(bad):
        assert score == (-math.inf, None)
    else:
        assert math.isnan(score.value) and "entry 2 of the output 'y'" in score.failure


@pytest.mark.parametrize("returned", [-9999.0, [1.0, np.nan], {"y": -1e30}])
def test_a_call_that_gives_up_in_another_layout_has_failed(returned):
    for calls in ([returned], [GOOD, returned]):
        assert judged(BUILT_IN, *calls)[0].failure.startswith("returned")


def test_a_large_output_suits_a_datum_above_its_limit():
    score, _ = judged(Gaussian([1, 2, 5], 1.0, censored=[0, 0, 1]), [1, 2, 1e30])
    assert score.value == pytest.approx(-np.log(2 * np.pi))


@pytest.mark.parametrize(
    ("data", "outputs"),
    [
        ([1, 2, 3], [40, 700, 12000]),
        ([1000, 2000, 3000], [1, 2, 5000]),
        ([900, 1100], [999, 1000]),
        ([2e30, 3e30], [1e30, 5e31]),
        ([-8000, 1], [-9999, 1]),
    ],
)
def test_outputs_near_the_data_are_no_fill_values(data, outputs):
    score, row = judged(Gaussian(data, np.abs(data)), outputs)
    assert score.value > -1e8 and row.tolist() == outputs


@pytest.mark.parametrize(
    ("likelihood", "outputs", "reason"),
    [
        (LogNormal(Y, 1.0), [0, 1, 0, 3], "entry 2 of the simulator's output is 0, and LogNormal"),
        (Poisson([0, 0, 2]), [0, 1, 0], "positive mean"),
        (Binomial([0, 3, 2], 3), [0, 1, 1], "probability"),
        (Gaussian(Y, 1.0), [-9999, 1, -9999, 3], "-9999, a fill value"),
    ],
)
def test_refusals_name_the_entry(likelihood, outputs, reason):
    found = likelihood.bind(outputs=outputs).refusals(torch.tensor(outputs, dtype=torch.float64))
    assert list(found) == [2] and reason in found[2]


def test_labels_that_come_after_plain_outputs_cannot_change_the_pairing():
    likelihood = Gaussian(pd.Series({"a": 1.0, "b": 2.0}), 1.0)
    assert judged(likelihood, [1, 2], pd.Series({"a": 1, "b": 2}))[0].failure is None
    with pytest.raises(ValueError, match="earlier outputs had none"):
        judged(likelihood, [2, 1], pd.Series({"b": 2, "a": 1}))


@pytest.mark.parametrize("code", [-9999, -999.9, 1e20, -1e30])
@pytest.mark.parametrize("kind", [Gaussian, LogNormal, StudentT])
def test_a_fill_value_in_the_data_is_named_or_declared(kind, code):
    data = np.float32([1, 2, code, 3])
    with pytest.raises(ValueError, match="index 2.*missing="):
        kind(data, 1.0)
    assert kind(data, 1.0, missing=code).present.tolist() == [True, True, False, True]


def test_a_number_that_may_be_a_datum_is_only_warned_of():
    with pytest.warns(UserWarning, match="999"):
        assert Poisson([1, 3, 999]).present.all()
    assert Gaussian([1, 2, -9999], 1.0, missing=[]).present.all()
