"""What is probably wrong with a problem, from its evaluations and its posterior draws."""

import math

import torch
from torch import Tensor

from sale_botorch.space import Space

# A posterior lies against a bound if EDGE_MASS of it is within EDGE_SDS standard deviations of
# the bound. A Gaussian reaches that when the bound takes off about 6% of its mass.
EDGE_SDS = 0.25
EDGE_MASS = 0.03
# A marginal is flat if its distribution function stays this close to the uniform one.
FLAT_DISTANCE = 0.05
# A marginal is hollow if the middle half of its range holds less than this.
_HOLLOW = 0.1
# Draws are pinned to the bounds if on average within this share of the range of one.
_PINNED = 0.08
# Distances from a bound have a mean of 1 sd under a slope, and of 1.32 sd under a summit.
_SLOPING = 1.18
# Nats by which a misfit's values differ at least, and the residuals that a rise must exceed.
_MISFIT_RANGE, _CLEAR_RISE = 50.0, 5.0


def hints(space: Space, X: Tensor, values: Tensor, draws: Tensor, noise_sd: float) -> list[str]:
    """A paragraph for each likely fault, given `n` evaluations and `s x d` draws."""
    found = []
    if noise_sd > 0:
        found.append(
            "Warning: the function seems to have noise that was not declared. Calls at nearly the "
            f"same point gave values that scatter by about {noise_sd:.1g}. Pass "
            'noise="infer", or its sd if you know it, or fix the seed of your simulation.'
        )
    finite = values.isfinite()
    if sign_is_reversed(space.to_unit(X[finite]), values[finite], space.to_unit(draws)):
        return [
            *found,
            "Warning: the sign may be the wrong way round. The mass is pressed against the bounds, "
            "and the values look like a misfit. If the function returns a chi-squared, a loss or "
            "a negative log likelihood, negate it (and halve a chi-squared).",
        ]
    return found + bound_warnings(space, draws)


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


def bound_warnings(space: Space, draws: Tensor) -> list[str]:
    """A note for each parameter that is flat, or whose posterior a bound cuts off."""
    notes = []
    for i, unit in zip(space.free, space.to_unit(draws).T, strict=True):
        name, (low, high) = space.names[i], space.reach[:, i].tolist()
        if name in space.periodic:
            low, high = space.bounds[:, i].tolist()
        if _is_flat(unit) or _is_flat((draws[:, i] - low) / (high - low)):
            notes.append(
                f"Note: {name} is about flat from {low:g} to {high:g}. The data say little about "
                "it, so its row above only reflects that range."
            )
        elif name not in space.periodic:
            notes += _cuts(space, i, unit, float(draws[:, i].std()))
    return notes


def _cuts(space: Space, column: int, unit: Tensor, sd: float) -> list[str]:
    name, ends = space.names[column], []
    hollow = ((unit - 0.5).abs() < 0.25).double().mean() < _HOLLOW
    for end in (0, 1):
        # Mass at each end would make the sd that of the range.
        own = unit[(unit - end).abs() < 0.5] if hollow else unit
        if len(own) > 1 and ((own - end).abs() < EDGE_SDS * own.std()).sum() >= EDGE_MASS * len(
            unit
        ):
            ends.append(end)
    if hollow and len(ends) == 2:
        return [
            f"Warning: the mass of {name} lies against both of its bounds. If it is an angle or a "
            f"phase, pass periodic=[{name!r}], so that its summary is circular. If not, the "
            "posterior is cut off: widen them."
        ]
    notes = []
    for end in ends:
        side = ("lower", "upper")[end]
        edge, bound = float(space.reach[end, column]), float(space.bounds[end, column])
        if math.isclose(edge, bound, abs_tol=1e-6 * sd):
            notes.append(
                f"Warning: much of the mass of {name} lies against its {side} bound, "
                f"{bound:g}. Unless that is a real limit, the posterior is cut off: widen it."
            )
        else:
            notes.append(
                f"Warning: much of the mass of {name} lies against {edge:g}, the {side} end "
                "of the range that was searched, so the posterior is cut off. Give a "
                "plausible range or a prior that reaches further."
            )
    return notes


def _is_flat(unit: Tensor) -> bool:
    uniform = torch.linspace(0, 1, len(unit), dtype=unit.dtype, device=unit.device)
    return bool((unit.sort().values - uniform).abs().max() < FLAT_DISTANCE)
