"""Derived quantities in a summary and a report."""

import torch
from torch import Tensor

from sale_botorch.results.predictions import Derived
from sale_botorch.results.summary import marginal_table, wrap

# An error of this many posterior sds widens a quantity's law by 4%.
LARGE_ERROR = 0.3
# A quantity that exists in this share of the posterior or more needs no remark.
EVERYWHERE = 0.995
ERROR_HEADER = "emulation error"


def describe(derived: Derived) -> str:
    """Their table, with the error of emulating each."""
    names, values, errors = derived.known()
    lines = ["Derived quantities:"]
    if names:
        cells = [ERROR_HEADER, *(f"{error:.2g}" for error in errors.tolist())]
        table = marginal_table(names, _existing(values)).split("\n", len(names))
        lines += [f"{a}  {b:>{len(ERROR_HEADER)}}" for a, b in zip(table, cells, strict=True)]
    return "\n".join([*lines, *map(wrap, _warnings(derived))])


def rows(derived: Derived) -> list[list[str]]:
    """Their cells in a report's table."""
    names, values, _ = derived.known()
    lines = marginal_table(("",) * len(names), _existing(values)).splitlines()[1:]
    # The last column, the error of a parameter's mean, has no counterpart here.
    return [
        [f"{name} (derived)", *line.split(), ""] for name, line in zip(names, lines, strict=True)
    ]


def notes(derived: Derived) -> list[str]:
    """What a report says about them."""
    names, _, errors = derived.known()
    pairs = [f"{error:.2g} in {name}" for name, error in zip(names, errors.tolist(), strict=True)]
    opening = f"Derived quantities are emulated, with an error of about {', '.join(pairs)}."
    return [opening] * bool(pairs) + _warnings(derived)


def _existing(values: Tensor) -> Tensor:
    """Columns of the same length, with each one's numbers repeated in place of its NaN."""
    columns = [column[column.isfinite()] for column in values.T]
    index = torch.arange(len(values), device=values.device)
    return (
        torch.stack([column[index % len(column)] for column in columns], 1) if columns else values
    )


def _warnings(derived: Derived) -> list[str]:
    names, values, errors = derived.known()
    doubtful = [
        name
        for name, column, error in zip(names, values.T, errors, strict=True)
        if error > LARGE_ERROR * column[column.isfinite()].std() > 0
    ]
    found = [
        f"{name} exists in about {share:.0%} of the posterior, and its row describes that part."
        for name, share in zip(names, values.isfinite().double().mean(0).tolist(), strict=True)
        if share < EVERYWHERE
    ]
    if doubtful:
        found.append(
            f"Warning: the emulation error of {', '.join(doubtful)} is large beside its sd. Make "
            "more calls, or compute it exactly at draws from sample()."
        )
    if unknown := [name for name in derived.names if name not in names]:
        found.append(f"Too few calls gave a finite value of {', '.join(unknown)} to emulate it.")
    return found
