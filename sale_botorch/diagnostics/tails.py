"""The check `tails`: does the posterior go on where the surrogate ends it?

Draws from a posterior that is too narrow all come out as predicted, so this calls beyond them.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from sale_botorch.diagnostics.audit import SIGNIFICANT, TAIL, Audit
from sale_botorch.diagnostics.finding import Finding
from sale_botorch.diagnostics.optimism import (
    TILT,
    UNSURE,
    allowance,
    could_matter,
    hidden_mass,
    tail_draws,
)
from sale_botorch.sampling.sample import side_scores

# Mass leans on a bound if twice a tail's share lies within this many sds of it.
_BAND = 0.25
# Nats. The two ends of a range may be one point unless the far one is this much lower.
_SAME_END = 4.0


def open_ends(audit: Audit) -> Tensor:
    """Points past the draws where the density could still be high, on sides not yet tested.

    A side is tested if the latest such point beyond it came out no higher than predicted. When the
    posterior grows past that point, the side is open again.
    """
    columns, notes = list(audit.surrogate.columns), audit.data.notes
    sample = audit.draws[:, columns]
    edges = side_scores(sample, sample).quantile(1 - TAIL, 0)
    could = notes.mean - audit.surrogate.offset + allowance(notes.sd) > audit.floor
    probes = audit.calls_for("tails") & could & (notes.sd > UNSURE / 2)
    left = torch.ones_like(edges, dtype=torch.bool)
    passed = side_scores(audit.data.X[probes][:, columns], sample) > edges
    for sides, higher in zip(passed, audit.underestimated[probes], strict=True):
        left = torch.where(sides, higher, left)
    # An exact fit is sure far beyond where the chains would get to, which saves running them.
    beyond = audit.sample.mean(0).lerp(audit.sample, TILT).clamp(0, 1)
    if not left.any() or audit.surrogate.sd(beyond).max() < UNSURE:
        return audit.nothing
    U, sides = tail_draws(audit, generator := audit.stream("tails"))
    scores, rows = side_scores(U[:, columns], sample) - edges, list[int]()
    own = scores.gather(-1, sides[:, None])[:, 0].masked_fill(~could_matter(audit, U), 0)
    if hidden_mass(audit, U[own * left[sides] > 0], generator) <= audit.tolerance:
        return audit.nothing
    while (own := own * left[sides]).max() > 0:
        rows.append(int(own.argmax()))
        left = left & (scores[rows[-1]] <= 0)
    return U[rows]


def opposite_bounds(audit: Audit) -> Tensor:
    """Across the cube from mass that leans on a bound, as the other end of an angle would be."""
    sample, data, points = audit.sample, audit.data, [audit.nothing]
    bands, least = _BAND * sample.std(0), 2 * TAIL * len(sample)
    for end in (0, 1):
        leaning = (sample - end).abs() < bands
        for axis in (a for a in audit.surrogate.columns if leaning[:, a].sum() >= least):
            near, heights = sample[leaning[:, axis]], audit.heights[leaning[:, axis]]
            across = _mirrored(near, axis)
            # A result gives no mass to a high mean that is unsure, so that end is lost too.
            surely = audit.predict(across) - SIGNIFICANT * audit.surrogate.sd(across)
            lost = (surely < heights - _SAME_END) & audit.domain.permits(across)
            if lost.sum() < least:
                continue
            seen = (data.X[:, axis] - (1 - end)).abs() < bands[axis]
            back = audit.predict(_mirrored(data.X, axis))[seen]
            lower = ~(audit.values[seen] > back - _SAME_END)
            if not (lower & (back > heights.median() - _SAME_END / 2)).any():
                score = heights - (near[:, axis] - end).abs() / bands[axis]
                points.append(across[lost][score[lost].argmax()].unsqueeze(0))
    return torch.cat(points)


def _mirrored(U: Tensor, axis: int) -> Tensor:
    mirrored = U.clone()
    mirrored[:, axis] = 1 - U[:, axis]
    return mirrored


def check_tails(audit: Audit, ready: bool, far_points: Callable[[Audit], Tensor]) -> Finding:
    """`far_points` gives calls well outside the posterior, which the surrogate is sure are low.

    Those at the open ends wait until it is `ready`, since refinement closes most of them.
    """
    if not audit.roughly_known:
        return audit.postponed()
    evidence = audit.evidence
    # Under noise one call cannot show an error of a nat.
    ends = open_ends(audit) if ready and evidence.exact and evidence.reach else audit.nothing
    untried = opposite_bounds(audit) if evidence.active else audit.nothing
    if evidence.active and evidence.reach:
        untried = torch.cat([untried, far_points(audit)])
    if len(ends):
        message = (
            f"The posterior may be too narrow: on {len(ends)} of its sides the surrogate is unsure "
            "just beyond the draws, and a ridge could go on there."
        )
    elif len(untried):
        message = f"It needs {len(untried)} more calls outside the posterior."
    elif not ready:
        return audit.postponed()
    else:
        return audit.passed("No more mass was found just outside the posterior.")
    return Finding(False, 0.0, torch.cat([ends, untried]), message)
