"""Coordinates in which the prior is a standard normal, for runs with many parameters."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from sale_botorch.space.batches import normal_moments, positions, prior_key
from sale_botorch.space.parameter import Parameter
from sale_botorch.space.space import Space

# Quantiles are tabulated out to where float64 stops resolving the upper tail, this many sds apart.
_END, _STEP = 7.5, 0.05
_KNOTS = np.linspace(-_END, _END, round(2 * _END / _STEP) + 1)
# Up to this many scores are quicker to map one by one.
_FEW = 8


class _Block(NamedTuple):
    """x[columns] = mean + sd * (z[axes] @ root), with no root for independent parameters."""

    axes: list[int]
    columns: list[int]
    mean: Tensor
    sd: Tensor
    root: Tensor | None = None
    inverse: Tensor | None = None


class NormalScores:
    """The map from `n x cube_dim` scores z to points. Tensors may be on any device.

    A normal prior is scaled, a joint one is turned to its principal axes, and any other goes
    through a table of its quantiles. The bounds of a joint prior remain as walls.

    Attributes:
        log_mass: The log integral of the prior over the cube, walls apart.
        sizes: The variance of the parameters that each score moves, in their prior variances.
    """

    def __init__(self, space: Space) -> None:
        check_proper(space)
        self.space, free = space, [space.parameters[column] for column in space.free]
        axis_of, new = (
            {column: axis for axis, column in enumerate(space.free)},
            space.bounds.new_tensor,
        )
        self.sizes, self._blocks = new([1.0] * len(free)), []
        for joint in space.joints:
            axes = [axis_of[column] for column in joint.columns]
            arrays = joint.mean, joint.sd, joint.root, joint.root.T / joint.variances
            self._blocks.append(_Block(axes, joint.columns, *map(new, arrays)))
            self.sizes[axes] = new(joint.variances)
        self._walled = any(_is_bounded(free[axis]) for b in self._blocks for axis in b.axes)
        rest = sorted(set(range(len(free))) - {axis for b in self._blocks for axis in b.axes})
        normal = {
            a: m for a in rest if not _is_bounded(p := free[a]) and (m := normal_moments(p.prior))
        }
        if normal:
            columns = [space.free[axis] for axis in normal]
            self._blocks.append(_Block(list(normal), columns, *new(list(normal.values())).T))
        self._tabulated = [axis for axis in rest if axis not in normal]
        low, high = space.model_bounds
        self.log_mass = -float((high - low).log().sum())
        self._tabulate([free[axis] for axis in self._tabulated])

    def _tabulate(self, parameters: list[Parameter]) -> None:
        """Quantiles on the model's scale, less their median and over their spread."""
        table = self.space.bounds.new_empty(len(parameters), len(_KNOTS))
        for rows in positions((prior_key(p.prior), p.bounds) for p in parameters).values():
            x, log_mass = _quantiles(parameters[rows[0]])
            self.log_mass += len(rows) * log_mass
            for row in rows:
                inside = torch.from_numpy(x.clip(*parameters[row].reach))
                table[row] = parameters[row].warp.forward(inside).cummax(0).values
        middle, one_sd = len(_KNOTS) // 2, round(1 / _STEP)
        self._median = table[:, middle]
        self._spread = (table[:, middle + one_sd] - table[:, middle - one_sd]) / 2
        self._table = (table - self._median[:, None]) / self._spread[:, None]

    def moving(self, axes: Iterable[int]) -> list[int]:
        """The scores that move any of these axes of the cube."""
        chosen = set(axes)
        joints = (b.axes for b in self._blocks if b.root is not None and chosen & set(b.axes))
        return sorted(chosen.union(*joints))

    def features(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        """What an emulator takes as inputs, and the slope of each in its own score.

        They are linear in the model's coordinates, so that a linear simulator stays linear.
        """
        if not self._tabulated:
            return Z, Z.new_ones(()).expand_as(Z)
        W, slopes, axes = Z.clone(), torch.ones_like(Z), self._tabulated
        W[:, axes], slopes[:, axes] = _interpolate(self._table.to(Z), Z[:, axes])
        return W, slopes

    def moved(self, z: Tensor, x: Tensor, axes: list[int], values: Tensor) -> Tensor:
        """The `n x dim` points when some of the `1 x cube_dim` scores z of x take other values."""
        if len(axes) > _FEW or not set(axes) <= set(self._tabulated):
            Z = z.repeat(len(values), 1)
            Z[:, axes] = values
            return self.points(Z)
        # The usual case, of a few nuisance parameters, need not touch all the others.
        rows, X = [self._tabulated.index(axis) for axis in axes], x.repeat(len(values), 1)
        V = (
            _interpolate(self._table[rows], values.cpu())[0] * self._spread[rows]
            + self._median[rows]
        )
        for axis, v in zip(axes, V.unbind(-1), strict=True):
            column = self.space.free[axis]
            X[:, column] = self.space.parameters[column].warp.inverse(v).to(X)
        return X

    def points(self, Z: Tensor) -> Tensor:
        """The `n x dim` points in the user's coordinates, with a gradient."""
        space, scores = self.space, Z.cpu()
        V = space.model_bounds.mean(0).repeat(len(Z), 1)
        if axes := self._tabulated:
            V[:, axes] = self._median + self._spread * self.features(scores)[0][:, axes]
        X = space.from_model(V) if axes else space.bounds[0].repeat(len(Z), 1)
        for block in self._blocks:
            part = scores[:, block.axes]
            part = part if block.root is None else part @ block.root
            X[:, block.columns] = block.mean + block.sd * part
        return X.to(Z)

    def correlated(self, Z: Tensor) -> Tensor:
        """Each parameter's own normal score, which is linear in the `... x cube_dim` z."""
        S = Z.clone()
        for block in self._blocks:
            if block.root is not None:
                S[..., block.axes] = Z[..., block.axes] @ block.root.to(Z)
        return S

    def to_cube(self, Z: Tensor) -> Tensor:
        return self.space.to_unit(self.space.wrap(self.points(Z).cpu())).clamp(0, 1).to(Z)

    def from_cube(self, U: Tensor) -> Tensor:
        space, Z = self.space, torch.empty_like(U, device="cpu")
        X = space.from_unit(U.cpu())
        for block in self._blocks:
            part = (X[:, block.columns] - block.mean) / block.sd
            Z[:, block.axes] = part if block.inverse is None else part @ block.inverse
        if axes := self._tabulated:
            W = ((space.to_model(X)[:, axes] - self._median) / self._spread).T.contiguous()
            cell = (torch.searchsorted(self._table, W) - 1).clamp(0, len(_KNOTS) - 2)
            start, end = self._table.gather(1, cell), self._table.gather(1, cell + 1)
            share = ((W - start) / (end - start)).nan_to_num(0.5).clamp(0, 1)
            Z[:, axes] = ((cell + share) * _STEP - _END).T
        return Z.to(U)

    def allows(self, Z: Tensor) -> Tensor:
        """Whether the points lie within the walls and pass the constraint."""
        if not self._walled and self.space.constraint is None:
            return Z.isfinite().all(-1)
        X = self.points(Z).cpu()
        return (self.space.contains(X) & self.space.allows(X)).to(Z.device)


def check_proper(space: Space) -> None:
    """Refuse parameters whose prior has no quantiles."""
    for p in space.parameters:
        if p.fixed is None and p.prior is None and math.isinf(p.bounds[1] - p.bounds[0]):
            raise ValueError(
                f"{p.name!r} has no prior and an infinite bound. With {space.cube_dim} parameters "
                "each needs a proper prior: give it one, or finite bounds."
            )


def _interpolate(table: Tensor, Z: Tensor) -> tuple[Tensor, Tensor]:
    """The values and slopes of `c` rows of a table at `n x c` scores."""
    place = ((Z.nan_to_num() + _END) / _STEP).clamp(0, len(_KNOTS) - 1).T
    cell = place.detach().long().clamp_max(len(_KNOTS) - 2)
    start = table.gather(1, cell)
    rise = table.gather(1, cell + 1) - start
    return (start + (place - cell) * rise).T, rise.T / _STEP * (Z.abs() < _END)


def _is_bounded(parameter: Parameter) -> bool:
    return any(map(math.isfinite, parameter.bounds))


def _quantiles(parameter: Parameter) -> tuple[np.ndarray, float]:
    """The prior's quantiles within the bounds at `_KNOTS`, and the log of its mass there."""
    (low, high), prior = parameter.bounds, parameter.prior
    if prior is None:
        return low + (high - low) * ndtr(_KNOTS), math.log(high - low)
    start, end = prior.mass_below(np.array([low, high]))
    with np.errstate(all="ignore"):
        x = np.asarray(prior.quantile(start + (end - start) * ndtr(_KNOTS)), dtype=float)
    if not x[len(x) // 3] < x[2 * len(x) // 3]:
        raise ValueError(
            f"The bounds of {parameter.name!r} hold next to none of its prior. Widen them, or give "
            "a truncated distribution such as scipy.stats.truncnorm."
        )
    return np.where(np.isnan(x), np.where(_KNOTS < 0, low, high), x), math.log(end - start)
