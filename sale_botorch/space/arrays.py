"""Reading numbers and points in the forms that users hold them."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch


def as_array(values: Any, what: str) -> np.ndarray:
    """Copy numbers, nested in any mix of lists, arrays and tensors, to a float64 array.

    Args:
        values: The numbers. Text is refused even where it spells a number, since its decimal
            mark is unknown.
        what: The name of the argument, for error messages.
    """
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu()
        values = (values.double() if values.is_floating_point() else values).numpy()
    if isinstance(values, list | tuple):
        rows = [row if isinstance(row, float) else as_array(row, what) for row in values]
        try:
            return np.array(rows, dtype=np.float64)
        except ValueError:
            raise ValueError(
                f"{what} has rows of different lengths: {reprlib.repr(values)}."
            ) from None
    array = np.asarray(values)
    if array.dtype.kind in "fiu":
        numbers = array.astype(np.float64)
    else:
        items = array.ravel().tolist()
        if texts := [item for item in items if isinstance(item, str | bytes)]:
            # One bad cell turns a whole column of a CSV file into text, so show that one.
            culprit = min(texts, key=_spells_number)
            raise ValueError(f"{what} holds text, such as {culprit!r}. Convert it to numbers.")
        numbers = np.array([_number(item, what) for item in items]).reshape(array.shape)
    if np.ma.isMaskedArray(values):
        numbers[np.ma.getmaskarray(values)] = np.nan
    return numbers


def _spells_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _number(item: Any, what: str) -> float:
    if type(item).__name__ == "NAType":  # the missing value of pandas, which is optional
        return np.nan
    if not isinstance(item, bool):
        try:
            return float(item)
        except (TypeError, ValueError):
            pass
    raise ValueError(f"{what} must hold real numbers, but holds {reprlib.repr(item)}.")


def named_columns(table: Any) -> list[tuple[str, Any]] | None:
    """The labelled columns of a dict, DataFrame, Series or record array; None for other input."""
    if getattr(getattr(table, "dtype", None), "names", None):
        pairs = [(label, table[label]) for label in table.dtype.names]
    elif hasattr(table, "items"):
        pairs = list(table.items())
    elif hasattr(table, "columns"):
        pairs = [(label, table[label]) for label in table.columns]
    else:
        return None
    if not isinstance(table, Mapping) and not any(isinstance(label, str) for label, _ in pairs):
        return None
    return [(str(label), column) for label, column in pairs]


def find_column(columns: list[tuple[str, Any]], name: str, what: str) -> np.ndarray | None:
    """The column called `name` as a vector, or None. Spaces around a label are ignored."""
    found = [column for label, column in columns if label == name] or [
        column for label, column in columns if label.strip("\ufeff").strip() == name
    ]
    if len(found) > 1:
        raise ValueError(f"{what} has {len(found)} columns called {name!r}. Keep one.")
    if not found:
        return None
    column = as_array(found[0], f"Column {name!r} of {what}")
    if column.ndim > 1 and column.shape[1:] != (1,):
        raise ValueError(f"Column {name!r} of {what} must be a vector, not {column.shape}.")
    return column.reshape(-1)


def read_columns(columns: list[tuple[str, Any]], names: Sequence[str], what: str) -> np.ndarray:
    """Stack the columns called `names` into an `n x len(names)` array."""
    found = {name: find_column(columns, name, what) for name in names}
    vectors = {name: column for name, column in found.items() if column is not None}
    if missing := [name for name in names if name not in vectors]:
        raise ValueError(
            f"{what} has no column for {', '.join(map(repr, missing))}. "
            f"Its columns are {[label for label, _ in columns]}."
        )
    lengths = {name: len(column) for name, column in vectors.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"The columns of {what} differ in length: {lengths}.")
    return np.stack(list(vectors.values()), axis=-1)


def read_points(
    X: Any, names: Sequence[str], what: str, defaults: Mapping[str, float] | None = None
) -> np.ndarray:
    """Read one or several points as an `n x d` array whose columns follow `names`.

    Points that are given by name may leave out the columns of `defaults`.
    """
    if (columns := named_columns(X)) is not None:
        absent = {
            k: v for k, v in (defaults or {}).items() if find_column(columns, k, what) is None
        }
        array = read_columns(columns, [name for name in names if name not in absent], what)
        for index, name in enumerate(names):
            if name in absent:
                array = np.insert(array, index, absent[name], axis=1)
        return array
    if isinstance(X, list | tuple) and X and all(named_columns(row) is not None for row in X):
        return np.concatenate([read_points(row, names, what, defaults) for row in X])
    array, dim = as_array(X, what), len(names)
    if array.ndim < 2 and (dim == 1 or array.size in (0, dim)):
        return array.reshape(-1, dim)
    if array.ndim != 2 or array.shape[1] != dim:
        raise ValueError(
            f"{what} must have shape n x {dim}, with a column for each of {list(names)}, "
            f"but has shape {array.shape}."
        )
    return np.ascontiguousarray(array)
