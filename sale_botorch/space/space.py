"""The parameters of a problem, and their map to the unit cube."""

import copy
import warnings
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Generator, Tensor

from sale_botorch._runtime import seeded, uniform
from sale_botorch.space import circular
from sale_botorch.space.arrays import read_points
from sale_botorch.space.batches import Batches
from sale_botorch.space.boxes import Interval
from sale_botorch.space.constraint import Constraint
from sale_botorch.space.declaration import SD_COLUMN as SD_COLUMN
from sale_botorch.space.declaration import VALUE_COLUMN as VALUE_COLUMN
from sale_botorch.space.declaration import read_parameters
from sale_botorch.space.priors.joint import Joint, gather
from sale_botorch.space.warps import Warp

PASS_AS = ("numpy", "tensor", "dict")
# A fixed value may come back rounded to float32, or to the six digits of "%g".
FIXED_TOLERANCE = 1e-5
# The points at which a constraint is tried before the first call, and by which it is recognised.
PROBES = 512
# The search for allowed points gives up after this many. Eight ordered parameters allow 50.
MAX_DRAWS = 2**21
# Above this many free parameters a run needs a simulator's outputs, and another emulator.
FEW_PARAMETERS = 50


class Space:
    """Names, bounds and priors, with the map from the user's coordinates to the unit cube.

    A point `x` has `dim` columns. Its `cube_dim` free ones are warped one by one to the model's
    coordinates `v`, and `model_bounds` scales those to the cube. The warp of a plain bounded
    parameter is the identity, and a periodic one is unrolled from a cut that `facing` moves.
    Methods take and return CPU float64 tensors of any batch shape.

    Args:
        bounds: `{name: (low, high)}`, a sequence of `d` pairs, or a `2 x d` tensor. A number in
            place of a pair fixes a parameter.
        prior: `{name: distribution}`. A parameter that it leaves out is uniform on its bounds.
            A tuple of names takes a multivariate normal.
        plausible: A finite box, or a dict for some parameters, where the search starts.
        log_scale: Names to model on the log scale.
        pass_as: The form of `argument`: "numpy", "tensor" or "dict".
        periodic: Names whose two bounds are one point. A circular prior implies it.
        constraint: A test of one point. The density is zero where it is false.

    Attributes:
        free: The column of each axis of the cube.
        fixed: The value of each fixed parameter, by name.
        periodic: The names of the periodic parameters, and `periodic_axes` their axes in the cube.
        bounds: The `2 x dim` bounds, which may be infinite.
        model_bounds: The finite `2 x cube_dim` box of the model's coordinates.
        reach: The finite `2 x dim` part of the bounds that the cube covers.
        typical: The finite `2 x dim` box where the search starts, and `widths` its positive scale.
        constraint_signature: The constraint's answers at some fixed points, or None.
        hints: Sentences on what is probably wrong with the arguments.
        joints: The joint priors.
    """

    # Spaces that earlier releases pickled have neither.
    joints: tuple[Joint, ...] = ()
    _batches: Batches | None = None

    def __init__(
        self,
        bounds: Any = None,
        *,
        prior: Any = None,
        plausible: Any = None,
        log_scale: Any = (),
        pass_as: str = "numpy",
        periodic: Any = (),
        constraint: Callable[[Any], Any] | None = None,
    ) -> None:
        if pass_as not in PASS_AS:
            raise ValueError(f"pass_as must be one of {PASS_AS}, not {pass_as!r}.")
        self.pass_as = pass_as
        every = read_parameters(bounds, prior, plausible, log_scale, periodic, pass_as == "dict")
        self.parameters, self.names = every, tuple(p.name for p in every)
        self.free = tuple(index for index, p in enumerate(every) if p.fixed is None)
        self.dim, self.cube_dim = len(every), len(self.free)
        self._axes = tuple(every[column] for column in self.free)
        self.fixed = {p.name: p.fixed for p in every if p.fixed is not None}
        self.periodic = tuple(p.name for p in every if p.periodic)
        self.periodic_axes = tuple(axis for axis, p in enumerate(self._axes) if p.periodic)
        self.bounds = _stack(p.bounds for p in every)
        self.model_bounds = _stack(p.model_bounds for p in self._axes)
        self.reach = _stack(p.reach for p in every)
        self.typical = _stack(p.typical for p in every)
        self.widths = self.typical[1] - self.typical[0]
        self.widths[self.widths == 0] = 1.0
        self._warped = any(p.warp != Warp() for p in every)
        self.joints = gather(priors := [p.prior for p in every])
        if self.many:
            self._batches = Batches([p.warp for p in self._axes], priors)
        self._cuts: dict[int, float] = {}  # by axis, where that is not the lower bound
        self.constraint = (
            None if constraint is None else Constraint(constraint, self.names, pass_as)
        )
        self.constraint_signature = self._probe_constraint()
        self.hints = tuple(
            f"The prior of {p.name!r} was given in float32, which may have moved it by up to "
            f"{p.prior.rounding:.2g}, a large part of its width. Build it from float64 tensors, "
            "or use SciPy's."
            for p in every
            if p.prior is not None and p.prior.rounding
        )
        for hint in self.hints:
            warnings.warn(hint, stacklevel=2)

    @property
    def many(self) -> bool:
        """Whether there are more than `FEW_PARAMETERS` free parameters."""
        return self.cube_dim > FEW_PARAMETERS

    def points(self, X: Any, what: str = "X") -> Tensor:
        """Copy a list, array, tensor, DataFrame or dict to `n x dim`. Bounds are not checked.

        Periodic columns are wrapped. Fixed ones may be rounded, or left out of points by name.
        """
        array = read_points(X, self.names, what, self.fixed)
        for name, value in self.fixed.items():
            column = array[:, self.names.index(name)]
            column[np.abs(column - value) <= FIXED_TOLERANCE * abs(value)] = value
        return self.wrap(torch.from_numpy(array))

    def wrap(self, X: Tensor) -> Tensor:
        """Move the periodic columns of `... x dim` points into their bounds."""
        return self._on_circles(X, circular.wrap)

    def unwrap(self, draws: Tensor) -> Tensor:
        """Move the periodic columns of `n x dim` draws to within half a period of their mean."""

        def around_mean(x: Tensor, low: float, high: float) -> Tensor:
            mean, half = circular.mean_and_sd(x, low, high)[0], (high - low) / 2
            return circular.wrap(x, mean - half, mean + half)

        return self._on_circles(draws, around_mean)

    def difference(self, A: Tensor, B: Tensor) -> Tensor:
        """`A - B` for `... x dim` points, the short way round each circle."""
        return self._on_circles(A - B, lambda x, a, b: circular.wrap(x, (a - b) / 2, (b - a) / 2))

    def contains(self, X: Tensor) -> Tensor:
        """Whether each of `... x dim` points is finite and within the bounds, ends included."""
        return (X.isfinite() & (self.bounds[0] <= X) & (self.bounds[1] >= X)).all(dim=-1)

    def allows(self, X: Tensor) -> Tensor:
        """Whether `... x dim` points pass the constraint, which sees none outside the bounds."""
        if self.constraint is None:
            return X.new_ones(X.shape[:-1], dtype=torch.bool)
        inside = self.contains(X).numpy().reshape(-1)
        inside[inside] = self.constraint(X.detach().numpy().reshape(-1, self.dim)[inside])
        return torch.from_numpy(inside).reshape(X.shape[:-1])

    def possible(self, X: Tensor) -> Tensor:
        """Whether `... x dim` points pass the constraint, and have a positive prior."""
        return self.allows(X) & self.log_prior(X).isfinite()

    @property
    def cube_mask(self) -> Callable[[Tensor], Tensor] | None:
        """`possible` for points of the cube on any device, or None if all of them are."""
        restricted = self.constraint is not None or any(p.has_gaps for p in self._axes)
        return self._possible_in_cube if restricted else None

    @property
    def start_box(self) -> Tensor:
        """The `2 x cube_dim` part of the cube where the search starts. A circle counts whole."""
        box = self.to_unit(self.typical).clamp(0, 1)
        box[:, list(self.periodic_axes)] = box.new_tensor([[0.0], [1.0]])
        return box

    def to_unit(self, X: Tensor) -> Tensor:
        """Map `... x dim` points to the cube. Those beyond `reach` land outside it."""
        (low, high), reach, X = self.model_bounds, self._free(self.reach), self._free(X)
        U = (self._by_axis(Warp.forward, X) - low) / (high - low)
        # Rounding must not move a point across a face of the cube, or off one.
        inside = (reach[0] <= X) & (reach[1] >= X)
        plain = torch.where(inside, U.clamp(0, 1), U)
        plain = plain.masked_fill(reach[0] == X, 0.0).masked_fill(reach[1] == X, 1.0)
        for axis in self._cuts:
            plain[..., axis] = U[..., axis] % 1
        return plain

    def from_unit(self, U: Tensor) -> Tensor:
        """Map `... x cube_dim` points to the user's coordinates, always within the bounds."""
        (low, high), reach = self.model_bounds, self._free(self.reach)
        V = low + U * (high - low)
        X = self._by_axis(Warp.inverse, V).clamp(*reach)
        X = torch.where(U == 0, reach[0], torch.where(U == 1, reach[1], X))
        for axis in self._cuts:
            parameter = self._axes[axis]
            X[..., axis] = circular.wrap(V[..., axis], *parameter.bounds).clamp(*parameter.reach)
        return self._with_fixed(X)

    def to_model(self, X: Tensor) -> Tensor:
        """Warp `... x dim` points to the model's coordinates, with no circle unrolled."""
        return self._by_axis(Warp.forward, self._free(X))

    def from_model(self, V: Tensor) -> Tensor:
        """The inverse of `to_model`."""
        return self._with_fixed(self._by_axis(Warp.inverse, V).clamp(*self._free(self.reach)))

    def facing(self, X: Tensor, y: Tensor) -> Self:
        """The space whose circles are cut away from the high points: this one, or else a copy.

        The cuts follow from the arguments alone, and change seldom as they grow.

        Args:
            X: All `n x dim` evaluated points, in order of arrival.
            y: Their `n` log densities with the prior, NaN for a failure.
        """
        if not (axes := [axis for axis in self.periodic_axes if self._axes[axis].seamless]):
            return self
        low, high = self._free(self.bounds)[:, axes]
        turns = (self._free(X)[:, axes] - low) / (high - low)
        shares = circular.choose_cuts(turns.numpy(), y.reshape(-1).numpy(), self.cube_dim)
        cuts = {axis: share for axis, share in zip(axes, shares.tolist(), strict=True) if share}
        if cuts == self._cuts:
            return self
        turned = copy.copy(self)
        turned._cuts, turned.model_bounds = cuts, _stack(p.model_bounds for p in self._axes)
        for axis, share in cuts.items():
            ends = turned.model_bounds.new_tensor(self._axes[axis].bounds)
            # The shorter shift keeps most of the model's coordinate equal to the user's.
            turned.model_bounds[:, axis] = ends + (share - round(share)) * (ends[1] - ends[0])
        return turned

    def log_warp(self, X: Tensor) -> Tensor:
        """`log |dx/dv|` at `... x dim` points."""
        if not self._warped:
            return X.new_zeros(X.shape[:-1])
        return self._by_axis(Warp.log_slope, self._free(X)).sum(dim=-1)

    def log_prior(self, X: Tensor) -> Tensor:
        """The log prior at `... x dim` points, or 0 without a prior. It has no gradient."""
        points = X.detach().numpy().reshape(-1, self.dim)
        total = np.zeros(len(points))
        if self._batches is not None:
            total += self._batches.log_prior(points)
        else:
            for column, parameter in zip(points.T, self.parameters, strict=True):
                if parameter.prior is not None:
                    total += parameter.prior.log_prob(column)
        for joint in self.joints:
            total += joint.log_dependence(points)
        return torch.from_numpy(total).reshape(X.shape[:-1])

    def spread(self, levels: Tensor) -> Tensor:
        """Map `n x cube_dim` uniform numbers to points that fill the region of the start."""
        shares = levels.numpy().copy()
        for joint in self.joints:
            axes = np.searchsorted(self.free, joint.columns)
            shares[:, axes] = ndtr(ndtri(shares[:, axes].clip(1e-15, 1 - 1e-15)) @ joint.root)
        columns = [p.spread(c) for p, c in zip(self._axes, shares.T, strict=True)]
        return self._with_fixed(torch.from_numpy(np.stack(columns, axis=-1)))

    def draw(self, n: int, generator: Generator) -> Tensor:
        """`n x dim` random points of the region where the search starts, all of them `possible`."""
        found, tried = self.bounds[:0], 0
        while len(found) < n:
            if tried >= MAX_DRAWS:
                raise ValueError(
                    f"constraint allows only {len(found)} of {tried:,} points where the search "
                    "starts. Check it, give a `plausible` box that it mostly allows, or choose "
                    "parameters that meet it by construction, such as the gaps between values."
                )
            size = max(n, min(tried, 2**16))
            X = self.spread(uniform(self.bounds, generator, size, self.cube_dim))
            found, tried = torch.cat([found, X[self.possible(X)]]), tried + size
        return found[:n]

    def argument(self, x: Tensor) -> Any:
        """A fresh copy of one point, in the form that the user's function takes."""
        if self.pass_as == "dict":
            return dict(zip(self.names, x.tolist(), strict=True))
        copy = np.array(x.tolist(), dtype=np.float64)
        return copy if self.pass_as == "numpy" else torch.from_numpy(copy)

    def _free(self, X: Tensor) -> Tensor:
        return X[..., list(self.free)] if self.fixed else X

    def _with_fixed(self, free: Tensor) -> Tensor:
        if not self.fixed:
            return free
        X = self.bounds[0].repeat(*free.shape[:-1], 1)
        X[..., list(self.free)] = free
        return X

    def _by_axis(self, method: Callable[[Warp, Tensor], Tensor], X: Tensor) -> Tensor:
        if not self._warped:
            return X
        if self._batches is not None:
            return self._batches.warped(method, X)
        columns = zip(self._axes, X.unbind(dim=-1), strict=True)
        return torch.stack([method(p.warp, column) for p, column in columns], dim=-1)

    def _on_circles(self, X: Tensor, move: Callable[[Tensor, float, float], Tensor]) -> Tensor:
        if not self.periodic:
            return X
        columns = zip(self.parameters, X.unbind(dim=-1), strict=True)
        return torch.stack([move(x, *p.bounds) if p.periodic else x for p, x in columns], dim=-1)

    def _possible_in_cube(self, U: Tensor) -> Tensor:
        points = U.detach().cpu().double()
        mask = ((points >= 0) & (points <= 1)).all(dim=-1)
        test = self.possible if any(p.has_gaps for p in self._axes) else self.allows
        return mask.masked_scatter(mask, test(self.from_unit(points[mask]))).to(U.device)

    def _probe_constraint(self) -> str | None:
        if self.constraint is None:
            return None
        # Half of the points lie where the search starts, and half anywhere in the cube.
        U = uniform(self.bounds, seeded(0, "constraint"), 2, PROBES // 2, self.cube_dim)
        low, high = self.start_box
        X = self.from_unit(torch.cat([low + U[0] * (high - low), U[1]]))
        return np.packbits(self.constraint.checked(X.numpy())).tobytes().hex()


def _stack(intervals: Iterable[Interval]) -> Tensor:
    return torch.tensor(list(intervals), dtype=torch.float64, device="cpu").T.contiguous()
