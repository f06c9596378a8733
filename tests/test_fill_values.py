import numpy as np
import pytest

from sale_botorch._fill_values import fill_values, is_among


@pytest.mark.parametrize("code", [-9999, -999.9, -99, 9999, -32768, -1e30, 1e20, 9.96921e36])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_code_far_from_the_data_is_found_and_can_be_declared(code, dtype):
    data = np.array([2.0, code, -0.5, np.nan, code, 1.1], dtype).astype(float)
    assert fill_values(data) == [data[1]]
    assert is_among(data, [code]).tolist() == [False, True, False, False, True, False]


def test_a_negative_code_among_large_positive_data_is_found():
    assert fill_values([0, 52000, -9999, 180000]) == [-9999]


@pytest.mark.parametrize(
    "data",
    [[1, 10, 100, 999], [-50, -99, -120], [1e18, 3e19, 2e21], [1e30, 2e30], [1, 2, -5000], [-9999]],
)
def test_ordinary_data_have_none(data):
    assert fill_values(data) == []
