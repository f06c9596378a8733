"""Checks of a run's arguments, made before the first call."""

from __future__ import annotations

import math
import os
import secrets
import warnings
from numbers import Real
from pathlib import Path
from typing import Any

from sale_botorch._checks import check_integer

# An exact GP needs ever more points as dimensions are added, and cubic time in the points.
MAX_PARAMETERS, MANY_PARAMETERS = 50, 20
MAX_EVALUATIONS = 10_000


def default_budget(dim: int) -> int:
    """The budget of a run that was given none."""
    return 100 + 75 * dim


def check_dimension(dim: int) -> None:
    if dim > MAX_PARAMETERS:
        raise ValueError(
            f"There are {dim} parameters, and the limit is {MAX_PARAMETERS}. Fix or integrate out "
            "some of them, or use gradient-based MCMC."
        )
    if dim > MANY_PARAMETERS:
        warnings.warn(
            f"There are {dim} parameters. Above {MANY_PARAMETERS}, expect to need thousands of "
            "calls, and check the outcome with result.validate.",
            stacklevel=3,
        )


def check_total(total: int, what: str) -> None:
    """Refuse `what` if it takes the run past the limit on evaluations."""
    if total > MAX_EVALUATIONS:
        raise ValueError(
            f"{what} would bring the run to {total:,} evaluations, and the limit is "
            f"{MAX_EVALUATIONS:,}. Use fewer: of earlier work, keep the highest values."
        )


def read_number(name: str, value: Any, expected: str) -> float:
    """`value` as a finite float that is not negative."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name}={value!r} is not a number. Pass {expected}.")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"{name}={value!r} is out of range. Pass {expected}.")
    return float(value)


def read_tolerance(tolerance: Any) -> float:
    expected = "a total-variation distance below 1, or 0 to spend the whole budget"
    if (value := read_number("tolerance", tolerance, expected)) >= 1:
        raise ValueError(f"tolerance={tolerance!r} is out of range. Pass {expected}.")
    return value


def read_noise(noise: Any) -> float | str | None:
    expected = 'None, a standard deviation, "infer" or "returned"'
    if isinstance(noise, str):
        if noise not in ("infer", "returned"):
            raise ValueError(f"noise={noise!r} is unknown. Pass {expected}.")
        return noise
    return None if noise is None else read_number("noise", noise, expected) or None


def read_seed(seed: Any) -> int:
    """The user's seed, or a fresh one from the operating system."""
    return secrets.randbits(32) if seed is None else check_integer("seed", seed, minimum=0)


def read_folder(name: str, path: Any) -> Path:
    """An absolute path, so that a likelihood that changes directory does not move the folder."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name}={path!r} is not a path. Pass the name of a folder.")
    if not os.fspath(path):
        raise ValueError(f"{name} is empty. Pass the name of a folder.")
    folder = Path(path).expanduser().absolute()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{name}={str(path)!r} is a file. Pass the name of a folder.")
    return folder


def check_callable(name: str, function: Any) -> None:
    if not callable(function):
        raise TypeError(f"{name}={function!r} is not callable. Pass a function of one argument.")
