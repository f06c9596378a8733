import json
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from sale_botorch.likelihoods import Binomial, Gaussian, recipes
from sale_botorch.likelihoods.layout import read_outputs

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

RNG = np.random.default_rng(0)
TIMES = pd.Index([0.1, 0.2, 0.3], name="t")
MODEL = pd.DataFrame(RNG.normal(size=(3, 3)), TIMES, ["upper", "middle", "lower"])
DATA = MODEL + RNG.normal(size=(3, 3))
DAYS = pd.date_range("2020-01-01", periods=3)


def value(likelihood, returned):
    flat = torch.from_numpy(read_outputs(returned).flat)
    return float(likelihood.bind(outputs=returned)(flat[None, None])[0])


def exact(data, model=MODEL, sd=1.0):
    return np.nansum(stats.norm.logpdf((data - model) / sd) - np.log(sd))


@pytest.mark.parametrize(
    ("data", "returned"),
    [
        (DATA.iloc[:, ::-1], MODEL),
        (DATA.iloc[[2, 0, 1], [1, 2, 0]], MODEL),
        (DATA.T, MODEL),
        (DATA.rename(columns=lambda name: f" {name.title()}").iloc[:, ::-1], MODEL),
        (DATA.iloc[::-1], MODEL.set_axis(np.float32([0.1, 0.2, 0.3]))),
        (DATA.set_axis(DAYS.strftime("%Y-%m-%d")).iloc[::-1], MODEL.set_axis(DAYS)),
        (DATA.set_axis(np.arange(3)).iloc[::-1], MODEL.set_axis(np.arange(3))),
        (DATA.stack().iloc[::-1], MODEL.stack()),
        (DATA.iloc[:, ::-1].reset_index(drop=True), {"heads": MODEL, "peak": 1.0}),
        (DATA.to_numpy(), MODEL),
    ],
    ids=range(10),
)
def test_labels_pair_the_data_with_the_outputs(data, returned):
    likelihood = Gaussian(data, 1.0)
    assert value(likelihood, returned) == pytest.approx(exact(DATA))
    recipe, arrays = recipes.encode(likelihood)
    stored = recipes.decode(json.loads(json.dumps(recipe)), arrays)
    assert value(stored, returned) == value(likelihood, returned)


def test_the_outputs_may_have_more_labels_and_the_data_replicates():
    part = DATA.iloc[[2, 0], [2]]
    assert value(Gaussian(part, 1.0), MODEL) == pytest.approx(exact(part))
    twice = DATA["lower"].iloc[[1, 1, 0]]
    assert value(Gaussian(twice, 1.0, output="lower"), MODEL) == pytest.approx(
        exact(twice, MODEL["lower"])
    )


def test_arguments_are_matched_by_label_too():
    sd = pd.Series({"lower": 3.0, "upper": 1.0, "middle": 2.0})
    expected = exact(DATA, MODEL, np.array([1.0, 2.0, 3.0]))
    assert value(Gaussian(DATA, sd), MODEL) == pytest.approx(expected)
    assert value(Gaussian(DATA.T, sd), MODEL) == pytest.approx(expected)
    assert value(Gaussian(DATA, (DATA * 0 + sd).iloc[::-1]), MODEL) == pytest.approx(expected)
    cov = pd.DataFrame(np.diag(sd**2), sd.index, sd.index)
    assert value(Gaussian(DATA.iloc[0], cov=cov), MODEL.iloc[0]) == pytest.approx(
        exact(DATA.iloc[0], MODEL.iloc[0], np.array([1.0, 2.0, 3.0]))
    )
    flags, p = pd.Series({"a": True, "b": False}), pd.Series({"b": 0.1, "a": 0.8})
    assert value(Binomial(flags, 1), p) == pytest.approx(np.log(0.8 * 0.9))


@pytest.mark.parametrize(
    "data", [DATA.set_axis([0.2, 0.3, 0.4]), DATA.set_axis(["lower", "x", "y"], axis=1)]
)
def test_labels_that_contradict_the_positions_are_refused(data):
    with pytest.raises(ValueError, match="no single match"):
        value(Gaussian(data, 1.0), MODEL)


@pytest.mark.parametrize(
    ("data", "returned"),
    [
        (DATA.add_suffix("_measured"), MODEL),
        (DATA.set_axis([2, 0, 1]), MODEL.reset_index(drop=True)),
    ],
)
def test_labels_that_say_nothing_leave_the_positions_with_a_warning(data, returned):
    with pytest.warns(UserWarning, match="paired by position"):
        assert value(Gaussian(data, 1.0), returned) == pytest.approx(exact(DATA))


def test_a_later_call_may_order_its_labels_otherwise():
    layout, flat = read_outputs(MODEL)
    assert layout.arrange(*read_outputs(MODEL.iloc[::-1, ::-1])).tolist() == flat.tolist()
    ranks = [read_outputs(pd.Series(v).sort_values()) for v in ([3.0, 1, 2], [2.0, 3, 1])]
    with warnings.catch_warnings(action="error"):
        assert ranks[0].layout.arrange(*ranks[1]).tolist() == [1, 2, 3]
