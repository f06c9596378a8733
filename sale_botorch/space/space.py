"""The parameters of a problem, and their map to the unit cube."""

import math
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from sale_botorch.space.arrays import read_points
from sale_botorch.space.boxes import Interval, default_names, read_box
from sale_botorch.space.parameter import Parameter
from sale_botorch.space.priors import Prior, read_prior
from sale_botorch.space.warps import Warp

PASS_AS = ("numpy", "tensor", "dict")
# The columns that hold the values in a table of evaluations.
VALUE_COLUMN, SD_COLUMN = "log_density", "log_density_sd"


class Space:
    """Names, bounds and priors, with the map from the user's coordinates to the unit cube.

    A point `x` is warped parameter by parameter to the model's coordinates `v`, and `model_bounds`
    scales those to the cube. The warp of a plain bounded parameter is the identity. Methods take
    and return CPU float64 tensors of any batch shape.

    Args:
        bounds: `{name: (low, high)}`, a sequence of `d` pairs, or a `2 x d` tensor.
        prior: `{name: distribution}`. A parameter that it leaves out is uniform on its bounds.
        plausible: A finite box, or a dict for some parameters, where the search starts.
        log_scale: Names to model on the log scale.
        pass_as: The form of `argument`: "numpy", "tensor" or "dict".

    Attributes:
        bounds: The `2 x d` bounds, which may be infinite.
        model_bounds: The finite `2 x d` box of the model's coordinates.
        reach: `model_bounds` in the user's coordinates.
        typical: The finite `2 x d` box where the search starts, in the user's coordinates.
    """

    def __init__(
        self,
        bounds: Any = None,
        *,
        prior: Any = None,
        plausible: Any = None,
        log_scale: Any = (),
        pass_as: str = "numpy",
    ) -> None:
        if pass_as not in PASS_AS:
            raise ValueError(f"pass_as must be one of {PASS_AS}, not {pass_as!r}.")
        self.pass_as = pass_as
        self.names, box, priors = _read_parameters(bounds, prior)
        self.dim = len(self.names)
        start = {} if plausible is None else read_box(plausible, "plausible", self.names)
        self._check_known(start, "plausible")
        logs = self._read_log_scale(log_scale)
        self.parameters = tuple(
            Parameter(name, box.get(name), priors.get(name), start.get(name), name in logs)
            for name in self.names
        )
        self.bounds = _stack(p.bounds for p in self.parameters)
        self.model_bounds = _stack(p.model_bounds for p in self.parameters)
        self.reach = _stack(p.reach for p in self.parameters)
        self.typical = _stack(p.typical for p in self.parameters)
        self._warped = any(p.warp != Warp() for p in self.parameters)

    def points(self, X: Any, what: str = "X") -> Tensor:
        """Copy a list, array, tensor, DataFrame or dict to `n x d`. Bounds are not checked."""
        return torch.from_numpy(read_points(X, self.names, what))

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `... x d` points is finite and within the bounds, ends included."""
        return (X.isfinite() & (self.bounds[0] <= X) & (self.bounds[1] >= X)).all(dim=-1)

    def to_unit(self, X: Tensor) -> Tensor:
        """Map `... x d` points to the cube. Those beyond `reach` land outside it."""
        low, high = self.model_bounds
        U = (self._by_parameter(Warp.forward, X) - low) / (high - low)
        # Rounding must not move a point across a face of the cube, or off one.
        U = torch.where((self.reach[0] <= X) & (self.reach[1] >= X), U.clamp(0, 1), U)
        return U.masked_fill(self.reach[0] == X, 0.0).masked_fill(self.reach[1] == X, 1.0)

    def from_unit(self, U: Tensor) -> Tensor:
        """Map `... x d` points of the cube to the user's coordinates, always within the bounds."""
        low, high = self.model_bounds
        X = self._by_parameter(Warp.inverse, low + U * (high - low)).clamp(*self.reach)
        return torch.where(U == 0, self.reach[0], torch.where(U == 1, self.reach[1], X))

    def log_warp(self, X: Tensor) -> Tensor:
        """`log |dx/dv|` at `... x d` points."""
        if not self._warped:
            return X.new_zeros(X.shape[:-1])
        return self._by_parameter(Warp.log_slope, X).sum(dim=-1)

    def log_prior(self, X: Tensor) -> Tensor:
        """The log prior at `... x d` points, or 0 without a prior. It has no gradient."""
        points = X.detach().numpy().reshape(-1, self.dim)
        total = np.zeros(len(points))
        for column, parameter in zip(points.T, self.parameters, strict=True):
            if parameter.prior is not None:
                total += parameter.prior.log_prob(column)
        return torch.from_numpy(total).reshape(X.shape[:-1])

    def spread(self, levels: Tensor) -> Tensor:
        """Map `n x d` uniform numbers to points that fill the region where the search starts."""
        columns = [p.spread(c) for p, c in zip(self.parameters, levels.numpy().T, strict=True)]
        return torch.from_numpy(np.stack(columns, axis=-1))

    def argument(self, x: Tensor) -> Any:
        """A fresh copy of one point, in the form that the user's function takes."""
        if self.pass_as == "dict":
            return dict(zip(self.names, x.tolist(), strict=True))
        copy = np.array(x.tolist(), dtype=np.float64)
        return copy if self.pass_as == "numpy" else torch.from_numpy(copy)

    def _by_parameter(self, method: Callable[[Warp, Tensor], Tensor], X: Tensor) -> Tensor:
        if not self._warped:
            return X
        columns = zip(self.parameters, X.unbind(dim=-1), strict=True)
        return torch.stack([method(p.warp, column) for p, column in columns], dim=-1)

    def _check_known(self, names: Iterable[Any], what: str) -> None:
        if unknown := [name for name in names if name not in self.names]:
            raise ValueError(f"{what} names {unknown}, but the parameters are {list(self.names)}.")

    def _read_log_scale(self, log_scale: Any) -> list[Any]:
        if isinstance(log_scale, str):
            log_scale = [log_scale]
        if isinstance(log_scale, Mapping) or not isinstance(log_scale, Iterable | None):
            raise TypeError(f"log_scale must be a list of names, not {log_scale!r}.")
        by_index = dict(enumerate(self.names))
        names = [
            by_index.get(int(key), key)
            if isinstance(key, Integral) and not isinstance(key, bool)
            else key
            for key in (() if log_scale is None else log_scale)
        ]
        self._check_known(names, "log_scale")
        return names


def _stack(intervals: Iterable[Interval]) -> Tensor:
    return torch.tensor(list(intervals), dtype=torch.float64, device="cpu").T.contiguous()


def _read_parameters(
    bounds: Any, prior: Any
) -> tuple[tuple[str, ...], dict[str, Interval], dict[str, Prior]]:
    """The names in their declared order, and the bounds and priors of those that have them."""
    if not isinstance(prior, Mapping | list | tuple | None):
        raise TypeError(f"prior must be a dict, {{name: distribution}}, not {prior!r}.")
    labels = list(prior) if isinstance(prior, Mapping) and prior else None
    box = {} if bounds is None else read_box(bounds, "bounds", labels)
    if isinstance(prior, list | tuple):
        if box and len(box) != len(prior):
            raise ValueError(f"prior has {len(prior)} entries, but bounds has {len(box)}.")
        prior = dict(zip(box or default_names(len(prior)), prior, strict=True))
    priors = {name: read_prior(entry, name) for name, entry in (prior or {}).items()}
    names = tuple(box if priors.keys() <= box.keys() else priors)
    if not names:
        raise ValueError("There are no parameters. Pass bounds={name: (low, high)}, or a prior.")
    if extra := [name for name in box if name not in names]:
        raise ValueError(
            f"bounds names {extra} and prior names {[name for name in priors if name not in box]}, "
            "which the other lacks. One of the two must list every parameter."
        )
    for name in names:
        if not isinstance(name, str) or not name:
            raise TypeError(f"Parameter names must be non-empty strings, not {name!r}.")
        if name in (VALUE_COLUMN, SD_COLUMN):
            raise ValueError(f"{name!r} names a column of values in `data`. Rename the parameter.")
        if priors and name not in priors:
            low, high = box[name]
            if not math.isfinite(high - low):
                raise ValueError(f"prior leaves out {name!r}, which is unbounded. Give it one.")
            priors[name] = read_prior(stats.uniform(low, high - low), name)
    return names, box, priors
