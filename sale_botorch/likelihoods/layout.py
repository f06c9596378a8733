"""A simulator's outputs as one flat vector, and back."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from sale_botorch.space.arrays import as_array
from sale_botorch.space.values import RETURNED_NAN

# A call then takes 1.6 MB of memory and 4 MB of a checkpoint, and each row that a likelihood is
# tried on takes about a millisecond.
MAX_OUTPUTS = 200_000

Shape = tuple[int, ...]
# The name of an array in a dict of outputs, or None for an array that is returned by itself.
Key = str | None


class Outputs(NamedTuple):
    """The numbers of one call as a float64 vector, and the arrays in which they came."""

    layout: Layout
    flat: np.ndarray

    @property
    def failure(self) -> str | None:
        """Why a simulator's call counts as failed, or None if all its numbers are finite."""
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
    arrays = [as_array(part, f"The {describe(key)}") for key, part in parts.items()]
    layout = Layout(tuple(parts), tuple(array.shape for array in arrays))
    if not layout.size:
        raise ValueError(f"The simulator returned no numbers: {reprlib.repr(returned)}.")
    check_count(layout.size)
    return Outputs(layout, np.concatenate([array.ravel() for array in arrays]))


def gather(calls: Sequence[Outputs | None], joint: Layout | None = None) -> Outputs:
    """The `n x m` table of several calls, with NaN for an array that one lacks.

    It has the layout `joint`, or else every array in the shape in which it first came.
    """
    if joint is None:
        shapes: dict[Key, Shape] = {}
        for layout, _ in filter(None, calls):
            shapes |= {key: layout.shape(key) for key in layout.keys if key not in shapes}
        joint = Layout(tuple(shapes), tuple(shapes.values()))
    table = np.full((len(calls), joint.size), np.nan)
    for row, outputs in zip(table, calls, strict=True):
        if outputs is not None:
            for key, place in outputs.layout.columns.items():
                if (
                    key in joint.columns
                    and row[joint.columns[key]].size == outputs.flat[place].size
                ):
                    row[joint.columns[key]] = outputs.flat[place]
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
    """

    keys: tuple[Key, ...]
    shapes: tuple[Shape, ...]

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

    def arrange(self, layout: Layout, flat: np.ndarray) -> np.ndarray:
        """Outputs that came in another `layout`, put in this one's order, or an error."""
        if layout == self:
            return flat
        if set(layout.keys) != set(self.keys):
            raise ValueError(
                f"The simulator returned {layout}, but {self} before. Every call must return the "
                "same outputs."
            )
        for key, shape in zip(self.keys, self.shapes, strict=True):
            if not same_order(layout.shape(key), shape):
                raise ValueError(
                    f"The {describe(key)} has {counted(layout.shape(key))}, but had "
                    f"{counted(shape)} before. Every call must return the same outputs: "
                    "interpolate them to a fixed grid, and return NaN or raise if a call fails."
                )
        return np.concatenate([flat[layout.columns[key]] for key in self.keys])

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
