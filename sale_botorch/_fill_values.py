"""Numbers such as -9999, with which instruments and archives mark a missing datum."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

# Runs of nines, the like codes of NOAA, Campbell loggers and AmeriFlux, and of well logs.
_DIGITS = re.compile(r"-?(?:9{2,}(?:\.9+)?|([78])\1{3,})|-(?:888|777|6999|999\.25|9\.99+)")
# The ends of 16- and 32-bit integers.
_INTEGERS = (-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1)
# From here up lie those of CMIP (1e20), MODFLOW (1e30), NetCDF (9.97e36) and GDAL (3.4e38).
_HUGE = 9.99e19
# How many times the other data's range a code must lie from them, since a measurement may well be
# 999. Data on a log scale span many powers of ten.
_GAP, _GAP_HUGE = 10.0, 1e8
# A code lies far from the rest, so only this many values at each end are looked at.
_EXTREMES = 10


def fill_values(data: Any) -> list[float]:
    """The values in `data` that are usual codes for a missing datum, and lie far from the rest."""
    values = np.asarray(data, dtype=np.float64).ravel()
    values = np.unique(values[np.isfinite(values)])
    coded = np.abs(values) >= _HUGE
    ordinary = np.flatnonzero(~coded)
    for index in {*ordinary[:_EXTREMES], *ordinary[-_EXTREMES:]}:
        coded[index] |= values[index] in _INTEGERS or _has_digits_of_a_code(values[index])
    if coded.all() or not coded.any():
        return []
    low, high = values[~coded].min(), values[~coded].max()
    scale = high - low or abs(high) or 1.0
    found = []
    for code in values[coded].tolist():
        gap = _GAP_HUGE if abs(code) >= _HUGE else _GAP
        # Among data that are never negative, its sign alone gives a code away.
        if max(low - code, code - high) > gap * scale or code <= -99 < 0 <= low:
            found.append(code)
    return found


def is_among(data: np.ndarray, codes: Any) -> np.ndarray:
    """Where `data` holds one of `codes`, even if either has been through single precision."""
    found = np.zeros(np.shape(data), dtype=bool)
    for code in np.ravel(np.asarray(codes, dtype=np.float64)):
        found |= data == code
        with np.errstate(over="ignore"):
            found |= np.isfinite(data) & (data == float(np.float32(code)))
        if abs(code) >= _HUGE:
            found |= np.isclose(data, code, rtol=1e-5, atol=0)
    return found


def _has_digits_of_a_code(value: float) -> bool:
    # Seven digits undo what single precision does to -999.9.
    return any(_DIGITS.fullmatch(f"{value:.{digits}g}") for digits in (7, 15))
