"""The arrays of a JSON, NumPy, HDF5 or NetCDF file, as columns."""

from __future__ import annotations

import math
import re
import reprlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sale_botorch._fill_values import is_among
from sale_botorch._spelling import did_you_mean
from sale_botorch.evaluation.tables import cells
from sale_botorch.evaluation.tables.array_files import attributes, loaded
from sale_botorch.evaluation.tables.columns import Columns
from sale_botorch.evaluation.tables.dates import (
    LOCAL,
    SINCE,
    Axis,
    counted_from,
    is_date,
    is_format,
)
from sale_botorch.evaluation.tables.dialect import Column, Dialect
from sale_botorch.evaluation.tables.text import ColumnError, TableError

# What NetCDF puts where nothing was written, if the variable has no fill value of its own.
UNWRITTEN = 9.969209968386869e36
CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
NAMES_SHOWN = 20


@dataclass
class Arrays(Columns):
    """An open file. A column is a path from `key` or from the root, or a number in a matrix."""

    source: str
    root: Any
    dialect: Dialect

    def __post_init__(self) -> None:
        key = self.dialect.key
        self._node = self.root if key is None else self._found(key, [self.root])

    @property
    def names(self) -> list[str]:
        return self._names(self._node)

    @property
    def width(self) -> int:
        if self.names:
            return len(self.names)
        shape = self._numbers(self._node, self.label(1)).squeeze().shape
        return shape[-1] if len(shape) == 2 else 1

    def label(self, column: Column) -> str:
        return column if isinstance(column, str) else self.dialect.key or f"column {column}"

    def only_column(self, besides: Column | None) -> Column | None:
        every: list[Column] = [*self.names] or [*range(1, self.width + 1)]
        left = [c for c in every if cells.folded(str(c)) != cells.folded(str(besides))]
        return left[0] if len(left) == 1 else None

    def whole(self) -> np.ndarray | None:
        """The array that the file or its `key` is, or None if it has named parts."""
        return None if self.names else self._numbers(self._node, self.dialect.key or "it")

    def column(self, column: Column) -> np.ndarray:
        if isinstance(column, str):
            return self._numbers(self._named(column), repr(column))
        if (values := self.whole()) is None:
            cause = f"its arrays go by name, not by number. {self._listed(self._node)}"
            raise ColumnError(self.source, None, cause)
        matrix = values if values.ndim == 2 else np.atleast_1d(values.squeeze())
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or column > matrix.shape[1]:
            cause = f"an array of shape {values.shape} has no column {column}."
            raise ColumnError(self.source, None, cause)
        return matrix[:, column - 1]

    def error(self, row: int, cause: str, kind: type[TableError] = TableError) -> TableError:
        return kind(f"{self.source}, entry {row + 1}", None, cause)

    def _dates(self, column: Column) -> Axis | None:
        if isinstance(column, int):
            return None
        node = self._named(column)
        array, held = np.array(loaded(node, self.source)).ravel(), attributes(node)
        if array.dtype.kind == "M":
            return Axis((array - np.datetime64(0, "s")) / np.timedelta64(1, "D"), LOCAL)
        if array.dtype.kind in "USO":
            texts = [v.decode() if isinstance(v, bytes) else str(v or "") for v in array.tolist()]
            if any(map(is_date, texts[:10])) or (self.dialect.dates and not self._units):
                return self._spelt_dates(texts)
        units = str(held.get("units"))
        usual = str(held.get("calendar", "standard")).lower() in CALENDARS
        if usual and SINCE.fullmatch(units) and is_format(units) and not self._units:
            numbers = self.column(column).ravel()
            return counted_from(numbers, units)._replace(counts=numbers)
        return None

    def _named(self, name: str) -> Any:
        key = self.dialect.key or ""
        parent = _lookup(self.root, re.sub(r"[./]?[^./]*$", "", key), self.source)
        return self._found(name, [self._node, parent, self.root])

    def _found(self, path: str, within: list[Any]) -> Any:
        for node in within:
            if (found := _lookup(node, path, self.source)) is not _ABSENT:
                return found
        # The deepest part of the path that exists tells best what is wrong.
        node, rest = next((n for n in within if self._names(n)), within[0]), path
        for mark in re.finditer("[./]", path):
            if (found := _lookup(within[0], path[: mark.start()], self.source)) is not _ABSENT:
                node, rest = found, path[mark.end() :]
        hint = did_you_mean(rest, self._names(node))
        raise ColumnError(self.source, None, f"there is no {path!r}. {self._listed(node)}{hint}")

    def _names(self, node: Any) -> list[str]:
        if isinstance(node, list):
            return list(dict.fromkeys(k for row in node if isinstance(row, dict) for k in row))
        if isinstance(node, Mapping):
            return list(map(str, node))
        return list(getattr(getattr(node, "dtype", None), "names", None) or ())

    def _listed(self, node: Any) -> str:
        if not (names := self._names(node)):
            return "It is one array, whose columns are counted from 1."
        return f"The names are {', '.join(map(repr, names[:NAMES_SHOWN]))}."

    def _numbers(self, node: Any, what: str) -> np.ndarray:
        if self._names(node):
            raise ColumnError(self.source, None, f"{what} is not one array. {self._listed(node)}")
        array = loaded(node, self.source)
        if not (isinstance(array, np.ndarray) and array.dtype.kind in "fiu"):
            items = array.tolist() if isinstance(array, np.ndarray) else array
            try:
                array = np.array(self._plain(items, what), dtype=np.float64)
            except (ValueError, OverflowError) as error:
                if isinstance(error, TableError):
                    raise
                raise TableError(self.source, None, f"{what} is no array of numbers.") from None
        if not array.size:
            raise TableError(self.source, None, f"{what} is empty.")
        values, held = array.astype(np.float64), attributes(node)
        codes = [held[name] for name in ("_FillValue", "missing_value") if name in held]
        values = np.where(is_among(values, np.hstack([UNWRITTEN, *codes])), np.nan, values)
        scale, offset = (float(np.ravel(held.get(k, d))[0]) for k, d in _PACKING.items())
        return self._without_codes(values * scale + offset)

    def _plain(self, item: Any, what: str) -> Any:
        """Nested lists of floats. JSON has no infinity, so programs write it as a string."""
        if isinstance(item, list):
            return [self._plain(part, what) for part in item]
        if item is None or (isinstance(item, str) and item in self.dialect.missing):
            return math.nan
        if isinstance(item, int | float) and not isinstance(item, bool):
            return item
        if isinstance(item, str) and (
            cells.PLAIN.fullmatch(item) or cells.NOT_FINITE.fullmatch(item)
        ):
            return cells.number(item)
        raise TableError(
            self.source, None, f"{what} holds {reprlib.repr(item)}, not a real number."
        )


_ABSENT = object()
_PACKING = {"scale_factor": 1.0, "add_offset": 0.0}


def _lookup(node: Any, path: str, source: str) -> Any:
    """What lies at a path such as `fit.logl` or `/run/flux`. A name may hold a dot itself."""
    if not (path := path.strip("/")) or node is _ABSENT:
        return node
    for end in (len(path), *(mark.start() for mark in re.finditer("[./]", path))):
        child = _child(node, path[:end], source)
        if (found := _lookup(child, path[end + 1 :], source)) is not _ABSENT:
            return found
    return _ABSENT


def _child(node: Any, name: str, source: str) -> Any:
    if isinstance(node, Mapping):
        alike = [key for key in node if cells.folded(key) == cells.folded(name)]
        alike = [name] if name in alike else alike
        return node[alike[0]] if len(alike) == 1 else _ABSENT
    if isinstance(node, list):
        # Of a list of records, the column.
        found = [_child(row, name, source) for row in node if isinstance(row, dict)]
        if all(item is _ABSENT for item in found):
            counted = re.fullmatch(r"-?[1-9]\d*", name) and abs(int(name)) <= len(node)
            return node[int(name) - (int(name) > 0)] if counted else _ABSENT
        return [None if item is _ABSENT else item for item in found]
    if name in (getattr(getattr(node, "dtype", None), "names", None) or ()):
        return loaded(node, source)[name]
    return _ABSENT
