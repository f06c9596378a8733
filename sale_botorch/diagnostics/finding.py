"""What a check returns."""

from typing import NamedTuple

from torch import Tensor


class Diagnostic(NamedTuple):
    """The outcome of one named check.

    Attributes:
        passed: Whether it found nothing against the result.
        message: What it found and, if it did not pass, what to do.
    """

    passed: bool
    message: str


class Finding(NamedTuple):
    """The outcome of a check, with what the run needs to act on it.

    Attributes:
        passed, message: As in `Diagnostic`.
        mass_at_risk: The share of the posterior that it puts in doubt, which `tv_estimate` counts.
        wanted: `k x d` points of the unit cube whose calls would settle it.
    """

    passed: bool
    mass_at_risk: float
    wanted: Tensor
    message: str
