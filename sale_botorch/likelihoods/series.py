"""The order of data along an axis such as time, and AR(1) errors along it."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Steps that differ by less than this share are one step, rounded.
SAME_STEP = 1e-10


def as_days(at: Any) -> Any:
    """Dates and durations as numbers of days. Anything else comes back as it is."""
    array: Any = np.asarray(at) if not isinstance(at, Tensor) else np.empty(0)
    first: Any = array.flat[0] if array.size else None
    if isinstance(first, datetime.date | datetime.timedelta):
        days = np.reshape([(v - first) / datetime.timedelta(1) for v in array.flat], array.shape)
    elif array.dtype.kind in "mM":
        days = (array - np.nanmin(array)) / np.timedelta64(1, "D")
    else:
        return at
    # A Series keeps its labels.
    return type(at)(days, index=at.index) if hasattr(at, "iloc") and at.ndim == 1 else days


class Series:
    """The `k` data present, as one or more independent series.

    Args:
        at: Their `k` positions.
        groups: The series that each belongs to.

    Attributes:
        order: The data, series after series, each by position.
        steps: The `k - 1` distances between neighbours in that order.
        linked: Whether the two neighbours are of one series.
    """

    def __init__(self, at: np.ndarray, groups: np.ndarray) -> None:
        self.at, self.order = at, np.lexsort((at, groups))
        self.linked = np.diff(groups[self.order]) == 0
        self.steps = np.where(self.linked, np.diff(at[self.order]), 1.0)
        self._sorted = bool((np.diff(self.order) == 1).all())
        # Powers are slow, so they are taken once for each size of step.
        sizes, index = np.unique(np.where(self.linked, self.steps, -1.0), return_inverse=True)
        if len(sizes) and np.ptp(sizes) <= SAME_STEP * sizes[0]:
            sizes = np.array([np.median(self.steps)])
        self._sizes, self._index = torch.from_numpy(sizes), torch.from_numpy(index)

    def sort(self, values: Tensor) -> Tensor:
        """`... x k` values in this order. A value that all data share stays as it is."""
        if self._sorted or values.shape[-1] == 1:
            return values
        return values.index_select(-1, torch.from_numpy(self.order).to(values.device))

    def unsort(self, values: Tensor) -> Tensor:
        """The inverse of `sort`."""
        if self._sorted or values.shape[-1] == 1:
            return values
        return values.index_select(-1, torch.from_numpy(self.order.argsort()).to(values.device))

    def links(self, correlation: Tensor) -> tuple[Tensor, Tensor]:
        """The correlation of each datum with the one before it, and the sd of what is new in it.

        Both are `... x (k - 1)`, or `... x 1` if the steps are even.
        """
        if correlation.shape[-1] > 1:
            rho = self.sort(correlation)[..., 1:] ** correlation.new_tensor(self.steps)
            rho = rho * correlation.new_tensor(self.linked)
            return rho, (1 - rho.square()).sqrt()
        sizes = self._sizes.to(correlation)
        rho = correlation ** sizes.abs() * (sizes >= 0)
        pair = rho, (1 - rho.square()).sqrt()
        if len(sizes) < 2:
            return pair
        index = self._index.to(rho.device).expand(*rho.shape[:-1], -1)
        return pair[0].gather(-1, index), pair[1].gather(-1, index)


def whiten(z: Tensor, rho: Tensor, fresh: Tensor) -> Tensor:
    """The innovations of `... x k` standardised residuals, given the `links` between them."""
    later = torch.addcmul(z[..., 1:], rho, z[..., :-1], value=-1) / fresh
    return torch.cat([z[..., :1].expand(*later.shape[:-1], 1), later], -1)


def colour(innovations: Tensor, rho: Tensor, fresh: Tensor) -> Tensor:
    """The inverse of `whiten`."""
    first, later = innovations[..., 0], innovations[..., 1:] * fresh
    z = [first]
    for link, new in zip(rho.expand_as(later).unbind(-1), later.unbind(-1), strict=True):
        z.append(link * z[-1] + new)
    return torch.stack(z, -1)
