"""Quantities that a plain log density returns beside its value."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from sale_botorch.likelihoods.layout import Outputs, read_outputs
from sale_botorch.space.arrays import as_array
from sale_botorch.space.space import SD_COLUMN, VALUE_COLUMN


def split_derived(returned: Any) -> tuple[Any, Outputs | None]:
    """The value, or the pair of a value and its sd, and the other entries if a dict came back.

    An entry that is not numeric is dropped with a warning, since an error would cost the call.
    """
    if not isinstance(returned, Mapping):
        return returned, None
    if VALUE_COLUMN not in returned:
        raise TypeError(
            f"log_density returned a dict with the keys {list(returned)}, but without "
            f"{VALUE_COLUMN!r}. Add that key, or, if these are a model's outputs, pass "
            "Simulator(simulate, likelihood)."
        )
    value = returned[VALUE_COLUMN]
    derived: dict[str, np.ndarray] = {}
    for key, entry in returned.items():
        if key not in (VALUE_COLUMN, SD_COLUMN) and entry is not None:
            try:
                entry = float(entry) if isinstance(entry, bool | np.bool_) else entry
                candidate = derived | {str(key): as_array(entry, f"The entry {key!r}")}
                read_outputs(candidate)
                derived = candidate
            except (TypeError, ValueError):
                warnings.warn(
                    f"The entry {key!r} that log_density returns is not a number or an array of "
                    "a usable size, so it is not kept.",
                    stacklevel=2,
                )
    if SD_COLUMN in returned:
        value = value, returned[SD_COLUMN]
    return value, read_outputs(derived) if derived else None
