"""Which values lie beyond a cliff: the split that makes the rest smooth."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from sale_botorch._runtime import even_rows
from sale_botorch.models.scalar.drop import Drop, gaussian_score, learn_drop

# Nats that a split must earn for each point whose nearest neighbour is on the other side. Without
# them, the lower half of plain noise would pass for a side.
_RAGGED = 2.0
_RELABELLINGS, _DIRECTIONS = 4, 16
# The ridge is the prior precision of a ramp's slope, in nats per width of the frame.
_HINGE_STEPS, _HINGE_RIDGE = 6, 1e-6
# Nats of blur at each step towards the upper envelope.
_ENVELOPE_NOISE = (3.0, 1.2, 0.5, 0.2, 0.07, 0.0)


class Split(NamedTuple):
    """The `n` flags of the values beyond the cliff, their drop, and the log evidence of it all.

    `odds` are the `n` log odds of each flag, given the other values. `shift` raises each value to
    the upper piece, up to the variance `doubt`.
    """

    fallen: Tensor
    drop: Drop | None
    odds: Tensor
    shift: Tensor
    doubt: Tensor
    score: float


@dataclass(frozen=True)
class Smooth:
    """A Gaussian prior of the upper piece at the evaluated points.

    Args:
        Z: The `n x d` points, whitened.
        residuals: Their `n` values, less the prior mean.
        covariance: `n x n`, with the noise.
    """

    Z: Tensor
    residuals: Tensor
    covariance: Tensor

    @cached_property
    def _neighbours(self) -> Tensor:
        return torch.cdist(self.Z, self.Z).fill_diagonal_(math.inf).argmin(-1)

    def held_out(self, shift: Tensor | float, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Each value's shortfall from the others' prediction, and its variance.

        The others are first raised by `shift`, which is known up to the variances `noise`.
        """
        factor = torch.linalg.cholesky_ex(self.covariance + torch.diag(noise)).L
        precision = torch.cholesky_inverse(factor)
        variance = 1 / precision.diagonal()
        shortfall = shift - precision @ (self.residuals + shift) * variance
        return shortfall, torch.maximum(variance - noise, 1e-9 * variance)

    def split(self, fallen: Tensor) -> Split:
        """The evidence for these flags."""
        upper, lower = (~fallen).nonzero()[:, 0], fallen.nonzero()[:, 0]
        score, factor = gaussian_score(self.covariance[upper][:, upper], self.residuals[upper])
        if len(lower) == 0 or len(upper) <= self.Z.shape[-1] or not score.isfinite():
            nothing, lost = torch.zeros_like(self.residuals), math.inf if len(lower) else 0.0
            return Split(fallen, None, nothing, nothing, nothing, float(score) - lost)
        known = torch.cat([self.residuals[upper, None], self.covariance[upper][:, lower]], -1)
        half = torch.linalg.solve_triangular(factor, known, upper=False)
        drops = half[:, 0] @ half[:, 1:] - self.residuals[lower]
        doubt = self.covariance[lower][:, lower] - half[:, 1:].mT @ half[:, 1:]
        drop = learn_drop(self.Z[lower], drops, doubt)
        depth, variance = drop.moments(self.Z)
        missed = self.held_out(fallen * depth, fallen * variance)
        odds, (shift, spread) = drop.log_odds(self.Z, *missed), drop.levelling(self.Z, *missed)
        ragged = float((fallen != fallen[self._neighbours]).sum())
        total = float(score) + drop.score - _RAGGED * ragged
        odds = odds.nan_to_num(0, 50, -50)
        return Split(fallen, drop, odds, fallen * shift, fallen * spread, total)

    def improved(self, split: Split) -> Split:
        """The best split on the way of moving each value to its likelier side."""
        best = split
        for _ in range(_RELABELLINGS):
            # Where a value cannot tell, its neighbour does.
            fallen = split.odds + 2 * split.fallen[self._neighbours] - 1 > 0
            if split.drop is None or torch.equal(fallen, split.fallen):
                break
            split = self.split(fallen)
            best = max(best, split, key=lambda one: one.score)
        return best

    def guesses(self) -> list[Tensor]:
        """Flags to start from."""
        found = torch.stack([self._under_envelope(), self._under_step(), self._under_hinge()])
        return list(found.unique(dim=0))

    @cached_property
    def _precision(self) -> Tensor:
        return torch.cholesky_inverse(torch.linalg.cholesky_ex(self.covariance).L)

    @cached_property
    def _starts(self) -> Tensor:
        """Rows of zeros and ones: half-spaces, and the values that stand out."""
        outlying = self._precision @ self.residuals / self._precision.diagonal().sqrt()
        # Rows of Z are directions too, and need no random numbers.
        axes = torch.diag(torch.ones_like(self.Z[0]))
        directions = torch.cat([self.Z[even_rows(self.Z, _DIRECTIONS)], axes])
        keys = torch.cat([directions @ self.Z.mT, outlying.unsqueeze(0)])
        cuts = keys.quantile(keys.new_tensor([0.2, 0.5, 0.8]), dim=-1, keepdim=True)
        return (keys < cuts).flatten(0, 1).to(keys)

    def _under_hinge(self) -> Tensor:
        """The low side of the best hinge, by Breiman's rule: fit a plane, and cut where it is 0."""
        flags, terms = self._starts, torch.nn.functional.pad(self.Z, (1, 0), value=1.0)
        ridge = torch.diag(torch.full_like(terms[0], _HINGE_RIDGE))
        for _ in range(_HINGE_STEPS):
            features = (flags.unsqueeze(-1) * terms).mT
            weighted = features @ self._precision
            pull = weighted @ self.residuals
            plane = torch.linalg.solve_ex(weighted @ features.mT + ridge, pull).result
            flags = (plane @ terms.mT < 0).to(flags)
        best = flags[(plane * pull).sum(-1).nan_to_num(0).argmax()] > 0
        # Under a free linear trend either side would do.
        return best ^ (self.residuals[best].median() > self.residuals[~best].median())

    def _under_envelope(self) -> Tensor:
        """Flags from a fit that trusts a value the less the further it lies below the others."""
        noise = torch.zeros_like(self.residuals)
        for blur in _ENVELOPE_NOISE:
            shortfall, variance = self.held_out(0.0, noise + blur**2)
            below = shortfall.clamp_min(0).square()
            noise = (below - 2 * variance).clamp_min(0) * (1 + below / (variance + blur**2)).sqrt()
        return shortfall > 3 * variance.sqrt()

    def _under_step(self) -> Tensor:
        """Flags s that make the most of one step of any height h.

        With P the precision, that gains (s'Pr)² / 2s'Ps nats. Many sets of flags climb at once,
        a flip at a time.
        """
        precision, flags = self._precision, self._starts.clone()
        pull, own = precision @ self.residuals, precision.diagonal()
        reach, rows = flags @ precision, torch.arange(len(flags), device=flags.device)
        top, size = flags @ pull, (reach * flags).sum(-1)
        gain = top.square() / size
        for _ in range(len(pull) // 2):
            sign = 1 - 2 * flags
            tops = torch.addcmul(top.unsqueeze(-1), sign, pull)
            sizes = torch.addcmul(size.unsqueeze(-1) + own, sign, reach, value=2)
            gains, flip = (tops.square() / sizes.clamp_min(1e-12)).max(-1)
            if not (better := gains > gain).any():
                break
            step = sign[rows, flip] * better
            flags[rows, flip] += step
            reach.addcmul_(precision[flip], step.unsqueeze(-1))
            top, size = flags @ pull, (reach * flags).sum(-1)
            gain = torch.maximum(gain, gains)
        best = gain.nan_to_num(0).argmax()
        return (flags[best] > 0) ^ (top[best] > 0)
