"""A program's output along its axis, and at the positions of the data."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from sale_botorch._fill_values import fill_values
from sale_botorch.evaluation.tables import dates
from sale_botorch.evaluation.tables.columns import Columns
from sale_botorch.evaluation.tables.dates import LOCAL, NUMBERS, ZONED, Axis
from sale_botorch.evaluation.tables.order import TWO_TABLES
from sale_botorch.evaluation.tables.text import ColumnError, TableError

# Two positions are the same if they differ by the rounding of six printed digits. On an axis far
# from zero, such as Julian days, they must also be within this share of a step.
ROUNDING, SHARE_OF_A_STEP = 1e-5, 0.01
# This many rows in one direction, on average, are sweeps, and no accident of an unsorted table.
SWEEP = 3


class Mismatch(TableError):
    """A sound output that does not go with the data."""


@dataclass(frozen=True)
class Reading:
    """One number or array that a call wrote, before any interpolation.

    Attributes:
        grid: The column `at`, in rising order, if there is one.
        falling: Whether the file has it in falling order.
        closed: Whether the file, if it is a text, ended with a line end.
    """

    values: np.ndarray
    grid: Axis | None = None
    falling: bool = False
    closed: bool | None = None


def rising_order(positions: np.ndarray) -> np.ndarray:
    """The indices that sort `positions`, with the lower side of a step before the upper."""
    order = np.arange(len(positions))[:: -1 if _falls(positions) else 1]
    return order[np.argsort(positions[order], kind="stable")]


def along(table: Columns, values: np.ndarray, grid: Axis) -> Reading:
    """The rows in the order of `grid`, which must give each position one value."""
    order = rising_order(grid.values)
    x, y = grid.values[order], values[order]
    differs = (np.diff(x) == 0) & (y[1:] != y[:-1]) & ~(np.isnan(y[1:]) & np.isnan(y[:-1]))
    # A solver prints the two sides of a step on adjacent rows. Several series repeat most rows,
    # those at the ends among them.
    series = 3 * differs.sum() > len(x) and x[0] == x[1] and x[-2] == x[-1]
    if (clash := differs if series else differs & (np.abs(np.diff(order)) != 1)).any():
        raise table.error(
            order[clash.argmax() : clash.argmax() + 2].max(),
            f"its column `at` has {grid.shown(x[clash.argmax()])} twice, with two values, so there "
            "are two curves. Write one, or leave out `at` to compare row by row.",
            ColumnError,
        )
    if (row := _second_curve(table, grid.values, values, y)) is not None:
        cause = "its column `at` covers the same range again from here, so there are two curves."
        raise table.error(row, f"{cause} {TWO_TABLES}", ColumnError)
    counts = None if grid.counts is None else grid.counts[order]
    return Reading(y, Axis(x, grid.kind, counts), _falls(grid.values))


def interpolated(reading: Reading, onto: Axis, source: str, partly: bool = False) -> np.ndarray:
    """The values at `onto`, linear between the rows. Beyond them is an error, or `partly` NaN."""
    assert reading.grid is not None
    grid, onto = _in_the_same_units(reading.grid, onto, source)
    x, y, at = grid.values, reading.values, onto.values
    steps = np.diff(np.unique(x))
    low, high = x[[0, -1]] + np.array([-1, 1]) * _slack(
        x[[0, -1]], steps[[0, -1]] if steps.size else 0, x
    )
    if (outside := (at < low) | (at > high)).any() and not partly:
        raise Mismatch(
            source,
            None,
            f"its column `at` runs from {grid.shown(x[0])} to {grid.shown(x[-1])}, and the data "
            f"lie outside that range, from {onto.shown(at.min())} to {onto.shown(at.max())}.",
        )
    values = np.interp(at, x, y)
    after = np.searchsorted(x, at).clip(max=len(x) - 1)
    before = (after - 1).clip(min=0)
    nearest = np.where(at - x[before] < x[after] - at, before, after)
    on_a_row = np.abs(x[nearest] - at) <= _slack(at, x[after] - x[before], x[:1])
    # NaN and a fill value spoil what leans on their rows, and nothing else. A mean of -9999 and a
    # number would be taken for a number.
    coded = np.isin(y, fill_values(y))
    for side in (before, after):
        values = np.where(coded[side], y[side], values)
    spoilt = coded[before] | coded[after] | ~np.isfinite(values)
    values = np.where(spoilt & on_a_row, y[nearest], values)
    for rows, data in _steps(reading, x, onto, source):
        values[data] = y[rows]
    return np.where(outside, np.nan, values)


def read_positions(onto: Any) -> Axis:
    """From numbers, or from dates as text, `datetime` or `datetime64`."""
    array = np.asarray(onto.tolist() if getattr(onto, "requires_grad", False) else onto).ravel()
    if array.dtype.kind == "M":
        axis = Axis((array - np.datetime64(0, "s")) / np.timedelta64(1, "D"), LOCAL)
    elif array.dtype.kind in "UO" and array.size and dates.is_date(str(array[0])):
        try:
            axis = dates.read_dates(list(map(str, array)))
        except dates.DateError as error:
            cause = error.cause.partition(". ")[0]
            raise ValueError(f"onto: {cause}. Write dates as 2024-01-31.") from None
    elif array.dtype.kind == "m":
        raise ValueError("onto holds durations. Give them as numbers, in the program's unit.")
    else:
        axis = Axis(np.array(array, dtype=np.float64))
    if not (axis.values.size and np.isfinite(axis.values).all()):
        raise ValueError("onto must hold finite numbers, or dates.")
    return axis


def _falls(positions: np.ndarray) -> bool:
    steps = np.diff(positions[~np.isnan(positions)])
    return bool((steps <= 0).all() and steps.any())


def _slack(at: np.ndarray, step: Any, grid: np.ndarray) -> np.ndarray:
    """How far a position may be from `at` and still be taken for it."""
    by_spacing = np.maximum(SHARE_OF_A_STEP * step, ROUNDING * (grid[-1] - grid[0]))
    by_spacing = np.where(by_spacing > 0, by_spacing, ROUNDING)
    return np.minimum(ROUNDING * np.maximum(np.abs(at), step), by_spacing) + np.spacing(np.abs(at))


def _second_curve(table: Columns, x: np.ndarray, y: np.ndarray, sorted_y: np.ndarray) -> int | None:
    """The row at which a sweep comes back or starts again, with values of its own."""
    sweeps, start, direction = [], 0, 0.0
    signs = np.sign(np.diff(x))
    if (signs >= 0).all() or (signs <= 0).all():
        return None
    for row, sign in enumerate(signs.tolist(), start=1):
        if sign * direction < 0:
            sweeps.append(slice(start, row))
            start, direction = row, 0.0
        else:
            direction = direction or sign
    sweeps.append(slice(start, len(x)))
    first, second = x[sweeps[0]], x[sweeps[1]]
    if len(sweeps) > 2 and len(x) < SWEEP * len(sweeps):
        return None
    within = (second > first.min()) & (second < first.max()) & ~np.isin(second, first)
    comes_back = len(second) > 1 and (first[-1] - first[0]) * (second[-1] - second[0]) < 0
    # Further points of one curve add no turns to it, while two curves make a zigzag.
    zigzag = _turns(sorted_y) > sum(_turns(y[sweep]) for sweep in sweeps) + 1
    apart = len(second) > 1 and table.is_set_apart(sweeps[1].start) and not table.is_set_apart(1)
    again = (comes_back and within.sum() > 1) or (apart and within.any())
    return sweeps[1].start if zigzag or again else None


def _turns(y: np.ndarray) -> int:
    signs = np.sign(np.diff(y[np.isfinite(y)]))
    return int((np.diff(signs[signs != 0]) != 0).sum())


def _in_the_same_units(grid: Axis, onto: Axis, source: str) -> tuple[Axis, Axis]:
    if grid.counts is not None and onto.dated().kind == NUMBERS:
        return Axis(grid.counts), onto
    dated = grid.dated(), onto.dated()
    if NUMBERS not in (kinds := (dated[0].kind, dated[1].kind)):
        if set(kinds) == {LOCAL, ZONED}:
            cause = "only one of it and the data gives a time zone. Give it in both, or in neither."
            raise Mismatch(source, None, cause)
        return dated
    if grid.kind == onto.kind:
        return grid, onto
    own, section = ("numbers", "model") if grid.kind == NUMBERS else ("dates", "likelihood")
    raise Mismatch(
        source,
        None,
        f"its column `at` holds {own}, and the data's does not. Say what the {section}'s numbers "
        'count, as in dates = "days since 2024-01-01".',
    )


def _steps(
    reading: Reading, x: np.ndarray, onto: Axis, source: str
) -> list[tuple[Any, np.ndarray]]:
    """The rows of the output, and the data that they go with, wherever both lie on a step.

    Two data are its two sides. One datum, or a set of replicates, comes after the step.
    """
    y, order = reading.values, rising_order(onto.values)
    positions, starts, counts = np.unique(onto.values[order], return_index=True, return_counts=True)
    spacing = np.diff(np.unique(x))
    # A solver may put the two sides a rounding error apart.
    slack = _slack(positions, np.median(spacing) if spacing.size else 0, x[:1]) * (counts > 1)
    slack = np.minimum(slack, ROUNDING * np.abs(positions))
    first, last = (
        np.searchsorted(x, positions - slack),
        np.searchsorted(x, positions + slack, "right") - 1,
    )
    finite = y[np.isfinite(y)]
    found = np.flatnonzero(last > first)
    jumps = np.abs(y[last[found]] - y[first[found]])
    least = SHARE_OF_A_STEP * (np.ptp(finite) if finite.size else 0)
    found = found[~(jumps <= np.where(x[last[found]] == x[first[found]], 0, least))]
    replicates = (Counter(np.delete(counts, found).tolist()).most_common(1) or [(1, 0)])[0][0]
    pairs: list[tuple[Any, np.ndarray]] = []
    for i in found:
        data, rows = order[starts[i] : starts[i] + counts[i]], np.arange(first[i], last[i] + 1)
        if counts[i] < 2 * replicates:
            pairs.append((rows[0 if reading.falling else -1], data))
        elif replicates == 1 and counts[i] in (2, len(rows)):
            pairs.append((rows[[0, -1]] if counts[i] == 2 else rows, data))
        else:
            raise Mismatch(
                source,
                None,
                f"it has a step at {onto.shown(positions[i])}, where the data have {counts[i]} "
                "rows. Give each a position just before or just after the step.",
            )
    return pairs
