"""What each marginal says beside its bounds: unconstrained, bounded on one side, or cut off."""

import math

import torch
from torch import Tensor

from sale_botorch.space import Space

# A posterior lies against a bound if EDGE_MASS of it is within EDGE_SDS standard deviations of
# the bound. A Gaussian reaches that when the bound takes off about 6% of its mass.
EDGE_SDS, EDGE_MASS = 0.25, 0.03
# Separate modes inflate the sd, so the draws must also reach the bound. Under a density that is
# positive there, the nearest sixth of that mass lies within a sixth of its distance.
NEAREST, REACHES = 1 / 6, 0.35
# A marginal is its prior if their distribution functions stay this close.
SAME_AS_PRIOR = 0.05
# A marginal is hollow if the middle half of its range holds less than this.
HOLLOW = 0.1
# A likelihood levels off towards a bound if the mean distance of the nearest 40% of the mass is
# within this share of a flat one's. The draws' own error is 0.007.
LEVEL_MASS, LEVEL_WITHIN = 0.4, 0.025
# It must also end like a step: the 95% point of the distance is 1.9 medians for a step, and 2.9 for
# half a Gaussian. And the level part must span this much of the prior.
STEP_RATIO, LEVEL_SPAN = 2.35, 0.1


def remarks(space: Space, draws: Tensor, prior: Tensor) -> list[str]:
    """A note for each parameter that the data do not bound, or whose posterior a bound cuts off.

    Args:
        space: The parameters.
        draws: `n x d` draws of the posterior.
        prior: Draws of the prior in the unit cube, with NaN for an improper one.
    """
    notes = []
    for i, unit, before in zip(space.free, space.to_unit(draws).T, prior.T, strict=True):
        name, (low, high) = space.names[i], space.reach[:, i].tolist()
        if name in space.periodic:
            low, high = space.bounds[:, i].tolist()
        # The prior's probability below each draw, which is uniform if the data say nothing.
        levels = unit
        if not before.isnan().any():
            levels = torch.searchsorted(before.sort().values, unit.contiguous()).to(unit) / len(
                before
            )
        # A log density may hold a prior of its own, which is often flat on one of these two scales.
        flat = any(map(_is_uniform, (unit, (draws[:, i] - low) / (high - low))))
        as_prior = _is_uniform(levels)
        if flat and (as_prior or space.parameters[i].prior is None):
            notes.append(
                f"Note: {name} is unconstrained, and about flat from {low:g} to {high:g}. The data "
                "say little about it, so its row above only reflects that range."
            )
        elif as_prior:
            notes.append(
                f"Note: {name} is unconstrained. The data say little about it, so its row above "
                "only reflects its prior."
            )
        elif name not in space.periodic:
            notes += _sides(space, i, unit, levels, draws[:, i])
    return notes


def _sides(space: Space, column: int, unit: Tensor, levels: Tensor, x: Tensor) -> list[str]:
    name = space.names[column]
    hollow = bool(((unit - 0.5).abs() < 0.25).double().mean() < HOLLOW)
    ends = [end for end in (0, 1) if _lies_against((unit - end).abs(), hollow)]
    if hollow and len(ends) == 2:
        return [
            f"Warning: the mass of {name} lies against both of its bounds. If it is an angle or a "
            f"phase, pass periodic=[{name!r}], so that its summary is circular. If not, the "
            "posterior is cut off: widen them."
        ]
    if len(ends) == 2 and all(_reaches((levels - end).abs()) for end in ends):
        return [
            f"Note: {name} is almost unconstrained. The data rule out neither end of its range, so "
            "its row above mostly reflects that range."
        ]
    for end in (0, 1):
        scales = (levels, unit) if space.parameters[column].prior is None else (levels,)
        if any(_levels_off((scale - end).abs()) for scale in scales):
            side, limit = ("above", "below")[end], float(x.quantile(0.05 if end else 0.95))
            return [
                f"Note: the data bound {name} on one side only, from {side}: it is "
                f"{('below', 'above')[end]} {limit:.3g} with a probability of 95%. Its mean and "
                f"its {('lower', 'upper')[end]} end only reflect the prior's range."
            ]
    return [_cut(space, column, end, float(x.std())) for end in ends]


def _cut(space: Space, column: int, end: int, sd: float) -> str:
    name, side = space.names[column], ("lower", "upper")[end]
    edge, bound = float(space.reach[end, column]), float(space.bounds[end, column])
    if math.isclose(edge, bound, abs_tol=1e-6 * sd):
        return (
            f"Warning: much of the mass of {name} lies against its {side} bound, {bound:g}. The "
            "data bound it on one side only. Unless that bound is a real limit, the posterior is "
            "cut off: widen it."
        )
    return (
        f"Warning: much of the mass of {name} lies against {edge:g}, the {side} end of the range "
        "that was searched, so the posterior is cut off. Give a plausible range or a prior that "
        "reaches further."
    )


def _lies_against(distances: Tensor, hollow: bool) -> bool:
    # Mass at each end would make the sd that of the range.
    own = distances[distances < 0.5] if hollow else distances
    near = len(own) > 1 and (own < EDGE_SDS * own.std()).sum() >= EDGE_MASS * len(distances)
    return bool(near) and _reaches(distances)


def _reaches(distances: Tensor) -> bool:
    nearest, edge = distances.quantile(distances.new_tensor([NEAREST * EDGE_MASS, EDGE_MASS]))
    return bool(nearest <= REACHES * edge)


def _levels_off(distances: Tensor) -> bool:
    near, median, far = distances.quantile(distances.new_tensor([LEVEL_MASS, 0.5, 0.95]))
    level = abs(distances[distances <= near].mean() / near - 0.5) < LEVEL_WITHIN
    return bool(level and LEVEL_SPAN < far < STEP_RATIO * median)


def _is_uniform(unit: Tensor) -> bool:
    uniform = torch.linspace(0, 1, len(unit), dtype=unit.dtype, device=unit.device)
    return bool((unit.sort().values - uniform).abs().max() < SAME_AS_PRIOR)
