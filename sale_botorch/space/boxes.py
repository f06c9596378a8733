"""Reading a box, such as `bounds` or `plausible`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from sale_botorch.space.arrays import as_array

Interval = tuple[float, float]

# An interval must hold this many float64 numbers for its parameter to count as continuous.
MIN_STEPS = 1e4


def default_names(dim: int) -> list[str]:
    """The names of parameters that were given none."""
    return [f"x{index}" for index in range(dim)]


def read_box(
    box: Any, what: str, names: Sequence[str] | None = None, *, numbers: bool = False
) -> dict[str, Interval]:
    """Read `{name: (low, high)}`, a sequence of `d` pairs or a `2 x d` tensor.

    Args:
        box: The box. In a pair, None stands for an infinite end.
        what: The name of the argument, for error messages.
        names: The names for a box that has none of its own.
        numbers: Whether a number may stand for a pair. It gives an interval with equal ends.
    """
    if isinstance(box, Mapping):
        pairs = dict(box)
    else:
        rows = box if numbers and _mixes_numbers_and_pairs(box) else _rows(box, what)
        if names is not None and len(rows) != len(names):
            raise ValueError(
                f"{what} has {len(rows)} parameters, but there are {len(names)}: {list(names)}."
            )
        pairs = dict(zip(names or default_names(len(rows)), rows, strict=True))
    return {name: _interval(pair, f"{what}[{name!r}]", numbers) for name, pair in pairs.items()}


def _mixes_numbers_and_pairs(box: Any) -> bool:
    if not isinstance(box, list | tuple):
        return False
    sized = {isinstance(row, list | tuple) or getattr(row, "ndim", 0) > 0 for row in box}
    return len(sized) == 2


def _open_ends(pair: Any) -> Any:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        return pair
    return [-math.inf if pair[0] is None else pair[0], math.inf if pair[1] is None else pair[1]]


def _rows(box: Any, what: str) -> np.ndarray:
    """The `d x 2` reading of a box without names."""
    if isinstance(box, list | tuple):
        box = [_open_ends(pair) for pair in box]
    array = as_array(box, what)
    if isinstance(box, torch.Tensor):
        if array.ndim != 2 or len(array) != 2:
            raise ValueError(f"A tensor of {what} must have shape 2 x d, not {array.shape}.")
        return array.T
    if array.shape in ((0,), (2,)):
        return array.reshape(-1, 2)
    if array.ndim != 2 or 2 not in array.shape:
        raise ValueError(
            f"{what} must be {{name: (low, high)}}, d pairs (low, high) or a 2 x d tensor, "
            f"but has shape {array.shape}."
        )
    if array.shape != (2, 2):
        return array if array.shape[1] == 2 else array.T
    valid = [rows for rows in (array, array.T) if (rows[:, 0] < rows[:, 1]).all()]
    if len(valid) == 2 and not np.array_equal(array, array.T):
        raise ValueError(
            f"{what}={array.tolist()} is ambiguous: its rows may be two (low, high) pairs, or the "
            "lows and the highs. Pass a dict, {name: (low, high)}."
        )
    return valid[0] if valid else array


def _interval(pair: Any, what: str, numbers: bool) -> Interval:
    ends = as_array(_open_ends(pair), what)
    if numbers and ends.ndim == 0:
        if not np.isfinite(ends):
            raise ValueError(f"{what} = {pair!r} fixes the parameter, so it must be finite.")
        return ends.item(), ends.item()
    if ends.shape != (2,):
        raise ValueError(f"{what} must be a pair (low, high), not {pair!r}.")
    low, high = ends.tolist()
    shown = f"{what} = ({low}, {high})"
    if math.isnan(low) or math.isnan(high):
        raise ValueError(f"{shown} holds NaN. Use -inf or inf for an open end.")
    if low > high:
        raise ValueError(f"{shown} is reversed. The lower end comes first.")
    if low == high:
        raise ValueError(f"{shown} has equal ends. To fix it, give bounds the number alone.")
    if math.isfinite(low) and math.isfinite(high):
        if math.isinf(high - low):
            raise ValueError(f"{shown} is too wide for float64. Use -inf or inf for an open end.")
        if high - low < MIN_STEPS * math.ulp(max(abs(low), abs(high))):
            raise ValueError(f"{shown} is too narrow for float64. Infer the offset from {low}.")
    return low, high
