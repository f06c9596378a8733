"""The highest that the log density could plausibly be, and chains that explore it.

A surrogate's mean is biased low away from its calls. A GP falls back to its prior there, and an
emulator's error always looks like misfit to the data. So its posterior shrinks towards the calls.
"""

import math

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import even_rows
from sale_botorch.diagnostics.audit import Audit
from sale_botorch.sampling.metropolis import LogDensity, metropolis
from sale_botorch.sampling.mixture import Mixture
from sale_botorch.sampling.sample import side_scores

# Where a ridge was cut short, the truth has been seen to lie this many sds above the mean.
_SDS_ABOVE = 5.0
# Nats. Beyond this sd a prediction says too little to tell a ridge from its surroundings.
MOST_SD = 1.5
# Nats. A call where the sd is smaller could not change the picture.
UNSURE = 0.3
# Chains are tilted by this many nats an sd, which moves a Gaussian's to where its draws end.
TILT = 3.0
# Chains and their steps: a few for each side, at a twentieth of the final sampler's cost.
CHAINS, _STEPS = 256, 24
# A point that could not be above this quantile of the draws lies in their tail, whatever its error.
_HIGH = 0.25
# Importance sampling has a kernel on one in so many chains, and as many draws for each chain.
_THINNING = 4


def allowance(sd: Tensor) -> Tensor:
    """How many nats the truth may lie above a mean with this sd, near enough to be called."""
    return _SDS_ABOVE * (MOST_SD - (sd - MOST_SD).abs())


def optimistic(audit: Audit, U: Tensor) -> Tensor:
    """The mean plus its `allowance`, which lifts no point above a typical draw."""
    mean, sd = audit.surrogate.moments(U.clamp(0, 1), 0)
    mean, lift = mean - audit.domain.drop(U), allowance(sd)
    highest = mean.clamp_min(audit.heights.median())
    return torch.minimum(mean + lift, highest).masked_fill(~audit.domain.contains(U), -torch.inf)


def explore(
    audit: Audit, starts: Tensor, generator: Generator, tilt: LogDensity | None = None
) -> Tensor:
    """Where chains from `starts` get to under the optimistic density, plus a `tilt` if given."""

    def target(U: Tensor) -> Tensor:
        return optimistic(audit, U) + (0 if tilt is None else tilt(U))

    return metropolis(target, starts, audit.mixture, _STEPS, generator).X


def tail_draws(audit: Audit, generator: Generator, rounds: int = 1) -> tuple[Tensor, Tensor]:
    """Points out along each side of each parameter, and the side of each.

    As in a profile likelihood, one parameter is pulled outwards while the others follow the ridge.
    """
    columns = list(audit.surrogate.columns)
    sample = audit.draws[:, columns]
    count = rounds * max(CHAINS // (2 * len(columns)), len(columns) // 2)
    rows = side_scores(sample, sample).topk(min(count, len(sample)), 0).indices
    sides = torch.arange(rows.shape[1], device=rows.device).repeat(len(rows))

    def tilt(U: Tensor) -> Tensor:
        return TILT * side_scores(U[:, columns], sample).gather(-1, sides[:, None])[:, 0]

    return explore(audit, audit.draws[rows.flatten()], generator, tilt), sides


def could_matter(audit: Audit, U: Tensor) -> Tensor:
    """Flags of the points where the surrogate is unsure, and could be as high as many a draw."""
    return (audit.surrogate.sd(U.clamp(0, 1)) > UNSURE) & (
        optimistic(audit, U) > audit.heights.quantile(_HIGH)
    )


def hidden_mass(audit: Audit, points: Tensor, generator: Generator) -> float:
    """How much mass the optimistic density adds about some points, over that of the posterior.

    This is importance sampling from a kernel on each point, shaped like the draws nearest to it.
    """
    if not len(points):
        return 0.0
    points, mixture = points[even_rows(points, CHAINS // _THINNING)], audit.mixture
    factors = mixture.factors[mixture.log_joint(points).argmax(-1)] / 2
    kernels = Mixture(torch.full_like(points[:, 0], -math.log(len(points))), points, factors)
    U = kernels.sample(_THINNING * CHAINS, generator)
    # The draws' own mixture stands in for the normalised posterior.
    level = kernels.log_prob(U) + (audit.heights - mixture.log_prob(audit.sample)).median()
    excess = (optimistic(audit, U) - level).exp() - (audit.predict(U.clamp(0, 1)) - level).exp()
    return float((excess.clamp_min(0) * could_matter(audit, U)).nan_to_num(0).mean())
