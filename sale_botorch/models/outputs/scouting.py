"""The global search: could the outputs fit the data somewhere else as well?"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Generator, Tensor

from sale_botorch._newton import Summit, newton
from sale_botorch._runtime import normal, seeded, uniform
from sale_botorch.models.domain import Domain
from sale_botorch.models.frame import high_depth
from sale_botorch.models.outputs.calls import Calls
from sale_botorch.models.outputs.emulator import Emulator, fit_scales, refitted
from sale_botorch.models.outputs.kernel import size
from sale_botorch.models.outputs.local import LocalSet

_CANDIDATES, _ASCENTS, _ASCENT_STEPS = 512, 2, 5
# The search may waste this many calls, or this share of the others if that is more.
_LEAST_PATIENCE, _PATIENCE = 10, 0.2
# A place is ruled out once its outputs miss the data by this many times the emulator's error.
_RULED_OUT = 2.5
# The known posterior reaches this many times the usual distance to k + 1 high calls.
_KNOWN_REACH = 2.5
# The emulator's errors are sized by the better calls, not by those in the box's wildest corners.
# But only a call that is many times deeper than those may be explained away as a blow-up.
_WITNESS_SHARE, _TAME = 0.6, 20.0
# A place's hope is doubt^_CURIOSITY / (depth + _CAUTION · doubt), cut down near the known mass.
_CURIOSITY, _CAUTION, _REPULSION = 0.3, 0.15, 3.0


def patience_left(calls: Calls) -> int:
    """How many more calls may be spent in vain on other modes.

    A call counts if it came after the posterior was found, and was neither high nor the best of
    those that were not.
    """
    later = torch.arange(len(calls.y), device=calls.y.device) > calls.high.int().argmax()
    low = calls.y[later & ~calls.high]
    wasted = int((low < low.cummax(0).values).sum()) if len(low) else 0
    return max(_LEAST_PATIENCE, int(_PATIENCE * (len(calls.y) - len(low)))) - wasted


def searching(calls: Calls) -> bool:
    """Whether the latest call lay outside the known posterior."""
    return not _Known(calls).inside[-1]


def find_lead(
    calls: Calls, pending: Tensor, domain: Domain, settled: Callable[[Tensor, Tensor], Tensor]
) -> Tensor | None:
    """The most hopeful point outside the known posterior, or None once the search is over.

    Args:
        calls: All of them.
        pending: `p x d` points whose outputs have not come back.
        domain: Where the simulator works.
        settled: Flags `m x d` points at which another call would tell nothing, given the calls
            in the known posterior.
    """
    known, patient = _Known(calls), patience_left(calls) > 0
    if not patient and torch.equal(known.inside, calls.high):
        return None
    # Later calls in the known posterior are left out, so that they cannot reopen the search.
    order, k = torch.arange(len(calls.y), device=calls.y.device), calls.U.shape[-1]
    needed = ~known.inside | (known.inside.cumsum(0) <= 2 * k + 3)
    early = calls[order <= order[needed].max()]
    survey = _Survey(early[_Known(early).thinned()], calls.X[known.inside], pending, domain)
    U, radius = survey.calls.U, survey.radius
    generator = seeded(len(early.y) + len(pending), "scout", device=U.device)
    rows = torch.randint(len(U), (_CANDIDATES,), generator=generator, device=U.device)
    sizes = 10 ** (-1.5 * uniform(U, generator, _CANDIDATES, 1).square()) / math.sqrt(k)
    U = (U[rows] + sizes * radius * normal(U, generator, _CANDIDATES, k)).clamp(0, 1)
    scores = survey.hope(U).masked_fill(known(U), -torch.inf)
    for _ in range(_ASCENTS):
        start = U[scores.argmax()]
        scores = scores + 4 * ((U[:_CANDIDATES] - start) / radius).norm(dim=-1).clamp_max(1).log()
        U = torch.cat([U, newton(survey.hope, start, radius / 10, _ASCENT_STEPS).point[None]])
    if (lone := calls.high & ~known.inside).any():
        U = torch.cat([U, survey.top_near(calls.U[lone][calls.y[lone].argmax()]).point[None]])
    depth, doubt = survey.depth_and_doubt(U)
    # Where the emulator is sure of more mass, a call is made however many were wasted.
    promised = (depth < survey.margin / 2) & (doubt < 10 * survey.margin)
    hopeful = (promised | (patient & (depth < _RULED_OUT**2 * doubt))) & ~known(U)
    U, promised = U[hopeful], promised[hopeful]
    if not len(U) or (useless := settled(survey.whole(U), calls.X[known.inside])).all():
        return None
    row = survey.hope(U).masked_fill(useless, -torch.inf).argmax()
    return survey.whole((survey.draw_near(U[row], generator) if promised[row] else U[row])[None])[0]


class _Survey:
    """An emulator of the whole box, from calls of which the best comes first."""

    def __init__(self, calls: Calls, found: Tensor, pending: Tensor, domain: Domain) -> None:
        self.calls, self._domain, self.margin = calls, domain, high_depth(calls.X.shape[-1])
        U, F, depth = calls.U, calls.F, calls.y[0] - calls.y
        low = depth[depth >= depth.max().clamp_max(self.margin)]
        usual = low.quantile(_WITNESS_SHARE)
        better, tame = depth <= usual, depth <= _TAME * usual
        local = replace(LocalSet.of(U, None, 0), core=better.nonzero()[:, 0], high=tame)
        theta, nowhere = U.new_zeros(size(U.shape[-1])), F[0].isnan()
        # Far from the calls an error in a logarithm explodes, so plain outputs get a second chance.
        options = (
            fit_scales(U, F, local, theta, ~nowhere),
            Emulator.build(U, F, local, theta, nowhere),
        )
        emulator = min(options, key=self._cost)
        emulator = Emulator.build(U, F, local, refitted(emulator, F, theta), emulator.scales.logged)
        self._fall, self.radius = calls.sensitivity(emulator).fall, local.radius
        for u in calls.target.inputs(pending):
            emulator = emulator.extended(u)
        self._emulator, self._found = emulator, calls.target.inputs(found) / self.radius

    def _cost(self, emulator: Emulator) -> float:
        """The mean log of what its held-out errors would take off the best call's value."""
        F, best = self.calls.F[emulator.loo_rows], self.calls.F[0]
        misses = (emulator.scales.inverse(emulator.scales.forward(F) - emulator.misses) - F).abs()
        X = self.calls.X[0].repeat(len(F), 1)
        values = self.calls.target((best + misses).__getitem__, X, emulator.seen)
        return float((self.calls.y[0] - values).abs().clamp(1, 1e12).log().mean())

    def whole(self, U: Tensor) -> Tensor:
        """`m x k` points with the best call's nuisance values."""
        X = self.calls.X[0].repeat(len(U), 1)
        X[:, list(self.calls.target.simulated)] = U
        return X

    def depth_and_doubt(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The predicted nats below the best call, and those that the error alone would cost it."""
        emulator, calls, X = self._emulator, self.calls, self.whole(U)
        (_, rows), variance = emulator.project(U)

        def depth(outputs: Callable[[slice], Tensor]) -> Tensor:
            return calls.y[0] - calls.target(outputs, X, emulator.seen)

        predicted = depth(lambda part: emulator.scales.inverse(emulator.modelled(rows[part])))
        # What the prior takes off, no error of the emulator can give back.
        prior = depth(lambda part: calls.F[0].repeat(len(X[part]), 1)).clamp_min(0)
        doubt = self._fall * variance / (1 + (prior / self.margin) ** 8)
        return predicted.masked_fill(~self._domain.contains(X), torch.inf), doubt

    def top_near(self, u: Tensor) -> Summit:
        return newton(lambda U: -self.depth_and_doubt(U)[0], u, self.radius / 10, 3)

    def draw_near(self, u: Tensor, generator: Generator) -> Tensor:
        """A draw from the predicted mode at `u`. Calls on its very top would not show its width."""
        top = self.top_near(u)
        stiffness, axes = torch.linalg.eigh(top.curvature * self.radius.outer(self.radius))
        step = axes @ (normal(u, generator, len(u)) * (stiffness.abs() + 100).rsqrt())
        drawn = (top.point + self.radius * step).clamp(0, 1)
        return drawn if self.depth_and_doubt(drawn[None])[0] < self.margin else u

    def hope(self, U: Tensor) -> Tensor:
        """High where the outputs may fit, the emulator is unsure, and the known mass is far."""
        depth, doubt = self.depth_and_doubt(U)
        gap = torch.cdist(U / self.radius, self._found).amin(-1)
        score = _CURIOSITY * doubt.log1p() - (depth.clamp_min(0) + _CAUTION * doubt).log1p()
        score = score + _REPULSION * (gap / (gap + 0.5)).log()
        return score.nan_to_num(-torch.inf, None, -torch.inf)


class _Known:
    """The neighbourhood of the clusters of high calls that are large enough to fix a slope."""

    def __init__(self, calls: Calls) -> None:
        self._calls, high = calls, calls.U[calls.high]
        spread = (high - high.median(0).values).abs().quantile(0.6, 0)
        self._spread = torch.maximum(spread, calls.local.radius / 100)
        self._high = high / self._spread
        self._rank = min(max(high.shape[-1] + 1, len(high) // 6), len(high))
        self._reach = _KNOWN_REACH * self._distance(high).median()
        self.inside = calls.high & self(calls.U)

    def _distance(self, U: Tensor) -> Tensor:
        return torch.cdist(U / self._spread, self._high).kthvalue(self._rank).values

    def __call__(self, U: Tensor) -> Tensor:
        return self._distance(U) <= self._reach

    def thinned(self) -> Tensor:
        """The rows of the best call, a few high ones that are far apart, and all those outside."""
        U, kept = self._calls.U / self._spread, [int(self._calls.y.argmax())]
        for _ in range(min(U.shape[-1] + 2, int(self.inside.sum()) - 1)):
            gaps = torch.cdist(U, U[kept]).amin(-1)
            kept.append(int(gaps.masked_fill(~self.inside, -1).argmax()))
        rest = ~self.inside
        rest[kept] = False
        return torch.cat([torch.tensor(kept, device=U.device), rest.nonzero()[:, 0]])
