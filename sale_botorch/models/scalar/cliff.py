"""A step or a steep ramp in a log density: where it runs, and how far it drops."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from sale_botorch.models.feasibility import Feasibility, classify
from sale_botorch.models.scalar.drop import Drop

# A value shows its side if the log odds are at least this.
CLEAR = 2.0
# A new value this many sds inside its own side would hardly move the edge.
_FORESEEN = 2.0
# Nats. The most that a point's place may say about its side, against what its value says.
_PLACE = 3.0


@dataclass(frozen=True)
class Cliff:
    """The log density is its smooth upper piece, less `drop` on the far side of `edge`.

    Args:
        edge: Positive on the upper side. Its frame is the drop's too.
        drop: On whitened points.
        X, upper: The `m x d` points that have shown their side, and their `m` flags.
        aside: The evaluated points that say nothing of the upper piece.
    """

    edge: Feasibility
    drop: Drop
    X: Tensor
    upper: Tensor
    aside: Tensor

    @classmethod
    def between(
        cls, X: Tensor, odds: Tensor, drop: Drop, centre: Tensor, whitening: Tensor, aside: Tensor
    ) -> Self:
        """The cliff among `n x d` points with these log odds of lying beyond it."""
        clear = odds.abs() >= CLEAR
        X, upper = X[clear], odds[clear] < 0
        return cls(classify(X, upper, centre, whitening), drop, X, upper, aside)

    def depth(self, U: Tensor) -> Tensor:
        """The drop at `... x d` points, on the side where each more likely lies."""
        return self.drop(self.edge.whiten(U)).masked_fill(self.edge.contains(U), 0.0)

    def log_share(self, U: Tensor) -> Tensor:
        """The log of the share of the upper piece's density to expect, over both sides."""
        margin = self.edge.margin(U)
        return torch.logaddexp(log_ndtr(margin), log_ndtr(-margin) - self.drop(self.edge.whiten(U)))

    def doubt(self, U: Tensor) -> Tensor:
        """The share of the density at `s x d` points that a wrong side or depth may put astray."""
        margin, (depth, variance) = self.edge.margin(U), self.drop.moments(self.edge.whiten(U))
        above, below = ndtr(margin), ndtr(-margin) * (-depth).exp()
        side = ndtr(-margin.abs()) * -(-depth).expm1() / (above + below).clamp_min(0.1)
        return side + below / (above + below + 1e-300) * (variance / 8).sqrt().erf()

    def read(self, u: Tensor, shortfall: Tensor, variance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A value's log odds of lying beyond, its drop, and that drop's variance.

        Args:
            u: Its `1 x d` point.
            shortfall, variance: As for `Drop.log_odds`.
        """
        z, margin = self.edge.whiten(u), self.edge.margin(u)
        odds = self.drop.log_odds(z, shortfall, variance)
        beyond = odds + (log_ndtr(-margin) - log_ndtr(margin)).clamp(-_PLACE, _PLACE) > 0
        depth, doubt = self.drop.levelling(z, shortfall, variance)
        return odds, beyond * depth, beyond * doubt

    def given(self, u: Tensor, odds: Tensor) -> Self:
        """The cliff once the `1 x d` point has these log odds of lying beyond it."""
        if odds.abs() < CLEAR:
            return self
        X, upper, edge = torch.cat([self.X, u]), torch.cat([self.upper, odds < 0]), self.edge
        if -odds.sign() * edge.margin(u) < _FORESEEN:
            edge = classify(X, upper, edge.centre, edge.whitening)
        return replace(self, edge=edge, X=X, upper=upper)
