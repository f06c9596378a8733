"""A simulator's outputs as one flat vector, and back."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from sale_botorch.likelihoods.labels import Labels, from_json, is_shuffled_count, pair, read_labels
from sale_botorch.space.arrays import as_array
from sale_botorch.space.values import RETURNED_NAN

# A call then takes 1.6 MB of memory and 4 MB of a checkpoint, and each row that a likelihood is
# tried on takes about a millisecond.
MAX_OUTPUTS = 200_000

# Begins the `failure` of a stored call that lacks the outputs of a data set that was added later.
EARLIER_CALL = "made before the simulator returned"

_NAME_IT = " To add outputs to a stored run, name the earlier array in the likelihood: output=..."

Shape = tuple[int, ...]
# The name of an array in a dict of outputs, or None for an array that is returned by itself.
Key = str | None


class Outputs(NamedTuple):
    """The numbers of one call as a float64 vector, and the arrays in which they came."""

    layout: Layout
    flat: np.ndarray

    @property
    def failure(self) -> str | None:
        """Why the call would fail if all its numbers were compared, or None if they are finite."""
        if np.isfinite(self.flat).all():
            return None
        return RETURNED_NAN if np.isnan(self.flat).any() else "returned an infinite output"


def read_outputs(returned: Any) -> Outputs:
    """A checked copy of what one call returned."""
    if returned is None:
        raise TypeError("The simulator returned None, not its outputs. Is a `return` missing?")
    parts: dict[Key, Any] = dict(returned) if isinstance(returned, Mapping) else {None: returned}
    if isinstance(returned, Mapping) and not all(isinstance(key, str) for key in parts):
        raise TypeError(f"The names of outputs must be strings, not {reprlib.repr(list(parts))}.")
    # Counting first spares a copy of something huge.
    check_count(sum(math.prod(getattr(part, "shape", ())) for part in parts.values()))
    arrays = [_read_part(part, key) for key, part in parts.items()]
    layout = Layout(tuple(parts), tuple(array.shape for array in arrays))
    layout = layout.labelled([read_labels(part) for part in parts.values()])
    if not layout.size:
        raise ValueError(f"The simulator returned no numbers: {reprlib.repr(returned)}.")
    check_count(layout.size)
    flat = np.concatenate([array.ravel() for array in arrays])
    # NaN has several bit patterns, and a stored call must come back with the very same bytes.
    flat[np.isnan(flat)] = np.nan
    return Outputs(layout, flat)


def _read_part(part: Any, key: Key) -> np.ndarray:
    if key is not None and (part is None or isinstance(part, bool | np.bool_)):
        return np.array(math.nan if part is None else float(part))
    return as_array(part, f"The {describe(key)}")


def gather(calls: Sequence[Outputs | None], first: Layout | None = None) -> Outputs:
    """The `n x m` table of several calls, with NaN for an array that one lacks.

    It has the arrays of `first`, and then every other in the shape in which it first came.
    """
    parts: dict[Key, tuple[Shape, Labels]] = {}
    for layout in filter(None, [first, *(outputs and outputs.layout for outputs in calls)]):
        if not parts or layout.named == (None not in parts):
            parts |= {k: (layout.shape(k), layout.axes(k)) for k in layout.keys if k not in parts}
    joint = Layout(tuple(parts), tuple(shape for shape, _ in parts.values()))
    joint = joint.labelled([labels for _, labels in parts.values()])
    table = np.full((len(calls), joint.size), np.nan)
    for row, outputs in zip(table, calls, strict=True):
        if outputs is not None:
            row[:] = joint.arrange(*outputs, needed=())
    return Outputs(joint, table)


def check_count(size: int) -> None:
    """Refuse more outputs than the limit."""
    if size > MAX_OUTPUTS:
        raise ValueError(
            f"There are {size:,} outputs, and the limit is {MAX_OUTPUTS:,} a call. Bin or thin "
            "them, and return only what is compared with data."
        )


def describe(key: Key) -> str:
    """What messages call an array of outputs."""
    return "simulator's output" if key is None else f"output {key!r}"


def name_entry(place: int, shape: Shape, labels: Labels) -> str:
    """One place in a flattened array, by its labels or else its index: `3`, or `(3, 'upper')`."""
    index = zip(np.unravel_index(place, shape), labels or [None] * len(shape), strict=True)
    found = [int(i) if axis is None else axis[i] for i, axis in index] or [0]
    parts = [f"{label:.10g}" if isinstance(label, float) else repr(label) for label in found]
    return parts[0] if len(parts) == 1 else f"({', '.join(parts)})"


def counted(shape: Shape) -> str:
    """A size for a message, with the shape if that says more."""
    size = math.prod(shape)
    text = f"{size} value{'s' * (size != 1)}"
    return text if len(shape) < 2 else f"{text} of shape {shape}"


def same_order(first: Shape, second: Shape) -> bool:
    """Whether two arrays pair off value by value. A table and its transpose do not."""
    axes = [tuple(length for length in shape if length != 1) for shape in (first, second)]
    flat = min(map(len, axes)) < 2
    return math.prod(first) == math.prod(second) and (flat or axes[0] == axes[1])


@dataclass(frozen=True)
class Layout:
    """Where each of a simulator's arrays lies in the flat vector of its outputs.

    Attributes:
        keys: The names of the arrays, or `(None,)` for one array without a name.
        shapes: Their shapes. Each is flattened row by row.
        labels: The labels of each one's axes, or None if no array has any.
    """

    keys: tuple[Key, ...]
    shapes: tuple[Shape, ...]
    labels: tuple[Labels, ...] | None = None

    def labelled(self, labels: Sequence[Any] | None) -> Layout:
        """This layout with these `labels`, which may have been through JSON."""
        if labels is None or not any(labels):
            return self
        return replace(self, labels=tuple(map(from_json, labels)))

    @cached_property
    def columns(self) -> dict[Key, slice]:
        """The place of each array."""
        ends = [0, *accumulate(map(math.prod, self.shapes))]
        return dict(zip(self.keys, map(slice, ends, ends[1:]), strict=True))

    @cached_property
    def size(self) -> int:
        """The number of outputs, `m`."""
        return sum(map(math.prod, self.shapes))

    @property
    def named(self) -> bool:
        """Whether the outputs come as a dict."""
        return self.keys != (None,)

    @cached_property
    def scalars(self) -> list[str]:
        """The names of the outputs that are one number."""
        return [key for key in self.keys if key is not None and math.prod(self.shape(key)) == 1]

    def shape(self, key: Key) -> Shape:
        return self.shapes[self.keys.index(key)]

    def axes(self, key: Key) -> Labels:
        """The labels of one array."""
        return None if self.labels is None else self.labels[self.keys.index(key)]

    def entry(self, column: int) -> str:
        """What messages call one number of the flat vector."""
        key, place = next(item for item in self.columns.items() if column < item[1].stop)
        if place.stop - place.start == 1:
            return f"the {describe(key)}"
        name = name_entry(column - place.start, self.shape(key), self.axes(key))
        return f"entry {name} of the {describe(key)}"

    def arrange(
        self, layout: Layout, flat: np.ndarray, needed: Collection[Key] | None = None
    ) -> np.ndarray:
        """Outputs that came in another `layout`, put in this one's order, or an error.

        With `needed`, only those arrays must be as before. Any other that is not becomes NaN.
        """
        if layout == self:
            return flat
        if set(self.keys) != set(layout.keys) if needed is None else {*needed} - {*layout.keys}:
            raise ValueError(
                f"The simulator returned {layout}, but {self} before. Every call must return the "
                "same outputs." + _NAME_IT * (layout.named and not self.named)
            )
        arranged = np.full(self.size, np.nan)
        for key in (key for key in self.keys if key in layout.keys):
            try:
                arranged[self.columns[key]] = self._as_before(key, layout, flat).ravel()
            except ValueError:
                if needed is None or key in needed:
                    raise
        return arranged

    def _as_before(self, key: Key, layout: Layout, flat: np.ndarray) -> np.ndarray:
        values, shape = flat[layout.columns[key]].reshape(layout.shape(key)), self.shape(key)
        # An output that is sorted anew in each call is known by its rank, not by its row number.
        before, now = (
            labels and tuple(None if is_shuffled_count(axis) else axis for axis in labels)
            for labels in (self.axes(key), layout.axes(key))
        )
        values = pair(before, shape, now, values, ("an earlier call", f"the {describe(key)}"))
        if not same_order(values.shape, shape):
            raise ValueError(
                f"The {describe(key)} has {counted(layout.shape(key))}, but had "
                f"{counted(shape)} before. Every call must return the same outputs: "
                "interpolate them to a fixed grid, and return NaN or raise if a call fails."
            )
        return values

    def unflatten(self, F: Any) -> Any:
        """`... x m` outputs as the simulator returns them, behind the same leading axes."""
        parts = {
            key: F[..., self.columns[key]].reshape((*F.shape[:-1], *shape))
            for key, shape in zip(self.keys, self.shapes, strict=True)
        }
        return parts if self.named else parts[None]

    def __str__(self) -> str:
        if not self.named:
            return counted(self.shapes[0])
        return ", ".join(f"{key!r} ({counted(self.shape(key))})" for key in self.keys)
