"""A `Config` as plain data, and back."""

import dataclasses
import math
import pkgutil
import warnings
from functools import cache
from importlib import import_module
from numbers import Integral, Real
from typing import Any

# Where the parts of a config are defined. A file can only name frozen dataclasses from here.
PACKAGES = ("models", "sampling", "acquisition", "generation")
MODULES = ("loop.config", "loop.refresh", "loop.stopping")


class UnknownPart(ValueError):
    """A stored config has a part that is not one of this package's."""


@cache
def known_parts() -> dict[str, type]:
    """The classes that a stored config may use, by their bare names, so that they can move."""
    names = [f"sale_botorch.{name}" for name in MODULES]
    for package in (import_module(f"sale_botorch.{name}") for name in PACKAGES):
        found = pkgutil.walk_packages(package.__path__, f"{package.__name__}.")
        names += [module.name for module in found]
    return {
        part.__name__: part
        for name in names
        for part in vars(import_module(name)).values()
        if isinstance(part, type)
        and part.__module__ == name
        and getattr(getattr(part, "__dataclass_params__", None), "frozen", False)
    }


def encode(value: Any) -> Any:
    """Strict JSON data for a config or any of its fields."""
    if value is None or isinstance(value, bool | str):
        return value
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else {"float": repr(float(value))}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    name = type(value).__name__
    part = known_parts().get(name)
    if part is None or type(value) is not part:
        return {"custom": name}
    fields = [field.name for field in dataclasses.fields(part) if field.init]
    return {"part": name, "fields": {field: encode(getattr(value, field)) for field in fields}}


def decode(data: Any) -> Any:
    """The inverse of `encode`. A field that was added since then takes its default."""
    if isinstance(data, list):
        return tuple(decode(item) for item in data)
    if not isinstance(data, dict):
        return data
    if "float" in data:
        return float(data["float"])
    if data.get("part") == "Scouting":
        # Format 2 wrapped an emulator's UR branch in the search for modes.
        return decode(data["fields"]["branch"])
    part = known_parts().get(data.get("part", ""))
    if part is None:
        raise UnknownPart(data.get("part") or data.get("custom"))
    current = {field.name for field in dataclasses.fields(part) if field.init}
    if unknown := sorted(data["fields"].keys() - current):
        warnings.warn(
            f"The stored {part.__name__} has settings that this version lacks, and they are "
            f"ignored: {', '.join(unknown)}.",
            stacklevel=2,
        )
    return part(**{key: decode(value) for key, value in data["fields"].items() if key in current})
