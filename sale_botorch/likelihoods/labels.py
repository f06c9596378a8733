"""The labels of pandas and xarray objects, and the pairing of two arrays by them."""

from __future__ import annotations

import datetime
import math
import numbers
import reprlib
import warnings
from typing import Any

import numpy as np

Label = str | float
# The labels along one axis, or None where it only counts its rows.
Axis = tuple[Label, ...] | None
# An entry for each axis of a labelled array, or None for a plain array.
Labels = tuple[Axis, ...] | None

# Numbers this close, as a share of the smallest step between labels, differ only by rounding.
SAME_NUMBER = 1e-3
BY_POSITION = "To pair them by position, pass plain arrays: .to_numpy()."


def read_labels(array: Any) -> Labels:
    """The labels of a Series, DataFrame or DataArray."""
    if hasattr(array, "dims") and hasattr(array, "indexes"):
        return tuple(_axis(array.indexes.get(dim)) for dim in array.dims) or None
    if hasattr(array, "axes") and hasattr(array, "iloc"):
        return tuple(map(_axis, array.axes))
    return (None, _axis(array.columns)) if hasattr(array, "columns") else None


def from_json(labels: Any) -> Labels:
    """Labels that JSON has turned into lists."""
    return None if labels is None else tuple(axis and tuple(axis) for axis in labels)


def _axis(index: Any) -> Axis:
    counts = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    if index is None or (counts and index.name is None):
        return None
    return tuple(map(_label, index))


def _label(value: Any) -> Label:
    if isinstance(value, tuple):
        return ", ".join(_text(_label(part)) for part in value)
    if isinstance(value, numbers.Real) and math.isfinite(value):
        return int(value) if isinstance(value, numbers.Integral) else float(value)  # type: ignore[call-overload]
    if isinstance(value, datetime.datetime):
        value = value if value.tzinfo is None else value.astimezone(datetime.UTC)
        return str(value).removesuffix("+00:00").removesuffix(" 00:00:00")
    return str(value)


def _text(label: Label) -> str:
    return label if isinstance(label, str) else f"{label:.15g}"


def _loose(label: Label) -> str:
    return _text(label).strip("\ufeff").strip().casefold()


def is_shuffled_count(axis: Axis) -> bool:
    """Whether the labels are row numbers that a sort has left behind."""
    if axis is None or not all(isinstance(label, int) for label in axis):
        return False
    return sorted(axis) == list(range(len(axis))) != list(axis)


def find(wanted: tuple[Label, ...], offered: tuple[Label, ...]) -> np.ndarray:
    """The place of each wanted label among the offered ones, or -1.

    Equal labels pair off in their order if both sides have as many. One that is offered once serves
    any number of replicates. Otherwise a repeated label has no place.
    """
    if not any(isinstance(label, str) for label in (*wanted, *offered)):
        wanted = _snapped(wanted, offered)
    best = np.full(len(wanted), -1)
    for key in (lambda label: label, _loose):
        places: dict[Label, list[int]] = {}
        asked: dict[Label, list[int]] = {}
        for groups, axis in ((places, offered), (asked, wanted)):
            for place, label in enumerate(axis):
                groups.setdefault(key(label), []).append(place)
        for label, rows in asked.items():
            if len(places.get(label, ())) in (1, len(rows)):
                best[rows] = np.where(best[rows] < 0, places[label], best[rows])
        if best.min(initial=0) >= 0:
            break
    return best


def _snapped(wanted: tuple[Label, ...], offered: tuple[Label, ...]) -> tuple[Label, ...]:
    known, values = np.unique(np.array(offered, float)), np.array(wanted, float)
    if len(known) < 2:
        return wanted
    nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, values)]
    close = np.abs(nearest - values) <= SAME_NUMBER * np.diff(known).min()
    return tuple(np.where(close, nearest, values).tolist())


def pair(
    wanted: Labels,
    shape: tuple[int, ...],
    offered: Labels,
    values: np.ndarray,
    names: tuple[str, str],
) -> np.ndarray:
    """`values` in the order of the wanted labels. Axes that cannot be matched stay as they are.

    Args:
        wanted, shape: The labels and the shape of the array that sets the order.
        offered: The labels of `values`, which may have more of them.
        values: The array to put in that order.
        names: What messages call the two arrays.
    """
    if wanted is None or offered is None:
        return values
    if len(wanted) != len(offered):
        # A table of one column is as good as that column.
        wanted, shape = _squeezed(wanted, shape)
        offered, lengths = _squeezed(offered, values.shape)
        if len(wanted) != len(offered):
            return values
        values = values.reshape(lengths)
    if len(wanted) == 2 and _matches(wanted, offered[::-1]) > _matches(wanted, offered):
        offered, values = offered[::-1], values.T
    for axis, (ours, theirs) in enumerate(zip(wanted, offered, strict=True)):
        if ours is None or theirs is None:
            if shape[axis] == values.shape[axis] and is_shuffled_count(ours or theirs):
                warnings.warn(
                    f"The row numbers of {names[ours is None]} are out of order, as after a sort, "
                    f"and {names[ours is not None]} has no labels. They are paired by position. "
                    "Use .sort_index() if the numbers should pair them, or else .to_numpy().",
                    stacklevel=2,
                )
        elif ours != theirs:
            values = values.take(_order(ours, theirs, names), axis)
    return values


def _squeezed(
    labels: tuple[Axis, ...], shape: tuple[int, ...]
) -> tuple[tuple[Axis, ...], tuple[int, ...]]:
    kept = [axis for axis, length in enumerate(shape) if length != 1]
    return tuple(labels[axis] for axis in kept), tuple(shape[axis] for axis in kept)


def _matches(wanted: tuple[Axis, ...], offered: tuple[Axis, ...]) -> int:
    pairs = zip(wanted, offered, strict=True)
    return sum(bool(ours and theirs and find(ours, theirs).min() >= 0) for ours, theirs in pairs)


def _order(
    wanted: tuple[Label, ...], offered: tuple[Label, ...], names: tuple[str, str]
) -> np.ndarray:
    places, count = find(wanted, offered), np.arange(len(wanted))
    if places.min() >= 0:
        return places
    lost = (
        f"The label {wanted[places.argmin()]!r} of {names[0]} has no single match in {names[1]}, "
        f"whose labels are {reprlib.repr(list(offered))}."
    )
    if len(wanted) != len(offered) or ((places >= 0) & (places != count)).any():
        raise ValueError(f"{lost} Give both the same labels. {BY_POSITION}")
    warnings.warn(
        f"{lost} They are paired by position. Give both the same labels, or pass plain arrays.",
        stacklevel=2,
    )
    return count
