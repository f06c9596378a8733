"""Metropolis–Hastings on many chains at once."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import uniform
from sale_botorch.sampling.mixture import Mixture, pick

LogDensity = Callable[[Tensor], Tensor]

# Walks take the classic 2.38 / √d times a log-uniform factor in this range. A random step is
# robust to a wrong scale as an adapted one is, and leaves the target exactly invariant.
_WALK_FACTORS = (0.1, 1.3)
# Crank–Nicolson steps are log-uniform from this share of a component's width to all of it.
_SHORTEST_CRANK = 0.15


class Chains(NamedTuple):
    """`n x d` states, their log densities, and the share of independent draws accepted."""

    X: Tensor
    log_density: Tensor
    jump_rate: Tensor


def metropolis(
    log_density: LogDensity,
    X: Tensor,
    proposal: Mixture,
    steps: int,
    generator: Generator,
    values: Tensor | None = None,
    period: int | None = None,
) -> Chains:
    """Move each row of `X`, by independent draws from `proposal` and local walks in turn.

    A walk takes its shape from a component chosen by its responsibility for the current point, so
    it follows a curved ridge.

    Args:
        log_density: Maps `n x d` to `n`. Each row may have a target of its own.
        X: `n x d` starting points.
        proposal: Held fixed, so that every step is reversible.
        steps: Moves per chain.
        generator: On the device of `X`.
        values: `log_density(X)`, if known.
        period: If given, independent draws are this many steps apart, and most steps between them
            are `Mixture.crank` steps, which go further on a ridge than walks do.
    """
    count, dim = X.shape
    values = log_density(X) if values is None else values
    joint = proposal.log_joint(X)
    low, high = (math.log(2.38 * factor / math.sqrt(dim)) for factor in _WALK_FACTORS)
    jumps = X.new_zeros(())
    for step in range(steps):
        if jump := step % (period or 2) == 0:
            candidates = proposal.sample(count, generator)
            new_joint = proposal.log_joint(candidates)
            correction = joint.logsumexp(-1) - new_joint.logsumexp(-1)
        elif period and step % 6 != 3:
            sizes = _SHORTEST_CRANK ** uniform(X, generator, count, 1)
            candidates = proposal.crank(X, pick(joint, generator), sizes, generator)
            new_joint = proposal.log_joint(candidates)
            correction = joint.logsumexp(-1) - new_joint.logsumexp(-1)
        else:
            components = pick(joint, generator)
            sizes = (low + (high - low) * uniform(X, generator, count, 1)).exp()
            candidates = X + sizes * proposal.spread(components, generator)
            new_joint = proposal.log_joint(candidates)
            change = new_joint.log_softmax(-1) - joint.log_softmax(-1)
            correction = change.gather(-1, components.unsqueeze(-1)).squeeze(-1)
        new_values = log_density(candidates)
        accepted = uniform(X, generator, count).log() < new_values - values + correction
        X = torch.where(accepted.unsqueeze(-1), candidates, X)
        joint = torch.where(accepted.unsqueeze(-1), new_joint, joint)
        values = torch.where(accepted, new_values, values)
        if jump:
            jumps = jumps + accepted.to(X).mean()
    return Chains(X, values, jumps / max(math.ceil(steps / (period or 2)), 1))
