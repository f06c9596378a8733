"""The first phase of a run: local searches, for as long as the calls give reason for another.

Everything follows from the log. A search's calls carry as their group the rank of the call from
which it began, among those that did not fail. Candidates for a new start carry a negative group.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import choose_rows, seeded, uniform
from sale_botorch.models.observations import Note, Observations
from sale_botorch.search.descent import Call, Descent
from sale_botorch.search.landscape import Landscape

_RANDOM, _REDRAWN = -1, -2
# Restarts may go without a better fit for this many calls a parameter, and as many for two more.
_PATIENCE = 35
# Or until so many from random points have come back to the best fit. One often does by chance.
_RETURNS = 2
# Outputs that are nearly linear over the box take 2 to 4 calls a parameter to fit. This is long.
_LONG_WAY = 4.5
# A fit that looks adequate but was hard to reach is worth this many times the first search's calls.
_EFFORTS = 5
# From a plateau, this many restarts keep part of the best point for each that begins at random.
_REDRAWS = 2
# The outputs of a call lead elsewhere if their cosine with a fit's slopes is below this.
_STEADY = 0.3
# Below this cosine they are at least not linear, and the least steady call may be worth a search.
_LINEAR = 0.8
# Such a call is promising within this many times `Landscape.near` of the best value.
_PROMISING = 3
# Lower ones are worth a search only within this many calls, which finds a mirror image of a fit.
_FEW_CALLS = 12
# Random points to draw, of which a constraint has to allow one with the rest of the best point.
_TRIES = 32


@dataclass(frozen=True)
class Restarts:
    """The settings of a run's search.

    Args:
        draw: Gives so many random allowed points of the region where the run starts.
        starts: The least number of local searches from independent points.
        seed: The run's.
    """

    draw: Callable[[int, Generator], Tensor]
    starts: int | None
    seed: int


class Search:
    """Reads the search from the calls. It remembers only what would be slow to work out again."""

    def __init__(self, landscape: Landscape, restarts: Restarts) -> None:
        self._landscape, self._restarts = landscape, restarts
        self._descents: dict[tuple[int, int], Descent] = {}
        self._state: tuple[int, SearchState] | None = None

    def state(self, data: Observations) -> "SearchState":
        """The search as of these calls. Those of later phases do not reopen it."""
        notes = data.notes
        rows = notes.made_for("search") | notes.purpose.isnan()
        if self._state is None or self._state[0] != int(rows.sum()):
            data = data[rows]
            state = SearchState(self._landscape, self._restarts, data, self._read(data))
            self._state = len(data), state
        return self._state[1]

    def _read(self, data: Observations) -> list[Descent]:
        """The searches that have made calls. Each knows of those that ended before its latest."""
        notes, ranked, usable = data.notes, _ranked(data), self._landscape.usable(data)
        lasts = {int(group): row for row, group in enumerate(notes.group.tolist()) if group >= 0}
        origins = {d.group: d.origin for d in self._descents.values()}
        found: dict[tuple[int, int], Descent] = {}
        for group, last in sorted(lasts.items(), key=lambda pair: pair[1]):
            if group < len(ranked) and usable[start := int(ranked[group])] and start < last:
                rivals = [(d.point, d.value) for d in found.values() if d.finished]
                found[group, last] = self._descents.get((group, last)) or Descent(
                    self._landscape, data[: last + 1], group, start, rivals, origins.get(group)
                )
        self._descents = found
        return list(found.values())

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_descents": {}, "_state": None}


def _ranked(data: Observations) -> Tensor:
    """The rows of the calls that did not fail. A run may withdraw the others."""
    return (~data.y.isnan()).nonzero()[:, 0]


class SearchState:
    """What the searches have found, whether to go on, and with which call."""

    def __init__(
        self, landscape: Landscape, restarts: Restarts, data: Observations, descents: list[Descent]
    ) -> None:
        self._landscape, self._restarts, self._data = landscape, restarts, data
        self._usable, self._groups = landscape.usable(data), data.notes.group
        self._ranks = (~data.y.isnan()).cumsum(0) - 1
        self.descents = descents
        # The first search begins at the best call that was given, and may have nothing to do.
        given = self._usable & self._groups.isnan()
        searched = (~self._groups.isnan()).cumsum(0) > 0
        given = given & ~searched if (given & ~searched).any() else given
        if given.any():
            first = self._from_best(given, int(given.nonzero().max()) + 1, [])
            if not any(d.start == first.start for d in descents) and (
                first.finished or not descents
            ):
                self.descents = [first, *descents]

    def _from_best(self, flags: Tensor, count: int, rivals: list[Descent]) -> Descent:
        """A new search from the best of the flagged calls, which sees the first `count`."""
        best = self._landscape.profiled(self._data[flags])[0]
        row, ends = int(flags.nonzero()[best]), [(d.point, d.value) for d in rivals]
        return Descent(self._landscape, self._data[:count], int(self._ranks[row]), row, ends)

    @cached_property
    def _finished(self) -> list[Descent]:
        return [d for d in self.descents if d.finished]

    @property
    def first(self) -> bool:
        """Whether no search has reached its end."""
        return not self._finished

    @cached_property
    def _best(self) -> Descent:
        return max(self._finished, key=lambda d: d.value)

    @cached_property
    def _independent(self) -> list[Descent]:
        """The searches that did not begin at an altered copy of an optimum."""
        return [d for d in self.descents if self._groups[d.start] != _REDRAWN]

    @cached_property
    def _fits(self) -> list[Descent]:
        """A search for each of the distinct fits near the best, the best first."""
        fits = [self._best]
        for d in sorted(self._finished, key=lambda d: -d.value):
            near = d.value > self._best.value - self._landscape.near
            if (
                near
                and d.joined is None
                and not d.given_up
                and not any(fit.same_fit(d) for fit in fits)
            ):
                fits.append(d)
        return fits

    @cached_property
    def _lesser(self) -> list[Descent]:
        """The searches that ended at an optimum of their own, well below the best."""
        level = self._best.value - self._landscape.near
        ends = [d for d in self._finished if d.joined is None and d.rows and not d.given_up]
        return [d for d in ends if d.value <= level]

    @cached_property
    def _returns(self) -> int:
        """How many other searches have led to the best fit."""
        best, level = self._best, self._best.value - self._landscape.near
        # While there is no sign of another optimum, a search from an altered copy counts too.
        counted = self._independent if self._lesser or len(self._fits) > 1 else self.descents
        others = [d for d in counted if d.finished and d is not best]
        return sum((d.joined or d.value) > level and best.same_fit(d) for d in others)

    def _cosines(self, depth: float = math.inf) -> Tensor:
        """How well a fit explains each unused random call this near the best. 1 for other calls."""
        data, F = self._data, self._landscape.outputs(self._data)
        flags = self._usable & (self._groups.isnan() | (self._groups == _RANDOM))
        flags[[d.start for d in self.descents]] = False
        flags &= data.y > self._best.value - depth
        cosines = torch.ones_like(data.y)
        if flags.any():
            each = [d.optimum.cosines(data.X[flags], F[flags]) for d in self._fits[:_RETURNS]]
            cosines[flags] = torch.stack(each).amax(0)
        return cosines

    @cached_property
    def _doubt(self) -> str:
        """A strong reason for another restart, or ""."""
        landscape = self._landscape
        if landscape.scalar or self.first:
            return ""
        found = next(d for d in self._finished if d.value > self._best.value - landscape.near / 2)
        since = len(self._data) - max(found.rows, default=found.start)
        if since > _PATIENCE * (landscape.size + 2):
            return ""
        # The more optima there are, the likelier is one more (Boender and Rinnooy Kan, 1987).
        if self._returns < _RETURNS * len(self._fits) + bool(self._lesser):
            if self._best.optimum.doubt:
                return self._best.optimum.doubt
            if len(self._fits) > 1:
                return "local searches have ended at different good fits"
            # A nuisance parameter may be a noise level, which makes any fit look adequate.
            known_errors = landscape.size == self._data.X.shape[-1]
            effort = len(self._finished[0].rows)
            long = effort > _LONG_WAY * (landscape.size + 1) and self._finished[0].met_plateau
            hard = self._lesser or long
            if hard and since < effort * (1 if known_errors else _EFFORTS):
                return "the best fit was hard to reach, so the box may well hold others"
        if self._cosines(_PROMISING * landscape.near).min() < _STEADY:
            return "random calls come near the best value, with outputs that no fit explains"
        return ""

    @cached_property
    def _small_doubt(self) -> bool:
        if self._landscape.scalar or self.first:
            return False
        searched = (~self._groups.isnan()).sum() - len(self._finished[0].rows)
        affordable = searched + self._landscape.size + 3 <= _FEW_CALLS
        return bool(affordable and self._cosines().min() < _LINEAR)

    @property
    def _too_few(self) -> bool:
        return len(self._independent) < (self._restarts.starts or 0)

    @cached_property
    def _under_way(self) -> list[Descent]:
        """The unfinished searches, less any that has had its few calls and has no reason left."""
        unfinished = [d for d in self.descents if not d.finished]
        if self.first or self._doubt or self._restarts.starts:
            return unfinished
        level = self._best.value - self._landscape.near
        return [d for d in unfinished if len(d.rows) < _FEW_CALLS or d.value > level]

    @cached_property
    def reason(self) -> str:
        """Why the search goes on, or "" if it has ended."""
        if self._under_way:
            return self._doubt or "a local search is under way"
        if self._too_few:
            return f"{len(self._independent)} of starts={self._restarts.starts} have been made"
        if self._doubt or (self._small_doubt and self._restart(self._data[:0])):
            return self._doubt or "some calls lead away from the best fit"
        return ""

    def next_call(self, pending: Observations) -> Call | None:
        """The next call, or None if the search has none to offer."""
        pending = pending[pending.notes.made_for("search")]
        under_way = [(d, pending[pending.notes.group == d.group]) for d in self._under_way]
        for d, own in under_way:
            if (call := d.next_call(own)) is not None:
                return call
        if (len(pending) or not under_way) and (call := self._restart(pending)) is not None:
            return call
        for d, own in under_way:
            if (call := d.spare_call(own)) is not None:
                return call
        return None

    def _restart(self, pending: Observations) -> Call | None:
        """The first call of a new search, or a candidate for its start."""
        data, groups, wanted = self._data, self._groups, self._too_few or bool(self._doubt)
        if not (wanted or self._small_doubt):
            return None
        begun = [d.group for d in self.descents] + pending.notes.group.tolist()
        free = self._usable & ~torch.isin(self._ranks, self._ranks.new_tensor(begun))
        last = max([d.start for d in self._independent], default=0)
        random = (groups == _RANDOM) & (torch.arange(len(data), device=free.device) > last)
        redraws = int((groups == _REDRAWN).sum() + (pending.notes.group == _REDRAWN).sum())
        plateau = self._doubt and self._best.optimum.doubt and self._best.optimum.flat.any()
        kind = _REDRAWN if plateau and redraws < _REDRAWS * len(self._independent) else _RANDOM
        choices = [free & (groups == _REDRAWN)]
        if not wanted:
            cosines = self._cosines()
            choices.append(
                free & (cosines <= cosines.min().clamp_min(_STEADY)) & (not len(pending))
            )
        elif kind == _RANDOM and random.sum() >= self._landscape.size / 2 + 2:
            choices.append(free & random)
        for flags in choices:
            while flags.any():
                d = self._from_best(flags, len(data), self._finished)
                if (call := d.next_call(pending[:0])) is not None:
                    return call
                flags[d.start] = False
        return self._candidate(kind, len(pending)) if wanted else None

    def _candidate(self, kind: int, waiting: int) -> Call:
        """A random point, or the best one with its flat parameters and one or two drawn anew."""
        landscape = self._landscape
        generator = seeded(self._restarts.seed, "restart", len(self._data), waiting)
        X = self._restarts.draw(_TRIES, generator)
        if kind == _REDRAWN:
            columns = X.new_tensor(landscape.target.simulated).long()
            others = choose_rows(columns, 1 + int(uniform(X, generator, 1) < 1 / 2), generator)
            drawn = torch.cat([columns[self._best.optimum.flat.cpu()], others])
            moved = self._best.point.cpu().repeat(len(X), 1)
            moved[:, drawn] = X[:, drawn]
            X = torch.cat([moved[landscape.allowed(moved)], X])
        return X[0].to(self._data.X), Note("search", kind)
