"""Derived quantities in a summary."""

from sale_botorch.results.predictions import Derived
from sale_botorch.results.summary import marginal_table, wrap

# An error of this many posterior sds widens a quantity's law by 4%.
LARGE_ERROR = 0.3


def describe(derived: Derived) -> str:
    """Their table, with the error of emulating each."""
    names, values, errors = derived.known()
    lines = ["Derived quantities:"]
    if names:
        cells = ["emulation error", *(f"{error:.2g}" for error in errors.tolist())]
        rows = marginal_table(names, values).split("\n", len(names))
        lines += [f"{row}  {cell:>{len(cells[0])}}" for row, cell in zip(rows, cells, strict=True)]
    doubtful = (errors > LARGE_ERROR * values.std(dim=0)) & (values.std(dim=0) > 0) if names else ()
    if listed := ", ".join(name for name, flag in zip(names, doubtful, strict=True) if flag):
        lines.append(
            wrap(
                f"Warning: the emulation error of {listed} is large beside its sd. Make more "
                "calls, or compute it exactly at draws from sample()."
            )
        )
    if listed := ", ".join(name for name in derived.names if name not in names):
        lines.append(wrap(f"Too few calls gave a finite value of {listed} to emulate it."))
    return "\n".join(lines)
