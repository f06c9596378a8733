"""The classes that pickles of release 7c76c8a name, and how their objects become today's.

`models._moved` leads `pickle` here. A posterior keeps its surrogate and its sampler's draws, so its
density and evidence stay as they were. Its verdict is made again, as for a checkpoint of format 2.
"""

from dataclasses import MISSING, fields
from typing import Any, Self

import numpy as np
import torch

from sale_botorch.diagnostics import audit, far_outputs, far_values, posterior
from sale_botorch.diagnostics.inherited import STORED, Round, inheriting
from sale_botorch.models.outputs import calls, emulator
from sale_botorch.models.outputs.local import LocalSet
from sale_botorch.models.outputs.surrogate import OutputSurrogate
from sale_botorch.models.scalar.surrogate import ScalarSurrogate

State = dict[str, Any]


class _Stored:
    """Takes whatever a tuple or an object of a class that has gone was pickled with."""

    entries: tuple[Any, ...]

    def __new__(cls, *entries: Any) -> Self:
        stored = super().__new__(cls)
        stored.entries = entries
        return stored


Accuracy = Audit = Evidence = Suspects = _Stored
EmulatedBelief, Focus, GPBelief = OutputSurrogate, LocalSet, ScalarSurrogate
Sensitivity, _given = calls.Sensitivity, vars(posterior)["_given"]


class Checks:
    def arrays(self) -> dict[str, np.ndarray]:
        """As a checkpoint of format 2 holds them."""
        state = vars(self)
        state = state | {"counts": torch.tensor([state["planned"], state["drawn"], state["round"]])}
        return {f"checks.{name}": state[name].cpu().numpy() for name in STORED}


class Calls:
    def __setstate__(self, state: State) -> None:
        # The fields that are new flag the calls of kinds that the release did not make.
        none = torch.zeros_like(state["y"], dtype=torch.bool)
        needed = [field.name for field in fields(calls.Calls) if field.default is MISSING]
        _become(self, calls.Calls(**{name: state.get(name, none) for name in needed}))


class Emulator:
    def __setstate__(self, state: State) -> None:
        state = state | {"local": state["focus"], "loo_rows": state["witnesses"]}
        kept = state.keys() & {field.name for field in fields(emulator.Emulator)}
        _become(self, emulator.Emulator(**{name: state[name] for name in kept}))


class SurrogatePosterior(posterior.SurrogatePosterior):
    """A subclass, since `pickle` takes a method for the sampler before the state is set."""

    def __setstate__(self, state: State) -> None:
        surrogate, (data, forecasts, exact, old, _) = state["_belief"], state["_evidence"].entries
        passed = old is not None and old.round == Round.PASSED
        evidence = audit.Evidence(
            data, forecasts, exact, active=old is not None, seed=state["_seed"]
        )
        checks = far_outputs.CHECKS if isinstance(surrogate, OutputSurrogate) else far_values.CHECKS
        checks = inheriting(checks) if passed else checks
        parts = surrogate, state["_domain"], state["_guard"], evidence, checks, state["model"]
        _become(self, posterior.SurrogatePosterior(*parts))
        if "_population" in state:
            vars(self)["_population"] = state["_population"]


def _become(old: object, new: object) -> None:
    """Other objects of the pickle may refer to `old` already, so it changes in place."""
    vars(old).update(vars(new))
    old.__class__ = type(new)
