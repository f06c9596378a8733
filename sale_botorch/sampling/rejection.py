"""Many draws at about one density evaluation each: rejection sampling that needs no envelope."""

import math

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import uniform
from sale_botorch.sampling.metropolis import LogDensity
from sale_botorch.sampling.mixture import Mixture

# The share of the mass that may lie above the envelope. About as many draws repeat an earlier one.
_UNCOVERED = 0.01
# Proposals at a time. More would leave the processor's cache.
_BATCH = 4096
# This share of the candidates, those where the proposal is thinnest, always gets the exact density.
_OUTSKIRTS = 0.04
# Nats by which the quick density may top the exact one and still stand for it.
_SAME = 0.01
# The chains give up once a candidate costs this many proposals, with an allowance for so many more.
_MOST_PROPOSALS, _ALLOWANCE = 300, 20


def log_envelope(log_ratios: Tensor) -> Tensor:
    """The least log c for which c q covers nearly all of p, given log(p / q) at draws from p."""
    ranked = log_ratios.sort(descending=True).values
    counts = torch.arange(1, len(ranked) + 1, device=ranked.device)
    uncovered = counts - (ranked + (-ranked).logcumsumexp(0)).exp()
    return ranked[int((uncovered <= _UNCOVERED * len(ranked)).sum()) - 1]


class RejectionChains:
    """Tierney's rejection sampling chains ("Markov chains for exploring posterior distributions").

    Rejection from c q gives independent candidates from min(p, c q). A Metropolis–Hastings step
    then restores the mass above the envelope, and always moves a chain that lies below it.

    Args:
        log_density: log p, up to a constant.
        proposal: q.
        log_c: From `log_envelope`.
        quick: A cheaper density that is never below `log_density`, and equals it over most of the
            mass. It stands in where the first batch finds no difference.
    """

    def __init__(
        self, log_density: LogDensity, proposal: Mixture, log_c: Tensor, quick: LogDensity | None
    ) -> None:
        self._exact, self._quick, self._proposal, self._log_c = log_density, quick, proposal, log_c
        # The proposal's log density above which `quick` is trusted.
        self._trusted = math.inf

    def run(self, X: Tensor, log_ratios: Tensor, n: int, generator: Generator) -> Tensor:
        """`n x d` draws, from chains that start at draws `X` of p with these log(p / q).

        Fewer come back if hardly any proposal is accepted, as when q misses a spike of p.
        """
        excess, draws = (log_ratios - self._log_c).clamp_min(0), X.new_empty(n, X.shape[-1])
        ahead, theirs, proposed = X[:0], excess[:0], 0
        for start in range(0, n, len(X)):
            count = min(len(X), n - start)
            while len(ahead) < count:
                if proposed > _MOST_PROPOSALS * (start + len(ahead) + _ALLOWANCE):
                    return draws[:start]
                proposed += (size := min(_BATCH, 4 * count + 64))
                more, above = self._candidates(size, generator)
                ahead, theirs = torch.cat([ahead, more]), torch.cat([theirs, above])
            moved = uniform(X, generator, count).log() < theirs[:count] - excess[:count]
            draws[start : start + count] = torch.where(moved[:, None], ahead[:count], X[:count])
            X, excess = (
                draws[start : start + count],
                torch.where(moved, theirs[:count], excess[:count]),
            )
            ahead, theirs = ahead[count:], theirs[count:]
        return draws

    def _candidates(self, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """The proposals that are accepted, and the nats by which each tops the envelope, or 0."""
        X = self._proposal.sample(count, generator)
        log_q, bar = self._proposal.log_prob(X), uniform(X, generator, count).log()
        height = (self._quick or self._exact)(X) - log_q - self._log_c
        kept = height > bar
        X, log_q, bar, height = X[kept], log_q[kept], bar[kept], height[kept]
        doubtful = (log_q <= self._trusted) | (height > 1)
        if self._quick is not None and doubtful.any():
            exact = self._exact(X[doubtful]) - log_q[doubtful] - self._log_c
            differ = log_q[doubtful][exact < height[doubtful] - _SAME]
            if self._trusted == math.inf and len(X) * _OUTSKIRTS > 20:
                self._trusted = float(torch.cat([differ, log_q.quantile(_OUTSKIRTS)[None]]).max())
            height[doubtful] = exact
        kept = height > bar
        return X[kept], height[kept].clamp_min(0)
