import math

import numpy as np
import pandas as pd
import pytest
import torch

from sale_botorch.space import Space
from sale_botorch.space.values import as_log_density, read_value

BOUNDS = {"a": (0, 5), "b": (0, 5)}
ROWS = [[0.5, 1.0], [2.0, 3.0], [4.0, 0.25]]
FRAME = pd.DataFrame(ROWS, columns=["a", "b"])


@pytest.mark.parametrize(
    "points",
    [
        ROWS,
        np.array(ROWS, dtype=np.float32),
        torch.tensor(ROWS, requires_grad=True),
        list(torch.tensor(ROWS)),
        FRAME.assign(note="text")[["b", "note", "a"]],
        FRAME.rename(columns={"a": "\ufeffa", "b": " b"}).astype("Float64"),
        pd.DataFrame(ROWS),
        FRAME.to_dict("list"),
        FRAME.to_dict("records"),
        FRAME[["b", "a"]].to_records(),
    ],
)
def test_every_form_of_points_reads_the_same(points):
    X = Space(BOUNDS).points(points)
    assert X.dtype == torch.float64
    assert X.tolist() == ROWS


def test_a_flat_vector_is_one_point_or_one_parameter():
    assert Space(BOUNDS).points([1, 2]).shape == (1, 2)
    assert Space(BOUNDS).points(pd.Series({"b": 2, "a": 1})).tolist() == [[1, 2]]
    assert Space({"a": (0, 5)}).points([1, 2]).shape == (2, 1)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        (FRAME[["a"]], "no column for 'b'"),
        (FRAME.assign(b=["2", "1,5", "3"]), "'b'.*text.*1,5"),
        (FRAME[["a", "b", "b"]], "2 columns called 'b'"),
        ({"a": [1, 2], "b": [1]}, "differ in length"),
        (np.ones((2, 3)), r"n x 2.*\(2, 3\)"),
        ([[1, None]], "None"),
        (np.ones((1, 2), dtype=complex), "real"),
    ],
)
def test_bad_points_are_named(points, message):
    with pytest.raises(ValueError, match=message):
        Space(BOUNDS).points(points)


@pytest.mark.parametrize(
    ("pass_as", "kind", "key"),
    [("numpy", np.ndarray, 1), ("tensor", torch.Tensor, 1), ("dict", dict, "b")],
)
def test_an_argument_is_a_copy(pass_as, kind, key):
    x = torch.tensor([1.0, 0.1], dtype=torch.float64)
    argument = Space(BOUNDS, pass_as=pass_as).argument(x)
    assert isinstance(argument, kind)
    assert float(argument[key]) == 0.1
    argument[key] = 9.0
    assert x[1] == 0.1


@pytest.mark.parametrize("returned", [-2, np.float32(-2), np.array([[-2.0]]), torch.tensor(-2.0)])
def test_scalars_of_any_kind_are_read(returned):
    assert read_value(returned, False) == (-2.0, None)


def test_noise_may_be_left_out_where_there_is_no_value():
    assert read_value((torch.tensor(-2.0), 0.5), True) == (-2.0, 0.5)
    assert read_value(-math.inf, True) == (-math.inf, None)
    assert read_value((-1e30, math.nan), True) == (-1e30, None)


@pytest.mark.parametrize(
    ("returned", "noise_returned", "message"),
    [
        (None, False, "None"),
        (np.zeros(3), False, "one number"),
        (math.inf, False, r"\+inf"),
        ("1.0", False, "text"),
        (1j, False, "real"),
        (1.0, True, r"\(value, sd\)"),
        ((1.0, -1.0), True, "sd=-1"),
    ],
)
def test_bad_values_are_named(returned, noise_returned, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_value(returned, noise_returned)


def test_stand_ins_become_minus_infinity():
    Y = as_log_density(torch.tensor([-1e30, -1e300, -1e12, math.nan], dtype=torch.float64))
    assert Y[:3].tolist() == [-math.inf, -math.inf, -1e12]
    assert Y[3].isnan()
