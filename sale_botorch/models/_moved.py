"""Released pickles name modules and classes of this package that have since moved."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

_SCALAR = (
    "base cliff cliff_fit drop family freezing kernel log_density map_fit paper pathwise sides"
)
_OUTPUTS = "kernel model scales target"
_MODULES = {
    **{f"models.{name}": f"models.scalar.{name}" for name in _SCALAR.split()},
    **{f"models.emulator.{name}": f"models.outputs.{name}" for name in _OUTPUTS.split()},
    "models.emulator": "models.outputs",
}
# These classes were renamed or changed. `_MIGRATIONS` has them, and is imported on first use.
_CHANGED = {
    "generation.audit": "Audit Suspects",
    "models.emulator.belief": "EmulatedBelief",
    "models.emulator.calls": "Calls Sensitivity",
    "models.emulator.emulator": "Emulator",
    "models.emulator.focus": "Focus",
    "models.gp_belief": "GPBelief",
    "results.accuracy": "Accuracy",
    "results.checks": "Checks Round",
    "results.posterior": "Evidence SurrogatePosterior _given",
}
_MIGRATIONS = "sale_botorch.diagnostics._pickles"


def register(models: str) -> None:
    """Make the old paths importable, which is how `pickle` finds a class."""
    package = models.rpartition(".")[0]
    for old, new in _MODULES.items():
        sys.modules[f"{package}.{old}"] = import_module(f"{package}.{new}")
    for old, names in _CHANGED.items():
        module = sys.modules[f"{package}.{old}"] = ModuleType(f"{package}.{old}")
        vars(module)["__getattr__"] = partial(_migration, names.split())


def _migration(names: list[str], name: str) -> Any:
    if name not in names:
        raise AttributeError(name)
    return getattr(import_module(_MIGRATIONS), name)
