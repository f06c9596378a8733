"""What is probably wrong with a problem, from its evaluations and its posterior draws."""

import torch
from torch import Tensor

from sale_botorch.space import Space

# Draws are pinned to the bounds if on average within this share of the range of one.
_PINNED = 0.08
# Distances from a bound have a mean of 1 sd under a slope, and of 1.32 sd under a summit.
_SLOPING = 1.18
# Nats by which a misfit's values differ at least, and the residuals that a rise must exceed.
_MISFIT_RANGE, _CLEAR_RISE = 50.0, 5.0


def noise_warning(noise_sd: float, of_simulator: bool) -> list[str]:
    """A paragraph if values scatter by `noise_sd` although the function was said to be exact."""
    if not noise_sd > 0:
        return []
    if of_simulator:
        return [
            "Warning: calls at nearly the same point gave different outputs. Fix the simulator's "
            "seed, or tighten its solver's tolerance."
        ]
    return [
        "Warning: the function seems to have noise that was not declared. Calls at nearly the "
        f"same point gave values that scatter by about {noise_sd:.1g}. Pass "
        'noise="infer", or its sd if you know it, or fix the seed of your simulation.'
    ]


def hints(space: Space, X: Tensor, values: Tensor, draws: Tensor, bounds: list[str]) -> list[str]:
    """The notes on `bounds`, unless a reversed sign explains the `n` calls and `s x d` draws."""
    finite = values.isfinite()
    if sign_is_reversed(space.to_unit(X[finite]), values[finite], space.to_unit(draws)):
        return [
            "Warning: the sign may be the wrong way round. The mass is pressed against the bounds, "
            "and the values look like a misfit. If the function returns a chi-squared, a loss or "
            "a negative log likelihood, negate it (and halve a chi-squared).",
        ]
    return bounds


def sign_is_reversed(U: Tensor, y: Tensor, draws: Tensor) -> bool:
    """Whether the mass is pinned to the cube's faces by values that look like a misfit.

    A misfit is never negative, or at least has a clear minimum inside the cube. A true posterior
    in a corner is neither, and one at both ends of an angle has a summit there and no slope.
    """
    distance = torch.minimum(draws, 1 - draws)
    pinned = distance.mean(0) < _PINNED
    sloping = pinned & (distance.mean(0) <= _SLOPING * distance.std(0))
    count, dim = U.shape
    if count < 2 * dim + 4 or 2 * pinned.sum() < dim:
        return False
    # On the bound itself, and not merely in a narrow peak near it.
    touching = pinned & (distance.amin(0) < distance.mean(0) / 50)
    if y.min() >= 0 and y.max() > 2 * y.min() + _MISFIT_RANGE and 2 * touching.sum() >= dim:
        return True
    terms = torch.cat([torch.ones_like(U[:, :1]), U, U.square()], -1)
    weights = torch.linalg.pinv(terms) @ (y - y.max())
    linear, square = weights[1 : dim + 1], weights[dim + 1 :]
    lowest = (-linear / (2 * square)).nan_to_num(0).clamp(0, 1)
    rise = square * torch.minimum(lowest, 1 - lowest).square()
    residual = (terms @ weights - (y - y.max())).std()
    return bool((sloping & (rise > (_CLEAR_RISE * residual).clamp_min(1))).any())
