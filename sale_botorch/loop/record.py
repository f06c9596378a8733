"""What was asked for and what came back."""

import math
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sale_botorch._runtime import draw_seed, seeded
from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.likelihoods.layout import Outputs
from sale_botorch.models.observations import Note, Observations, note_table
from sale_botorch.space import Space
from sale_botorch.space.values import STAND_IN, as_log_density

Point = tuple[float, ...]
# A simulator's seed fits a signed 32-bit integer, as C and Fortran programs need.
SEEDS = 2**31


@dataclass(frozen=True, eq=False)
class Query:
    """A point that was asked for, with the figures of `Result.history` known so far."""

    x: Point
    branch: str
    details: Mapping[str, float] = field(default_factory=dict)
    note: Note | None = None
    seed: int | None = None


@dataclass(frozen=True)
class Evaluation:
    """One call of the user's function.

    Attributes:
        x: The point, in the user's coordinates.
        value: What the function returned, or a simulator's log likelihood. NaN for a failure.
        sd: The standard deviation of its noise, where that came with the value.
        branch: How the point was chosen.
        failure: The cause of a failure.
        asked: The query that this answers, if the user rounded it to `x`.
        details: Timings and other figures for `Result.history`.
        outputs: A simulator's outputs.
        derived: What a log density returned beside its value.
        objection: The error with which the likelihood has just refused the outputs.
        note: Why the algorithm chose it. Its prediction is of `value`.
        seed: The seed that the call was given, if any.
    """

    x: Point
    value: float
    sd: float | None = None
    branch: str = "told"
    failure: str | None = None
    asked: Point | None = None
    details: Mapping[str, float] = field(default_factory=dict)
    outputs: Outputs | None = field(default=None, compare=False)
    derived: Outputs | None = field(default=None, compare=False)
    objection: Exception | None = field(default=None, compare=False)
    note: Note | None = field(default=None, compare=False)
    seed: int | None = None

    @property
    def key(self) -> tuple[Point, float | None]:
        """Equal for equal points and results, failures included, under any likelihood."""
        if self.outputs is not None:
            return self.x, zlib.crc32(np.sort(self.outputs.flat).tobytes())
        return self.x, None if math.isnan(self.value) else self.value

    @property
    def set_aside(self) -> bool:
        """Whether the likelihood refused the outputs, which says nothing about the point."""
        failed = (self.failure or "").startswith("returned")
        return self.outputs is not None and math.isnan(self.value) and not failed


@dataclass(frozen=True, eq=False)
class Step:
    """What `callback` receives after each evaluation.

    Attributes:
        calls: The calls so far, this one included.
        budget: The most calls that the run may make.
        x: The `d`-dim point.
        value: What the function returned, or NaN for a failed call.
        failure: None, or the cause of the failure.
        branch: How the point was chosen: "x0", "initial", "bo" or "ur".
        best: The highest value so far.
        tv_estimate: The estimated error when the point was chosen, or NaN.
        run: The `SALE`, for `result()`, `save(path)`, `X` and `Y`.
    """

    calls: int
    budget: int
    x: Tensor
    value: float
    failure: str | None
    branch: str
    best: float
    tv_estimate: float
    run: Any


class Record:
    """The evaluations in order of arrival, the pending queries, and the surrogate's view of them.

    Args:
        space: The parameters.
        noise_sd: The noise of values that come without their own.
        comparison: A simulator's likelihood, which has seen every evaluation that is added.
    """

    # The surrogate's view of the first `_converted` evaluations.
    _converted: int
    _rows: Tensor
    _outputs: Tensor
    # Whether some point has been called twice.
    repeats = False

    def __init__(self, space: Space, noise_sd: float, comparison: Comparison | None = None) -> None:
        self.space, self._noise_sd, self.comparison = space, noise_sd, comparison
        self.pending: list[Query] = []
        self.replace([])

    def replace(self, evaluations: Iterable[Evaluation]) -> None:
        """Start again from these evaluations."""
        self.evaluations: list[Evaluation] = []
        self.branches: Counter[str] = Counter()
        self.best, self.repeats = -math.inf, False
        self._points: set[Point] = set()
        self._unasked: set[Point] = set()
        self._forget_view()
        for evaluation in evaluations:
            self.add(evaluation)

    def turn(self) -> bool:
        """Cut the circles of periodic parameters away from the high points. True if a cut moved."""
        if not self.space.periodic:
            return False
        X, before = self.X, self.space
        self.space = before.facing(X, as_log_density(self.Y[:, 0]) + before.log_prior(X))
        if self.space is not before:
            self._forget_view()
        return self.space is not before

    def add(self, evaluation: Evaluation) -> None:
        """Append an evaluation, which settles the query for its point."""
        asked = evaluation.asked or evaluation.x
        self.evaluations.append(evaluation)
        self.pending = [query for query in self.pending if query.x != asked]
        self.branches[evaluation.branch] += 1
        self.repeats |= self.place(evaluation.x) in self._points
        self._points.update((self.place(evaluation.x), self.place(asked)))
        if evaluation.value > STAND_IN:
            self.best = max(self.best, evaluation.value)
            if evaluation.branch in ("data", "told"):
                self._unasked.add(evaluation.x)

    def place(self, x: Point) -> Point:
        """The part of a point on which a call depends: all but the nuisance parameters."""
        return x if self.comparison is None else tuple(x[i] for i in self.comparison.simulated)

    def knows(self, x: Point) -> bool:
        """Whether the call at `x` has been made or is pending."""
        place = self.place(x)
        return place in self._points or any(self.place(q.x) == place for q in self.pending)

    def admits(self, x: Tensor) -> bool:
        """Whether a call at `x` would be new, and the prior and the constraint allow it."""
        return not self.knows(tuple(x.tolist())) and bool(self.space.possible(x))

    def unused_seed(self, seed: int, x: Point) -> int:
        """A seed for a call at `x` that follows from the run's, and that no other call has."""
        calls: list[Evaluation | Query] = [*self.evaluations, *self.pending]
        used, generator = {call.seed for call in calls}, seeded(seed, "call", repr(x))
        while (drawn := draw_seed(generator) % SEEDS) in used:
            pass
        return drawn

    def issued(self, branch: str) -> int:
        """The number of evaluated or pending points of a branch."""
        return self.branches[branch] + sum(query.branch == branch for query in self.pending)

    @property
    def calls(self) -> int:
        """The evaluations that count towards the budget."""
        return len(self.evaluations) - self.branches["data"]

    @property
    def design_size(self) -> int:
        """The points that count towards the initial design."""
        return len(self._unasked) + self.issued("x0") + self.issued("initial")

    def tensor(self, points: list[Point]) -> Tensor:
        """`n` points as an `n x d` tensor."""
        return torch.tensor(points, dtype=torch.float64, device="cpu").reshape(-1, self.space.dim)

    @property
    def X(self) -> Tensor:
        return self.tensor([evaluation.x for evaluation in self.evaluations])

    @property
    def Y(self) -> Tensor:
        values = [evaluation.value for evaluation in self.evaluations]
        return torch.tensor(values, dtype=torch.float64, device="cpu").unsqueeze(-1)

    def observations(self) -> Observations:
        """The evaluations in the unit cube, with the prior and the warp's Jacobian added."""
        if new := self.evaluations[self._converted :]:
            # One row at a time: a vectorised log can differ in its last bit with the size of the
            # batch, and a resumed run must see the very same numbers.
            rows = list(map(self._convert, new))
            self._append_outputs([e for e, row in zip(new, rows, strict=True) if len(row)])
            self._rows, self._converted = torch.cat([self._rows, *rows]), len(self.evaluations)
        U, y, noise_var, table = self._rows.split(
            [self.space.cube_dim, 1, 1, len(Note._fields)], -1
        )
        outputs = None if self.comparison is None else self._outputs[: len(y)]
        return Observations(
            U.contiguous(), y[:, 0].clone(), noise_var[:, 0].clone(), outputs, table
        )

    def pending_in_cube(self) -> Observations:
        """The pending calls in the unit cube."""
        rows = [self.space.to_unit(self.tensor([query.x])) for query in self.pending]
        U = torch.cat([self._rows[:0, : self.space.cube_dim], *rows]).clamp(0, 1)
        return Observations.pending(U, [query.note for query in self.pending])

    def answering(self, evaluation: Evaluation) -> Evaluation:
        """The evaluation, with the note and the seed of the pending query that it answers."""
        for query in self.pending:
            if query.x == (evaluation.asked or evaluation.x):
                return replace(evaluation, note=query.note, seed=query.seed)
        return evaluation

    def prior_and_warp(self, X: Tensor) -> Tensor:
        """What the log density on the cube adds to the values at `n x d` points."""
        return self.space.log_prior(X) + self.space.log_warp(X)

    def too_few(self) -> str:
        """Why there is no posterior yet."""
        total, finite = len(self.evaluations), int(self.observations().y.isfinite().sum())
        causes = [row.failure for row in self.evaluations if math.isnan(row.value)]
        message = (
            f"Only {finite} of {total} evaluations are finite, which is too few for a "
            "posterior. Evaluate more points"
        )
        if finite < total:
            message += ", give an x0 where the density is positive, or narrow the bounds"
        if causes:
            message += f". {len(causes)} calls failed, the first with: {causes[0]}"
        return message + "."

    def _forget_view(self) -> None:
        self._converted = 0
        self._rows = self.tensor([]).new_empty(0, self.space.cube_dim + 2 + len(Note._fields))
        self._outputs = self._rows.new_empty(0, 1)

    def _append_outputs(self, calls: list[Evaluation]) -> None:
        """Write rows of outputs behind those of `_rows`, in a buffer that grows by halves."""
        if self.comparison is None:
            return
        layout, start = self.comparison.layout, len(self._rows)
        # Until a call has succeeded the size is not known, and one column of NaN stands in.
        size, end = 1 if layout is None else layout.size, start + len(calls)
        if end > len(self._outputs) or size != self._outputs.shape[1]:
            grown = self._outputs.new_full((end + end // 2, size), math.nan)
            grown[:start] = self._outputs[:start]
            self._outputs = grown
        for row, call in enumerate(calls, start):
            if call.outputs is not None and layout is not None:
                self._outputs[row] = torch.from_numpy(self.comparison.row(call.outputs, call.x))

    def _convert(self, evaluation: Evaluation) -> Tensor:
        space, X = self.space, self.tensor([evaluation.x])
        sd = self._noise_sd if evaluation.sd is None else evaluation.sd
        added, note = self.prior_and_warp(X), evaluation.note
        y = as_log_density(evaluation.value + added)
        notes = note_table([note and note._replace(mean=note.mean + float(added))], X)
        row = torch.cat([space.to_unit(X), y[:, None], X.new_tensor([[sd * sd]]), notes], dim=-1)
        # A point on a bound that a log sends to infinity has no place in the cube.
        placed = ((space.reach[0] <= X) & (space.reach[1] >= X)).all(dim=-1)
        return row[placed & (not evaluation.set_aside)]
