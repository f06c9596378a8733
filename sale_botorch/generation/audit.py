"""The evaluations held against a posterior: which it cannot explain, and what that costs."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from sale_botorch.models.domain import Domain
from sale_botorch.models.observations import Observations
from sale_botorch.models.surrogate import SurrogateModel
from sale_botorch.sampling.mixture import covariance_factor

# A value contradicts the posterior if it is this many nats too low, and more than this many times
# the lower tercile of all the misses, which is 4 sd for plain noise.
_FAR_LOWER, _TERCILES = 1.0, 9.0
# A point is in the bulk if its density is within a nat of this quantile of the draws'.
_TAIL = 0.01
# Nats above the best call from which no call supports a draw.
_HEADROOM = 3.0
# A call this many sds away in each parameter is next to a point: it shares the fate of its place.
NEXT_TO = 0.08
# The odds that the first suspect is no accident.
_FIRST_ODDS = 20.0
# Whitened points this close are twins. Their values differ by the noise alone.
TWINS = 1e-3
# Twins must lie this many of the classifier's sds from a cliff, which could run between them.
_CLEAR = 2.0


class Suspects(NamedTuple):
    """The `k` points that the posterior cannot explain.

    Each stands for a ball that reaches to the nearest call that came out well.

    Attributes:
        X: `k x d`.
        balls: `k x s` flags of the draws in each ball.
        blame: `k` probabilities that the place is at fault, and not chance.
        alone: `k` flags of those that have no other suspect in their ball.
    """

    X: Tensor
    balls: Tensor
    blame: Tensor
    alone: Tensor

    @property
    def mass(self) -> float:
        """The share of the posterior that they put in doubt."""
        return float((self.balls * self.blame.unsqueeze(-1)).amax(0).mean()) if len(self.X) else 0.0


@dataclass(frozen=True)
class Audit:
    """All points are on the unit cube.

    Args:
        surrogate, domain: They make the posterior.
        data: Every evaluation, failed ones too.
        sample: `s x d` draws from the posterior.
    """

    surrogate: SurrogateModel
    domain: Domain
    data: Observations
    sample: Tensor

    def predict(self, U: Tensor) -> Tensor:
        """The log density, less the surrogate's offset."""
        mean = self.surrogate.mean(U) - self.domain.drop(U)
        return mean if self.domain.whole else mean.masked_fill(~self.domain.contains(U), -torch.inf)

    def whiten(self, U: Tensor) -> Tensor:
        """Coordinates in which the sample has unit covariance."""
        centred = U - self.sample.mean(0)
        return torch.linalg.solve_triangular(self._factor.mT, centred, upper=True, left=False)

    def unwhiten(self, Z: Tensor) -> Tensor:
        """The inverse of `whiten`."""
        return self.sample.mean(0) + Z @ self._factor.mT

    @cached_property
    def _factor(self) -> Tensor:
        return covariance_factor(self.sample)

    @cached_property
    def heights(self) -> Tensor:
        """`predict` at the draws."""
        return self.predict(self.sample)

    @cached_property
    def floor(self) -> Tensor:
        """The log density above which a point is in the bulk."""
        return self.heights.kthvalue(int(_TAIL * len(self.sample)) + 1).values - 1

    @cached_property
    def unconfirmed(self) -> float:
        """The share of draws far above every call, as in a funnel's neck. A result caps those."""
        return float((self.heights > self.surrogate.best + _HEADROOM).to(self.sample).mean())

    @cached_property
    def _predicted(self) -> Tensor:
        return self.predict(self.data.X)

    @cached_property
    def _excess(self) -> Tensor:
        return self._predicted - (self.data.y - self.surrogate.offset)

    @cached_property
    def misfit(self) -> Tensor:
        """How far the posterior misses each finite value in its bulk."""
        return self._excess[(self._predicted > self.floor) & self.data.y.isfinite()].abs()

    @cached_property
    def unexplained(self) -> Tensor:
        """`n` flags of the points in the bulk that failed, or were far lower than predicted."""
        usual = self.misfit.quantile(1 / 3) if len(self.misfit) > 3 else 0.0
        limit = _FAR_LOWER + (3 * self.data.noise_var.sqrt()).clamp_min(_TERCILES * usual)
        return (self._predicted > self.floor) & ~(self._excess <= limit)

    @cached_property
    def suspects(self) -> Suspects:
        """The unexplained points, each with the mass about it and the odds that it matters.

        One with a good call next to it was an accident, and each accident makes the next suspect
        likelier to be one. Several in one ball are not.
        """
        flags, dim = self.unexplained, self.sample.shape[-1]
        Z, good = self.whiten(self.data.X), self.data.y.isfinite() & ~flags
        if not (flags.any() and good.any()):
            return Suspects(self.sample[:0], flags[:0], self.heights[:0], flags[:0])
        distances = torch.cdist(Z[flags], Z)
        radii = distances[:, good].amin(-1, keepdim=True)
        others = (distances[:, flags] < radii).sum(-1).clamp_min(1) - 1
        accidents = ((radii[:, 0] < 1.1 * NEXT_TO * dim**0.5) & (others == 0)).sum()
        log_odds = -(1 / _FIRST_ODDS + accidents**2).log() - others * flags.to(Z).mean().log()
        balls = torch.cdist(Z[flags], self.whiten(self.sample)) < radii
        return Suspects(self.data.X[flags], balls, log_odds.sigmoid(), others == 0)

    @cached_property
    def plain(self) -> Tensor:
        """`n` flags of the finite values in the bulk that are clear of any cliff."""
        flags, cliff = self.data.y.isfinite() & (self._predicted > self.floor), self.domain.cliff
        return flags if cliff is None else flags & (cliff.edge.margin(self.data.X).abs() > _CLEAR)

    @cached_property
    def twins(self) -> Tensor:
        """The difference within each pair of plain twins, beyond what the shape explains."""
        Z, y = self.whiten(self.data.X[self.plain]), self._excess[self.plain]
        near = torch.cdist(Z, Z, compute_mode="donot_use_mm_for_euclid_dist") < TWINS
        first, second = near.triu(1).nonzero().unbind(-1)
        return y[first] - y[second]
