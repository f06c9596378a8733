"""Numbers that stand for "no value": fill codes such as -9999, and a solver's blow-ups."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from sale_botorch._fill_values import fill_values, is_among
from sale_botorch.space.arrays import as_array

# Every output of every call is looked up, so the usual codes are listed, in both precisions.
_EITHER_SIGN = [round(10.0**n - step, 3) for n in range(3, 11) for step in (1, 0.1, 0.01, 0.001)]
_EITHER_SIGN += [float(f"1e{power}") for power in range(9, 39)]
_EITHER_SIGN += [2**15 - 1, 2**31 - 1, 9.969209968386869e36, 3.4028234663852886e38]
_NEGATIVE = [99, 99.9, 99.99, 777, 888, 999.25, 6999, 7777, 8888, 2**15, 2**31]
_CODES = np.array([*_EITHER_SIGN, *(-code for code in _EITHER_SIGN + _NEGATIVE)])
CODES = np.unique([_CODES, _CODES.astype(np.float32)])
# A code counts only this many times further from zero than any datum of its sign, since a model
# that fits the data could give it otherwise.
BEYOND_DATA = 3.0
# An output has blown up above this size, unless it is within this ratio of a plausible one.
BLOWN_UP, BLOWN_UP_RATIO = 1e20, 1e10
# Any whole number of this many digits is a code if it is this many times the data and all other
# outputs. Fewer outputs than the third cannot show that it stands apart.
MARKER_DIGITS, MARKER_RATIO, FEWEST_OUTPUTS = 6, 100.0, 3
# The rounding of float32.
SINGLE = 6e-8
# No quantity is this large in any units.
LARGEST_REAL = 1e100
# In the data, a code between these may be a large count or a low reading, and is only warned of.
DOUBTFUL = (-999.0, 9.99e19)


def is_code(values: np.ndarray) -> np.ndarray:
    """Which values are one of the usual fill codes."""
    return CODES[np.searchsorted(CODES, values).clip(max=len(CODES) - 1)] == values


def is_ordinary(values: np.ndarray) -> np.ndarray:
    """Which values could be no fill value and no blow-up, whatever the others are."""
    return (np.abs(values) < LARGEST_REAL) & ~is_code(values)


def is_fill(values: np.ndarray, low: Any = 0.0, high: Any = 0.0) -> np.ndarray:
    """Which outputs are fill codes or blow-ups, if plausible ones lie from `low` to `high`."""
    low, high = np.minimum(low, 0), np.maximum(high, 0)
    beyond = (values / BEYOND_DATA < low) | (values / BEYOND_DATA > high)
    size = np.abs(values)
    blown_up = (size >= BLOWN_UP) & (size / BLOWN_UP_RATIO >= np.maximum(-low, high))
    return np.isfinite(values) & ((beyond & is_code(values)) | blown_up)


def is_marker(values: np.ndarray, scale: float = 0.0) -> np.ndarray:
    """Which of one call's outputs are a code of the user's own, if the data are of size `scale`.

    That is one round number, far from the data and from every other output.
    """
    top = float(values[np.abs(values).argmax()])
    found, limit = values == top, abs(top) / MARKER_RATIO
    apart = (
        len(values) >= FEWEST_OUTPUTS
        and max(scale, 1, np.abs(values[~found]).max(initial=0)) <= limit
    )
    return found & (
        apart
        and math.isclose(float(f"{top:.{MARKER_DIGITS}g}"), top, rel_tol=SINGLE)
        and top % 1 == 0
    )


def are_values(table: np.ndarray) -> np.ndarray:
    """Which entries of a table are neither NaN nor fill values, beside the rest of their column."""
    ordinary = np.ma.masked_where(~is_ordinary(table), table)
    typical = np.ma.median(np.abs(ordinary), axis=0).filled(0)
    low = np.maximum(ordinary.min(0).filled(0), -typical)
    # A column of one round positive number is a constant.
    constant = np.ma.getmaskarray(ordinary).all(0) & (table > 0)
    return np.isfinite(table) & (constant | ~is_fill(table, low, typical))


def without_missing(data: np.ndarray, missing: Any, what: str) -> np.ndarray:
    """`data` with NaN for the codes in `missing`. A code that is left is refused, or warned of.

    Args:
        data: The numbers.
        missing: None, a code or a list of them. An empty list says that every number is a datum.
        what: What messages call the data.
    """
    if missing is not None:
        codes = as_array(list(missing) if isinstance(missing, set) else missing, "missing").ravel()
        if not codes.size:
            return data
        data = np.where(is_among(data, codes), np.nan, data)
    for value in fill_values(data):
        places = np.flatnonzero(data == value)
        index = ", ".join(map(str, np.unravel_index(places[0], data.shape)))
        others = f" and in {len(places) - 1} more places" * (len(places) > 1)
        message = (
            f"{what} holds {value:.7g} at index {index}{others}, which looks like a fill value for "
            f"a missing datum. If it is, say missing={value:.7g}. If it is a datum, say missing=[]."
        )
        if not DOUBTFUL[0] < value < DOUBTFUL[1]:
            raise ValueError(message)
        warnings.warn(message, stacklevel=2)
    return data
