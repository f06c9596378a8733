"""Checks of settings and of arguments."""

import math
from numbers import Integral, Real
from typing import Any


def check_range(owner: object, low: float, high: float = math.inf, *names: str) -> None:
    """Refuse a field that is not a number in [low, high]."""
    _check_fields(owner, names, Real, low, high, f"a number from {low:g} to {high:g}")


def check_count(owner: object, low: int, *names: str) -> None:
    """Refuse a field that is not a whole number of at least `low`."""
    _check_fields(owner, names, Integral, low, math.inf, f"a whole number of at least {low}")


def _check_fields(owner: object, names: Any, kind: Any, low: float, high: float, what: str) -> None:
    for name in names:
        if not isinstance(value := getattr(owner, name), kind) or not low <= value <= high:
            raise ValueError(f"{type(owner).__name__}.{name} must be {what}, not {value!r}.")


def check_part(owner: object, name: str, *members: str) -> None:
    """Refuse a swappable part that lacks the members of its role."""
    part = getattr(owner, name)
    if isinstance(part, type) or not all(hasattr(part, member) for member in members):
        raise TypeError(
            f"{type(owner).__name__}.{name} must be an instance with {', '.join(members)}, "
            f"not {part!r}. The parts are listed in docs/api.md."
        )


def check_size(name: str, value: object) -> None:
    """Refuse an argument that is not a positive whole number."""
    if not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive whole number, not {value!r}.")


def check_integer(name: str, value: Any, minimum: int) -> int:
    """`value` as an int, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name}={value!r} is not an integer. Pass an int of at least {minimum}.")
    if int(value) < minimum:
        raise ValueError(f"{name}={value!r} is too small. Pass an int of at least {minimum}.")
    return int(value)


def read_number(name: str, value: Any, expected: str) -> float:
    """`value` as a finite float that is not negative."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name}={value!r} is not a number. Pass {expected}.")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name}={value!r} is out of range. Pass {expected}.")
    return float(value)


def check_callable(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"{name}={function!r} is not callable. Pass a function of one argument.")
