import numpy as np
import pytest
import torch

from sale_botorch.likelihoods.layout import MAX_OUTPUTS, read_outputs

OUTPUTS = {"table": np.arange(6).reshape(2, 3), "area": 6.0, "curve": torch.tensor([7.0, 8.0])}


def test_outputs_are_flattened_in_order_and_come_back_in_their_shapes():
    layout, flat = read_outputs(OUTPUTS)
    np.testing.assert_array_equal(flat, np.arange(9.0), strict=True)
    assert layout.scalars == ["area"]
    for key, rows in layout.unflatten(np.stack([flat, -flat])).items():
        np.testing.assert_array_equal(rows, [OUTPUTS[key], -OUTPUTS[key]])


def test_a_buffer_that_the_simulator_reuses_is_copied():
    buffer = np.ones(3)
    _, flat = read_outputs(buffer)
    buffer[:] = 0
    assert flat.tolist() == [1, 1, 1]


def test_a_dict_may_change_its_order():
    layout, flat = read_outputs(OUTPUTS)
    np.testing.assert_array_equal(
        layout.arrange(*read_outputs(dict(reversed(OUTPUTS.items())))), flat
    )


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (OUTPUTS | {"curve": [1, 2, 3]}, "'curve' has 3 values, but had 2 values"),
        (OUTPUTS | {"table": np.ones((3, 2))}, r"\(3, 2\).*\(2, 3\)"),
        ({"area": 1}, "returned 'area' .1 value., but 'table'"),
        (np.ones(9), "returned 9 values, but 'table'"),
        (None, "`return` missing"),
        ([], "no numbers"),
        ({1: 2.0}, "must be strings"),
        (np.ones(2, dtype=complex), "real numbers"),
        (np.broadcast_to(0.0, (10**6, 10**6)), f"limit is {MAX_OUTPUTS:,}"),
    ],
    ids=range(9),
)
def test_other_outputs_are_refused_with_the_cause(returned, message):
    with pytest.raises((TypeError, ValueError), match=message):
        read_outputs(OUTPUTS)[0].arrange(*read_outputs(returned))
