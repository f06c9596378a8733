"""Released pickles name modules and classes of this package that have since moved."""

import sys
from importlib import import_module
from types import ModuleType

_SCALAR = (
    "base cliff cliff_fit drop family freezing kernel log_density map_fit paper pathwise sides"
)
_OUTPUTS = "calls emulator kernel model scales target"
_MODULES = {
    **{name: f"scalar.{name}" for name in _SCALAR.split()},
    **{f"emulator.{name}": f"outputs.{name}" for name in _OUTPUTS.split()},
    "emulator": "outputs",
}
# The old module, its new home, and its class under both names.
_CLASSES = (
    ("gp_belief", "scalar.surrogate", "GPBelief", "ScalarSurrogate"),
    ("emulator.focus", "outputs.local", "Focus", "LocalSet"),
)


def register(package: str) -> None:
    """Make the old paths importable, which is how `pickle` finds a class."""
    for old, new in _MODULES.items():
        sys.modules[f"{package}.{old}"] = import_module(f"{package}.{new}")
    for old, new, old_name, new_name in _CLASSES:
        module = sys.modules[f"{package}.{old}"] = ModuleType(f"{package}.{old}")
        setattr(module, old_name, getattr(import_module(f"{package}.{new}"), new_name))
