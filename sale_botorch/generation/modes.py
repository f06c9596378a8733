"""Calls that look for a second mode of a log density. Points are `k x d`, on the unit cube.

A GP that fits one mode has no doubt left, so its variance cannot lead the search. Instead some
calls go far out. Another mode shows there, and in the initial design, as values that are too high.
The search then asks which mode, shaped like the known one, would explain those, and calls its top.
"""

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import normal
from sale_botorch.generation.audit import Audit
from sale_botorch.sampling.mixture import pick

# An outpost is needless if a call lies within this share of its distance from the centre.
_BESIDE = 0.5
# The known posterior ends at this quantile along a parameter, which is 2.33 sd for a Gaussian.
_EDGE, _EDGE_SDS = 0.99, 2.33
# Two modes differ in shape, so a value may miss a guess by a nat and this share of its depth.
_SLACK = 0.2
# Priors of the other mode: the sd of its log width, and its typical and least distance in sds.
_WIDTH_SD, _DISTANCE, _NEAREST = 0.25, 8.0, 3.5
# The random search keeps so many guesses of so many, for so many rounds.
_KEPT, _GUESSES, _ROUNDS = 32, 256, 8
# A guess is worth a call if it lowers the values' misfit by this much.
_SUPPORT = 0.3


def outposts(audit: Audit, reach: float) -> Tensor:
    """`reach` sds out along each parameter, the others following it, where no call has been."""
    centre = audit.sample.mean(0)
    centred = audit.sample - centre
    scores = centred / centred.std(0).clamp_min(1e-300)
    scores = torch.cat([scores, -scores], -1)
    lines, ends = scores.mT @ centred / (len(centred) - 1), scores.quantile(_EDGE, 0)
    room = (((lines > 0).to(lines) - centre) / lines).nan_to_num(torch.inf).abs().amin(-1)
    lengths = torch.minimum(ends * reach / _EDGE_SDS, room)
    points = (centre + lengths.unsqueeze(-1) * lines)[lengths > 1.4 * ends].clamp(0, 1)
    calls, chosen = audit.whiten(audit.data.X), []
    for row, z in enumerate(audit.whiten(points)):
        if (calls - z).norm(dim=-1).min() > _BESIDE * z.norm():
            calls = torch.cat([calls, z.unsqueeze(0)])
            chosen.append(row)
    return points[chosen][audit.domain.contains(points[chosen])] if chosen else points[:0]


def other_mode(audit: Audit, generator: Generator) -> Tensor:
    """The top of the mode that would best explain the calls that are too high, if any would."""
    surrogate, dim = audit.surrogate, audit.sample.shape[-1]
    Z, top = audit.whiten(surrogate.X), audit.heights.mean() + dim / 2
    y = surrogate.y - top
    slack = 1 + _SLACK * (-y).clamp_min(0)
    # Tails that the other calls predict are the known mode's own, however heavy they are.
    predicted = y - surrogate.held_out_errors()
    known = torch.maximum(-Z.square().sum(-1) / 2, predicted - 1.5 * (slack - 1) - 1)
    excess = ((y - known) / slack).clamp(0, 3)
    if excess.max() < 0.5:
        return surrogate.X[:0]
    misfit = ((y - known) / slack).square().log1p()

    def support(guesses: Tensor) -> Tensor:
        """Of modes with about the known one's mass, given as a centre and a log width."""
        centres, widths = guesses[:, :-1], guesses[:, -1:]
        other = -dim * widths - 0.5 - torch.cdist(centres, Z).square() / (2 * (2 * widths).exp())
        left = ((y - torch.logaddexp(known, other)) / slack).square().log1p()
        refuted, distance = ((other - y) / slack).clamp_min(0).square(), centres.norm(dim=-1)
        prior = (widths[:, 0] / _WIDTH_SD).square() + (distance / _DISTANCE).square()
        possible = audit.domain.permits(audit.unwhiten(centres)) & (distance > _NEAREST)
        return ((misfit - left - refuted).sum(-1) - prior / 2).masked_fill(~possible, -torch.inf)

    towards = Z[pick(excess.log().expand(_GUESSES, -1), generator)]
    towards = torch.nn.functional.normalize(towards, dim=-1)
    towards = towards + 0.7 * normal(Z, generator, _GUESSES, dim) / dim**0.5
    distances, widths = normal(Z, generator, 2, _GUESSES, 1)
    centres = torch.nn.functional.normalize(towards, dim=-1) * 6 * (0.35 * distances).exp()
    guesses = torch.cat([centres, _WIDTH_SD * widths], -1)
    for cooling in range(_ROUNDS):
        kept = guesses[support(guesses).topk(_KEPT).indices]
        steps = normal(Z, generator, _GUESSES, dim + 1) * 1.5 * 0.7**cooling / dim**0.5
        steps[:, -1] *= 0.15
        steps[:_KEPT] = 0
        guesses = kept.repeat(_GUESSES // _KEPT, 1) + steps
    best, row = support(guesses).max(0)
    point = audit.unwhiten(guesses[row, :-1].unsqueeze(0))
    return point[(best > _SUPPORT) & audit.domain.contains(point)]
