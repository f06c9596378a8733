"""Calls that test what a surrogate cannot doubt by itself. Points are `k x d`."""

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import choose_rows
from sale_botorch.generation.audit import NEXT_TO, TWINS, Audit

# A suspect is followed up if it puts this much of the mass in doubt, with at most so many calls
# between two refreshes.
_WORTH_A_CALL, _FOLLOW_UPS = 0.005, 3
# Mass leans on a bound if this share of it lies within so many sds of it.
_LEANING, _BAND = 0.02, 0.25
# Nats. The two ends of a range may be one point unless the far one is this much lower.
_SAME_END = 4.0
# The far end counts as known to be high if it would be, this many of the surrogate's sds lower.
_SURE_SDS = 3.0
# Nats. A function is noisy if twins differ by this much, and is tested if it is missed by as much.
NOISY = 0.03
_MOST_TWINS = 3


def about_suspects(audit: Audit, generator: Generator) -> Tensor:
    """Next to a lone suspect, which tells an accident from a place, or else within its ball."""
    suspects, points = audit.suspects, [audit.sample[:0]]
    if suspects.mass < _WORTH_A_CALL:
        return points[0]
    stakes = suspects.balls.to(audit.sample).mean(-1) * suspects.blame
    for row in stakes.argsort(descending=True, stable=True)[:_FOLLOW_UPS]:
        if stakes[row] >= _WORTH_A_CALL:
            ends = suspects.X[row : row + 1], audit.sample[suspects.balls[row]]
            start, end = ends[0], choose_rows(ends[1], 1, generator)
            length = (audit.whiten(end) - audit.whiten(start)).square().mean().sqrt()
            share = (NEXT_TO / length).clamp_max(1) if suspects.alone[row] else 1.0
            points.append(start.lerp(end, share))
    return torch.cat(points)


def summit(audit: Audit) -> Tensor:
    """The highest draw, if much of the mass lies above all the calls."""
    wanted = audit.unconfirmed >= _WORTH_A_CALL
    return audit.sample[audit.heights.argmax(0, keepdim=True)][: int(wanted)]


def opposite_bounds(audit: Audit) -> Tensor:
    """Across the cube from mass that leans on a bound, as the other end of an angle would be."""
    sample, data, points = audit.sample, audit.data, [audit.sample[:0]]
    bands = _BAND * sample.std(0)
    for end in (0, 1):
        leaning = (sample - end).abs() < bands
        for axis in (leaning.to(sample).mean(0) >= _LEANING).nonzero()[:, 0].tolist():
            near, heights = sample[leaning[:, axis]], audit.heights[leaning[:, axis]]
            across = _mirrored(near, axis)
            # A result gives no mass to a high mean that is unsure, so that end is lost too.
            surely = audit.predict(across) - _SURE_SDS * audit.surrogate.sd(across)
            lost = (surely < heights - _SAME_END) & audit.domain.permits(across)
            if lost.sum() < _LEANING * len(sample):
                continue
            seen = data[(data.X[:, axis] - (1 - end)).abs() < bands[axis]]
            back = audit.predict(_mirrored(seen.X, axis)) if len(seen) else seen.y
            lower = ~(seen.y - audit.surrogate.offset > back - _SAME_END)
            if not (lower & (back > heights.median() - _SAME_END / 2)).any():
                score = heights - (near[:, axis] - end).abs() / bands[axis]
                points.append(across[lost][score[lost].argmax()].unsqueeze(0))
    return torch.cat(points)


def _mirrored(U: Tensor, axis: int) -> Tensor:
    mirrored = U.clone()
    mirrored[:, axis] = 1 - U[:, axis]
    return mirrored


def gaps(Z: Tensor, calls: Tensor, mass: float, most: int) -> list[int]:
    """The rows of whitened draws amid balls with no call and over `mass`: room for a hole."""
    radii, rows = torch.cdist(Z, calls).amin(-1), list[int]()
    distances = torch.cdist(Z, Z)
    while len(rows) < most:
        inside = distances < radii.unsqueeze(-1)
        count, row = inside.sum(-1).max(0)
        if count <= mass * len(Z):
            break
        # The draw nearest to the middle of the ball's mass, since its centre may lie far out.
        row = (
            (Z - Z[inside[row]].mean(0)).norm(dim=-1).masked_fill(~inside[row], torch.inf).argmin()
        )
        rows.append(int(row))
        radii = torch.minimum(radii, distances[row])
    return rows


def twin(audit: Audit, sd: float, generator: Generator) -> Tensor:
    """A hair from an earlier call, which tells noise from a shape that the surrogate misses.

    A surrogate either smooths noise over and misses its own data, or threads every value and stays
    unsure in between. `sd` is its median sd.
    """
    known, misfit, dim = audit.twins, audit.misfit, audit.sample.shape[-1]
    missed = float(misfit.median()) if len(misfit) > 3 * dim + 10 else 0.0
    unsure = sd if len(misfit) > (dim + 3) * (dim + 4) else 0.0
    rough = missed > NOISY / 2 or unsure > 2 * NOISY
    # One pair agrees by chance now and then, but hardly to a hundredth of either.
    if not rough or len(known) >= _MOST_TWINS or (known.abs() < max(missed, unsure) / 100).any():
        return audit.sample[:0]
    calls = audit.data.X[audit.plain]
    if len(calls) == 0:
        return calls
    start = choose_rows(calls, 1, generator)
    end = choose_rows(audit.sample, 1, generator)
    length = (audit.whiten(end) - audit.whiten(start)).norm()
    return start.lerp(end, (TWINS / 20 / length).clamp_max(1))


def noise_sd(audit: Audit) -> float:
    """The noise that twins have shown, or 0."""
    twins = audit.twins
    if len(twins) == 0 or twins.abs().median() < NOISY / 3 or twins.abs().max() < NOISY:
        return 0.0
    return float((twins.square().mean() / 2).sqrt())
