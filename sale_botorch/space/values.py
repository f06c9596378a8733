"""Reading what a log density returns."""

import math
import reprlib
from typing import Any

from torch import Tensor

from sale_botorch.space.arrays import as_array

# Codes return -1e30, -1e300 and the like for "impossible". At this size float64 resolves only
# 16,000 nats, so no usable log density is mistaken for one.
STAND_IN = -1e20
# The cause of failure that is recorded when a call returns NaN.
RETURNED_NAN = "returned NaN"


def as_log_density(Y: Tensor) -> Tensor:
    """Replace stand-ins such as -1e30 by -inf. NaN stays NaN."""
    return Y.masked_fill(Y <= STAND_IN, -math.inf)


def read_value(returned: Any, noise_returned: bool) -> tuple[float, float | None]:
    """Check the result of one call.

    Args:
        returned: A number, or an array or tensor with one element.
        noise_returned: Whether `returned` is a pair `(value, sd)`. A call that gives zero density
            or NaN may leave out the sd.

    Returns:
        The value as it was returned, and its standard deviation if there is one.
    """
    shown = reprlib.repr(returned)
    if returned is None:
        raise TypeError("log_density returned None, not a number. Is a `return` missing?")
    numbers = as_array(returned, "The result of log_density").ravel().tolist()
    usable = bool(numbers) and numbers[0] > STAND_IN
    if noise_returned and len(numbers) != 2 and (usable or len(numbers) != 1):
        raise ValueError(
            f'With noise="returned", log_density must return (value, sd), but it returned {shown}.'
        )
    if not noise_returned and len(numbers) != 1:
        raise ValueError(
            f"log_density must return one number (a scalar), but returned {len(numbers)}: {shown}. "
            'Sum the terms of a vector, or pass noise="returned" for a pair (value, sd). If these '
            "are a model's outputs, pass a Simulator."
        )
    value = numbers[0]
    if value >= -STAND_IN:
        raise ValueError(
            f"log_density returned {value:+}, and a density of +inf cannot be normalised. "
            "Check the sign: an impossible point has log density -inf."
        )
    if not (noise_returned and usable):
        return value, None
    if not 0 <= numbers[1] < -STAND_IN:
        raise ValueError(f"log_density returned sd={numbers[1]}; it must be finite and at least 0.")
    return value, numbers[1]
