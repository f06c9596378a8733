"""Where a second mode would have to lie to explain values that are too high."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import normal
from sale_botorch.sampling.mixture import pick

# Two modes differ in shape, so a value may miss a guess by a nat and this share of its depth.
_SLACK = 0.2
# Priors of the other mode: the sd of its log width, and its typical and least distance in sds.
_WIDTH_SD, _DISTANCE, _NEAREST = 0.25, 8.0, 3.5
# The random search keeps so many guesses of so many, for so many rounds.
_KEPT, _GUESSES, _ROUNDS = 32, 256, 8
# A guess is worth a call if it lowers the values' misfit by this much.
_SUPPORT = 0.3


def fit_other_mode(
    Z: Tensor,
    y: Tensor,
    predicted: Tensor,
    possible: Callable[[Tensor], Tensor],
    generator: Generator,
) -> Tensor:
    """The top of the copy of the known mode that best explains the calls: one row, or none.

    Args:
        Z: `n x d` calls, in coordinates that whiten the known mode.
        y: Their log densities, less that mode's top.
        predicted: The same, as the other calls predict each.
        possible: Flags the points that lie in the box.
        generator: On their device.
    """
    dim, slack = Z.shape[-1], 1 + _SLACK * (-y).clamp_min(0)
    # Tails that the other calls predict are the known mode's own, however heavy they are.
    known = torch.maximum(-Z.square().sum(-1) / 2, predicted - 1.5 * (slack - 1) - 1)
    excess = ((y - known) / slack).clamp(0, 3)
    if excess.max() < 0.5:
        return Z[:0]
    misfit = ((y - known) / slack).square().log1p()

    def support(guesses: Tensor) -> Tensor:
        """Of modes with about the known one's mass, given as a centre and a log width."""
        centres, widths = guesses[:, :-1], guesses[:, -1:]
        other = -dim * widths - 0.5 - torch.cdist(centres, Z).square() / (2 * (2 * widths).exp())
        left = ((y - torch.logaddexp(known, other)) / slack).square().log1p()
        refuted, distance = ((other - y) / slack).clamp_min(0).square(), centres.norm(dim=-1)
        prior = (widths[:, 0] / _WIDTH_SD).square() + (distance / _DISTANCE).square()
        allowed = possible(centres) & (distance > _NEAREST)
        return ((misfit - left - refuted).sum(-1) - prior / 2).masked_fill(~allowed, -torch.inf)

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
    return guesses[row, :-1].unsqueeze(0)[: int(best > _SUPPORT)]
