"""The calls of a run with many parameters: rounds of draws from the posterior so far."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import choose_rows, seeded
from sale_botorch.generation.policy import Choice
from sale_botorch.models.domain import Domain
from sale_botorch.models.fields.density import FieldDensity
from sale_botorch.models.fields.surrogate import FieldSurrogate
from sale_botorch.sampling.hmc import Chains, run_hmc, warm_up

CHAINS = 48
# Windows of warm-up from the calls, and from the last round's draws.
_COLD, _WARM = 4, 2
# Two points of the cube are one if this close in their first few coordinates.
_SAME, _COMPARED = 1e-11, 4
# Batches double, so this many hold more draws than a run may have calls.
_TRIES = 8


def start_chains(
    density: FieldDensity, Z: Tensor | None, generator: Generator, extra: int = 0
) -> Chains:
    """Warm chains from these scores, or else from the calls that fit best."""
    calls, windows = density.calls, extra + (_COLD if Z is None else _WARM)
    Z = choose_rows(calls.Z[calls.core] if Z is None else Z, CHAINS, generator)
    S = torch.nn.functional.pad(Z, (0, len(density.slack)))
    return warm_up(density, S, windows, generator)


def draw_round(
    surrogate: FieldSurrogate, previous: Tensor | None, count: int, generator: Generator
) -> Tensor:
    """At least `count` points of the cube, from the posterior with the emulator's error added."""
    density, calls = surrogate.density, surrogate.density.calls
    Z = None if previous is None else surrogate.scores(previous)
    widened = density.widened(calls.Z[calls.core] if Z is None else Z)
    states = run_hmc(widened, start_chains(widened, Z, generator), -(-count // CHAINS), generator)[
        1
    ]
    return calls.scores.to_cube(states.flatten(0, 1)[:, : density.dim])


@dataclass(frozen=True)
class NextDraw:
    """Stands for a `Policy`: each call is the next draw of the round."""

    def allocation(self, surrogate: Any) -> float:
        return 0.0

    def choose(
        self,
        surrogate: FieldSurrogate,
        sample: Tensor,
        pending: Tensor,
        failed: Tensor,
        domain: Domain,
        generator: Generator,
    ) -> Choice:
        """See `Policy.choose`."""
        taken = torch.cat([X[:, :_COMPARED] for X in (surrogate.X, pending, failed)])
        for _ in range(_TRIES):
            # The first and the last sweep go first, since a chain's neighbouring states are alike.
            ordered = torch.cat([sample[:CHAINS], sample[CHAINS:].flip(0)])
            new = torch.cdist(ordered[:, :_COMPARED], taken, p=torch.inf).amin(-1) > _SAME
            if new.any():
                return Choice(ordered[new][0], "ur", 0.0)
            # More calls are wanted than were drawn. Each further batch follows from the last.
            key = float(sample[-1, 0])
            if key not in surrogate.later_draws:
                stream = seeded(hash(key), device=sample.device)
                surrogate.later_draws[key] = draw_round(surrogate, sample, 2 * len(sample), stream)
            sample = surrogate.later_draws[key]
        raise RuntimeError("The sampler finds no new point to evaluate. Check the constraints.")
