"""The calls by which a verdict checks itself, and what came of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple, Self

import torch
from torch import Generator, Tensor

from sale_botorch.generation import looks, modes, rim
from sale_botorch.generation.audit import Audit
from sale_botorch.generation.jumps import JumpSearch
from sale_botorch.models.observations import Observations
from sale_botorch.models.outputs.surrogate import OutputSurrogate

# A round has a draw for every so many calls so far, within this range.
_CALLS_PER_DRAW, _DRAWS = 16, (5, 10)
# Draws that failed, or were known to lie on an edge, do not count. So many must be left.
_FEWEST_COUNTED = 3
# The median sd of the surrogate, in nats, below which each kind of look is worth a call.
_FOR_TWINS, _FOR_BOUNDS, _FOR_SUSPECTS, _FOR_MODES = 10.0, 0.6, 0.3, 0.3
# A run may call the tops of this many guessed modes, and one more for every two parameters.
_GUESSES = 3
# Before a round, up to so many calls go to gaps that hold more than this mass.
_GAP_MASS, _GAP_CALLS = 0.14, 3
# The same for open sides, after it. And up to so many calls after each refresh go to the tips.
_SIDE_MASS, _SIDE_CALLS, _TIP_CALLS = 0.04, 4, 2
# One or two parameters are fitted exactly by so few calls that a small hole would be missed. So
# they get up to this many calls each, for gaps with this mass, so many at a time.
_FEW_CALLS, _SMALL_GAP_MASS, _AT_ONCE = 20, 0.06, 5
# Within this many tolerances a refresh comes after so many calls, or this share of all calls.
_NEAR, _SOON = 5.0, (4, 1 / 15)
# A noisy value came out as predicted if within this many sds.
_NOISE_SDS = 2.5
# A value near the top is a surprise if it misses by this many nats, and by this many sds.
_SURPRISE_NATS, _SURPRISE_SDS = 1.0, 2.5
# A call is the planned one if it lies this many of the sample's sds from it, at most.
_SAME = 2e-3


class Round(IntEnum):
    """How the latest round of plain draws stands."""

    NONE, OPEN, PASSED, MISSED = range(4)


class Doubts(NamedTuple):
    """What the evaluations say against a posterior.

    Attributes:
        contradicted: Its mass on points that failed or were far lower than predicted.
        noise_sd: The noise of a function that was said to have none, or 0.
        seen_tv: The TV distance that the latest plain draws showed.
        round: How those draws stand, or None if the run makes none.
    """

    contradicted: float = 0.0
    noise_sd: float = 0.0
    seen_tv: float = 0.0
    round: Round | None = None


@dataclass(frozen=True)
class Checks:
    """What a refresh has planned, on the unit cube.

    Args:
        looks: `l x d` points that come before any other.
        draws: `k x d` plain draws from the posterior as it was after `drawn` evaluations.
        predicted: Their `k` log densities then, or NaN for one that was known to be on an edge.
        spread: The `d` sds of the posterior.
        planned, drawn: The number of evaluations when the looks, and the draws, were chosen.
        round: How the draws stand.
        guessed: How many other modes have been guessed at so far.
    """

    looks: Tensor
    draws: Tensor
    predicted: Tensor
    spread: Tensor
    planned: int = 0
    drawn: int = 0
    round: Round = Round.NONE
    guessed: int = 0

    def to_tensors(self) -> dict[str, Tensor]:
        """Its form in a stored state."""
        counts = self.spread.new_tensor([self.planned, self.drawn, self.round, self.guessed])
        parts = self.looks, self.draws, self.predicted, self.spread, counts
        return dict(zip(_STORED, parts, strict=True))

    @classmethod
    def from_tensors(cls, tensors: dict[str, Tensor]) -> Self | None:
        """The inverse of `to_tensors`, or None for a state that has no checks."""
        if _STORED[0] not in tensors:
            return None
        ahead, draws, predicted, spread, counts = (tensors[name] for name in _STORED)
        if not ahead.shape[1:] == draws.shape[1:] == spread.shape or len(draws) != len(predicted):
            raise ValueError("The saved state's checks have the wrong shapes.")
        planned, drawn, stand, *guessed = map(int, counts.tolist())
        return cls(ahead, draws, predicted, spread, planned, drawn, Round(stand), *guessed)

    def _same(self, points: Tensor, calls: Tensor) -> Tensor:
        return ((points.unsqueeze(1) - calls).abs() <= _SAME * self.spread).all(-1)

    def next_point(self, data: Observations, pending: Tensor) -> Tensor | None:
        """The first planned point that is neither evaluated nor pending."""
        draws = self.draws if self.round == Round.OPEN else self.draws[:0]
        for points, since in ((self.looks, self.planned), (draws, self.drawn)):
            left = points[~self._same(points, torch.cat([data.X[since:], pending])).any(-1)]
            if len(left):
                return left[0]
        return None

    def complete(self, data: Observations) -> bool:
        """Whether a round is open, and all its draws have come back."""
        return self.round == Round.OPEN and bool(self._back(data).any(-1).all())

    def due(self, data: Observations, estimate: float, tolerance: float) -> bool:
        """Whether to refresh now: a round is complete, or the time for one may have come."""
        waited = len(data) - self.planned >= max(_SOON[0], _SOON[1] * len(data))
        idle = self.round in (Round.NONE, Round.MISSED)
        over = self.complete(data) and self.next_point(data, data.X[:0]) is None
        return over or (idle and waited and estimate < _NEAR * tolerance)

    def calls_since_draws(self, data: Observations) -> int:
        """The calls that came back after the last draw of a complete round."""
        back = self._back(data)
        return back.shape[-1] - 1 - int(back.max(-1).indices.max())

    def _back(self, data: Observations) -> Tensor:
        return self._same(self.draws, data.X[self.drawn :])

    def seen_tv(self, data: Observations, forecasts: Tensor, noisy: bool) -> float:
        """The TV distance that the draws' errors show, or 0 once they are out of date.

        Half of the mean absolute error of a log density is its TV to first order. The tanh lets
        a draw count for no more than its mass.
        """
        if not len(self.draws) or not 0 < len(data) - self.drawn <= 4 * len(self.draws):
            return 0.0
        back, rows = self._back(data).max(-1)
        errors = (data.y[self.drawn :][rows] - self.predicted)[back]
        errors = errors[~errors.isnan()].clamp(-1e3, 1e3)
        if len(errors) < _FEWEST_COUNTED:
            return 0.0
        misses = (errors - errors.median()).abs()
        if noisy:
            misses = (misses - _NOISE_SDS * forecasts[-len(errors) :, 2].median()).clamp_min(0)
        return float((misses / 2).tanh().sum() / (len(errors) - 1))

    def surprised(self, audit: Audit, forecasts: Tensor) -> bool:
        """Whether a call since the draws were chosen has shown mass where none was expected."""
        count = int(audit.data.y[self.drawn :].isfinite().sum())
        mean, value, sd = forecasts[max(len(forecasts) - count, 0) :].unbind(-1)
        far = value - mean > (_SURPRISE_SDS * sd).clamp_min(_SURPRISE_NATS)
        return bool((far & (value - audit.surrogate.offset > audit.floor + 1)).any())

    def counted(self, data: Observations) -> bool:
        """Whether enough of a complete round's draws gave a value to judge by."""
        values = data.y[self.drawn :][self._back(data).max(-1).indices]
        return int((~(values - self.predicted).isnan()).sum()) >= _FEWEST_COUNTED

    def overdue(self, data: Observations) -> bool:
        """Whether the run has gone on for so long that the draws will not come back."""
        return len(data) - self.drawn > 8 * len(self.draws) + 32


_STORED = tuple(f"checks.{name}" for name in ("looks", "draws", "predicted", "spread", "counts"))


def revise(
    checks: Checks | None,
    audit: Audit,
    holds: Callable[[Checks], bool],
    draw: Callable[[int], Tensor | None],
    exact: bool,
    reach: float,
    generator: Generator,
) -> Checks:
    """The checks after a refresh.

    Args:
        checks: Those before it.
        audit: Of the new posterior.
        holds: Whether their round bears that posterior out.
        draw: Gives so many draws from it, or None if it is not good enough yet.
        exact: Whether the function is said to have no noise.
        reach: How many sds out to look for other modes, or 0 for no search.
        generator: On the sample's device.
    """
    sample, data, surrogate = audit.sample, audit.data, audit.surrogate
    sd, nothing = float(surrogate.sd(sample).median()), sample[:0]
    bounds = looks.opposite_bounds(audit) if sd < _FOR_BOUNDS else nothing
    suspects = looks.about_suspects(audit, generator) if sd < _FOR_SUSPECTS else nothing
    summit = looks.summit(audit) if sd < _FOR_BOUNDS else nothing
    urgent = torch.cat([bounds, suspects, summit])
    twin = looks.twin(audit, sd, generator) if exact and sd < _FOR_TWINS else nothing
    # An emulator's policy searches for other modes by the outputs, which leaves only their jumps.
    jumps = JumpSearch(audit, surrogate, reach) if isinstance(surrogate, OutputSurrogate) else None
    searching = reach > 0 and not jumps and sd < _FOR_MODES and not surrogate.climbing
    far = modes.outposts(audit, reach) if searching else nothing
    guessed = checks.guessed if checks else 0
    patient = searching and guessed < _GUESSES + sample.shape[-1] // 2
    guess = modes.other_mode(audit, generator) if patient else nothing
    tips = rim.tips(audit, _TIP_CALLS, generator) if searching and exact else nothing
    ahead, guessed = torch.cat([urgent, twin, tips, far, guess]), guessed + len(guess)
    ahead = ahead[audit.domain.permits(ahead)] if len(ahead) else ahead
    fresh = Checks(ahead, nothing, nothing[:, 0], sample.std(0), len(data), guessed=guessed)
    if checks is not None and checks.round in (Round.OPEN, Round.PASSED):
        kept = replace(checks, looks=ahead, planned=len(data), guessed=guessed)
        if checks.round == Round.OPEN and not checks.complete(data):
            return fresh if checks.overdue(data) else kept
        if not holds(checks):
            return replace(kept, round=Round.MISSED)
        if len(urgent) == 0 and checks.counted(data):
            allowed = _SIDE_CALLS - checks.calls_since_draws(data)
            if searching and not len(guess) and checks.round == Round.OPEN:
                guess = _untried(audit, allowed)
            elif jumps and reach > 0 and checks.round == Round.OPEN:
                guess = jumps.guess() if guessed < _GUESSES else nothing
                kept = replace(kept, guessed=guessed + len(guess))
                guess = guess if len(guess) else jumps.outposts(allowed)
            # A round that stays open brings a refresh after these calls, until none is wanted.
            return replace(kept, looks=guess) if len(guess) else replace(kept, round=Round.PASSED)
    count = min(max(len(data) // _CALLS_PER_DRAW, _DRAWS[0]), _DRAWS[1])
    if (draws := draw(count)) is None:
        return fresh
    predicted = audit.predict(draws) + surrogate.offset
    return replace(
        fresh,
        looks=torch.cat([ahead, _gaps(audit, _GAP_MASS, _GAP_CALLS)]),
        draws=draws,
        predicted=predicted.masked_fill(audit.domain.doubt(draws) > 0.05, torch.nan),
        drawn=len(data),
        round=Round.OPEN,
    )


def _gaps(audit: Audit, mass: float, most: int) -> Tensor:
    calls = audit.whiten(audit.data.X[~audit.unexplained])
    return audit.sample[looks.gaps(audit.whiten(audit.sample), calls, mass, most)]


def _untried(audit: Audit, allowed: int) -> Tensor:
    """The calls after a round: an open side, or else a gap. A short run may have more gaps."""
    spare = _FEW_CALLS * min(audit.sample.shape[-1], 2) - len(audit.data)
    if max(allowed, spare) <= 0:
        return audit.sample[:0]
    side = rim.open_side(audit, _SIDE_MASS)
    return side if len(side) else _gaps(audit, _SMALL_GAP_MASS, min(max(spare, 1), _AT_ONCE))
