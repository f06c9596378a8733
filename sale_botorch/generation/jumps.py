"""Calls that look for a jump or a kink in the outputs, just beyond the posterior.

An emulator that is exact in the bulk is sure of its surroundings too, where a switch in the model
may hide more mass. Points are `k x d`, on the unit cube.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from sale_botorch.generation.audit import Audit
from sale_botorch.models.outputs.emulator import Emulator
from sale_botorch.models.outputs.kernel import size
from sale_botorch.models.outputs.local import LocalSet
from sale_botorch.models.outputs.surrogate import OutputSurrogate

# Outposts are draws moved out by this share of the reach. One passes a side at the second share.
_WIDENING, _PASSED = 0.6, 0.8
# A call is near if it is at most this many times as far out as the usual outpost.
_NEAR = 2.0
# Outputs have jumped if they miss what the bulk predicts by this many sds.
_JUMP_SDS = 3.0
# A guess must lie this many nats above what is believed, and this many sds from any call.
_GAIN, _APART = 3.0, 1.0
_MOST_EXAMINED, _LINE_POINTS = 8, 32


@dataclass(frozen=True)
class JumpSearch:
    """The search about one posterior.

    Args:
        audit: Of that posterior.
        surrogate: Its emulator.
        reach: How many sds out to look.
    """

    audit: Audit
    surrogate: OutputSurrogate
    reach: float

    def outposts(self, most: int) -> Tensor:
        """Up to `most` points that between them pass both sides of each simulated parameter.

        The outputs show a jump however low the log density is, so a call can pass several sides.
        """
        centre, calls = self.audit.sample.mean(0), self.audit.data.X
        points = centre.lerp(self.audit.sample, _WIDENING * self.reach).clamp(0, 1)
        points = points[self.audit.domain.contains(points)]
        sides, distances = self._sides_passed(points), self._whiten(points).norm(dim=-1)
        left, rows = ~self._sides_passed(calls[self._near(calls)]).any(0), list[int]()
        while len(rows) < most and (sides & left).any():
            rows.append(int(((sides & left).sum(-1) + 1 / (2 + distances)).argmax()))
            left = left & ~sides[rows[-1]]
        return points[rows]

    def guess(self) -> Tensor:
        """A point that would be in the bulk, if the outputs kept the offset of a call outside it.

        It is the first such point on the way from that call, so the likeliest to be on its side.
        """
        audit, calls = self.audit, self.surrogate.calls
        Z, taken = self._whiten(calls.X), self._whiten(audit.data.X)
        distances, rim = Z.norm(dim=-1), self._whiten(audit.sample).norm(dim=-1).quantile(0.99)
        inside = calls.high & (distances < rim + _APART)
        if inside.sum() < Z.shape[-1] + 2:
            return calls.X[:0]
        U, theta = calls.U[inside], Z.new_zeros(size(Z.shape[-1]))
        logged = self.surrogate.emulator.scales.logged
        bulk = Emulator.build(U, calls.F[inside], LocalSet.of(U, None, 0), theta, logged)
        outside = (~inside & self._near(calls.X)).nonzero()[:, 0]
        shares = torch.linspace(0, 1, _LINE_POINTS, dtype=Z.dtype, device=Z.device).unsqueeze(-1)
        for row in outside[distances[outside].argsort(stable=True)[:_MOST_EXAMINED]]:
            (_, rows), variance = bulk.project(calls.U[row].unsqueeze(0))
            offset = bulk.scales.forward(calls.F[row]) - bulk.modelled(rows)[0]
            if not offset.norm() > _JUMP_SDS * variance.sqrt() * bulk.errors.norm():
                continue
            moved = replace(bulk, origin=bulk.origin + offset, seen=self.surrogate.emulator.seen)
            shifted = replace(self.surrogate, emulator=moved).mean
            top = self.surrogate.climb(shifted, self.surrogate.incumbent).point
            line = calls.X[row].lerp(top, shares)
            hopeful = shifted(line) > (audit.predict(line) + _GAIN).clamp_min(audit.floor + 1)
            hopeful &= (self._whiten(line) - Z[row]).norm(dim=-1) > _APART
            first = line[hopeful & audit.domain.contains(line)][:1]
            if len(first) and torch.cdist(self._whiten(first), taken).min() > _APART:
                return first
        return calls.X[:0]

    @cached_property
    def _marginal(self) -> Audit:
        return replace(self.audit, sample=self.surrogate.calls.target.inputs(self.audit.sample))

    def _whiten(self, U: Tensor) -> Tensor:
        """The simulated parameters, where the posterior's have unit covariance."""
        return self._marginal.whiten(self.surrogate.calls.target.inputs(U))

    def _near(self, U: Tensor) -> Tensor:
        Z = self._whiten(U)
        return Z.norm(dim=-1) < _NEAR * self.reach * max(_WIDENING * Z.shape[-1] ** 0.5, 1)

    def _sides_passed(self, U: Tensor) -> Tensor:
        sample = self._marginal.sample
        scores = (self.surrogate.calls.target.inputs(U) - sample.mean(0)) / sample.std(0)
        return torch.cat([scores, -scores], -1) > _PASSED * self.reach
