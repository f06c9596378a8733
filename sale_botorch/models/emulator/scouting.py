"""The global search: could the outputs fit the data somewhere else as well?"""

from typing import NamedTuple

import torch
from torch import Tensor

from sale_botorch._newton import newton
from sale_botorch._runtime import normal, seeded, uniform
from sale_botorch.models.domain import Domain
from sale_botorch.models.emulator.calls import Calls
from sale_botorch.models.emulator.emulator import unfitted_emulator
from sale_botorch.models.emulator.focus import Focus, high_depth

_CANDIDATES, _ASCENTS = 768, 2
# The search may waste this many calls, or this share of the others if that is more.
_LEAST_PATIENCE, _PATIENCE = 8, 0.3
# A place is ruled out once its outputs miss the data by this many times the emulator's error.
_RULED_OUT = 2.0
# The known posterior reaches this many times the usual distance to k + 1 high calls.
_KNOWN_REACH = 2.5


class Lead(NamedTuple):
    """A `d`-dim point where there may be more mass, and whether the emulator is sure of that."""

    point: Tensor
    promised: bool


def patience_left(calls: Calls) -> int:
    """How many more calls may be spent in vain on other modes.

    A call counts if it came after the posterior was found, and was neither high nor the best of
    those that were not.
    """
    later = torch.arange(len(calls.y), device=calls.y.device) > calls.high.int().argmax()
    low = calls.y[later & ~calls.high]
    wasted = int((low < low.cummax(0).values).sum()) if len(low) else 0
    return max(_LEAST_PATIENCE, int(_PATIENCE * (len(calls.y) - len(low)))) - wasted


def find_lead(calls: Calls, pending: Tensor, domain: Domain) -> Lead | None:
    """The place outside the known posterior that an emulator of the whole box can least rule out.

    That is where the depth of the predicted log density is smallest against the depth that the
    emulator's error alone would give the best call.
    """
    known, best = _Known(calls), int(calls.y.argmax())
    target, top, height = calls.target, calls.X[best], calls.y[best]
    thinned, margin = calls[known.thinned()], high_depth(len(top))
    focus = Focus.of(thinned.U, None, len(top))
    # Hyperparameters fitted to so few calls would flatter it, so it keeps those of the prior.
    emulator = unfitted_emulator(thinned.U, thinned.F, focus)
    fall = thinned.sensitivity(emulator).fall
    for u in target.inputs(pending):
        emulator = emulator.extended(u)

    def whole(U: Tensor) -> Tensor:
        X = top.repeat(len(U), 1)
        X[:, list(target.simulated)] = U
        return X

    def depth_and_doubt(U: Tensor) -> tuple[Tensor, Tensor]:
        (_, rows), variance = emulator.project(U)
        X, inverse = whole(U), emulator.scales.inverse
        values = target(lambda part: inverse(emulator.modelled(rows[part])), X, emulator.seen)
        # What the prior takes off, no error of the emulator can give back.
        fixed = height - target(
            lambda part: calls.F[best].repeat(len(X[part]), 1), X, emulator.seen
        )
        doubt = fall * variance / (1 + (fixed.clamp_min(0) / margin) ** 8)
        return (height - values).masked_fill(~domain.contains(X), torch.inf), doubt

    def hope(U: Tensor) -> Tensor:
        depth, doubt = depth_and_doubt(U)
        return (
            ((doubt + 1) / (depth.clamp_min(0) + 1)).log().nan_to_num(-torch.inf, None, -torch.inf)
        )

    generator, k = (
        seeded(len(calls.y) + len(pending), "scout", device=top.device),
        len(focus.centre),
    )
    rows = torch.randint(len(thinned.y), (_CANDIDATES,), generator=generator, device=top.device)
    sizes = 10 ** (-1.5 * uniform(top, generator, _CANDIDATES, 1).square())
    steps = sizes * focus.radius / k**0.5 * normal(top, generator, _CANDIDATES, k)
    U = (thinned.U[rows] + steps).clamp(0, 1)
    U = U[~known(U)]
    if not len(U):
        return None
    starts = U[hope(U).topk(min(_ASCENTS, len(U))).indices]
    U = torch.stack([*starts, *(newton(hope, u, focus.radius / 10, 8).point for u in starts)])
    score, row = hope(U).masked_fill(known(U), -torch.inf).max(0)
    depth, doubt = (figure[row] for figure in depth_and_doubt(U))
    promised = bool(depth < margin / 2 and doubt < 10 * margin)
    return Lead(whole(U)[row], promised) if promised or (-score / 2).exp() < _RULED_OUT else None


class _Known:
    """The neighbourhood of the clusters of high calls that are large enough to fix a slope."""

    def __init__(self, calls: Calls) -> None:
        self._calls, high = calls, calls.U[calls.high]
        spread = (high - high.median(0).values).abs().quantile(0.6, 0)
        self._spread = torch.maximum(spread, calls.focus.radius / 100)
        self._high, self._rank = high / self._spread, min(high.shape[-1] + 1, len(high))
        self._reach = _KNOWN_REACH * self._distance(high).median()

    def _distance(self, U: Tensor) -> Tensor:
        return torch.cdist(U / self._spread, self._high).kthvalue(self._rank).values

    def __call__(self, U: Tensor) -> Tensor:
        return self._distance(U) <= self._reach

    def thinned(self) -> Tensor:
        """The rows of all calls outside, after a few of the high ones that are far apart."""
        calls, U = self._calls, self._calls.U / self._spread
        inside = calls.high & self(calls.U)
        kept = [int(calls.y.argmax())]
        for _ in range(min(U.shape[-1] + 2, int(inside.sum()) - 1)):
            gaps = torch.cdist(U, U[kept]).amin(-1)
            kept.append(int(gaps.masked_fill(~inside, -1).argmax()))
        inside[kept] = True
        return torch.cat([torch.tensor(kept, device=U.device), (~inside).nonzero()[:, 0]])
