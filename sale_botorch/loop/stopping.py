"""When a run may end before its budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

from sale_botorch._checks import check_range
from sale_botorch.diagnostics.audit import DEFAULT_REACH
from sale_botorch.diagnostics.posterior import SurrogatePosterior
from sale_botorch.models.observations import CHECKS


class Review(NamedTuple):
    """What a refresh found.

    Args:
        bo_probability: The allocation rule's answer.
        psrf: The largest potential scale reduction factor between the last two samples.
        tv_estimate: The error estimate over the new sample.
        earlier_tv_estimate: The same at the refresh before.
        checked: Whether every check has passed.
    """

    bo_probability: float = 1.0
    psrf: float = math.inf
    tv_estimate: float = 1.0
    earlier_tv_estimate: float = 1.0
    checked: bool = False


class StoppingRule(Protocol):
    """What `Config.stopping` does. Under any rule but the paper's, the checks make their calls."""

    def met(
        self, review: Review, tolerance: float, posterior: Callable[[], SurrogatePosterior]
    ) -> bool:
        """Whether to stop, right after a refresh. Calling `posterior` runs the final sampler."""


@dataclass(frozen=True)
class ErrorStopping:
    """Stop once every check of the verdict has passed.

    Args:
        reach: Calls look for other mass this many sds out. 0 spares them, and those in the tails.
        skip: The names of checks to leave out, for an ablation. The summary says so.
    """

    reach: float = DEFAULT_REACH
    skip: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_range(self, 0, 1e6, "reach")
        skip = (self.skip,) if isinstance(self.skip, str) else tuple(self.skip)
        if not set(skip) < set(CHECKS):
            raise ValueError(f"skip={self.skip!r} must name some, but not all, of {CHECKS}.")
        object.__setattr__(self, "skip", skip)

    def met(
        self, review: Review, tolerance: float, posterior: Callable[[], SurrogatePosterior]
    ) -> bool:
        """See `StoppingRule`."""
        return bool(review.checked) and posterior().converged(tolerance)


@dataclass(frozen=True)
class StabilityStopping:
    """The paper's rule: BO is no longer favoured, and the sample has stopped moving.

    Args:
        bo_probability: The BO probability must be below this (p_BO).
        psrf_excess: The PSRF must be below one plus this (ε_R).
    """

    bo_probability: float = 0.1
    psrf_excess: float = 0.01
    # The paper's method makes no calls for checks.
    reach: ClassVar[None] = None

    def __post_init__(self) -> None:
        check_range(self, 0, 1, "bo_probability", "psrf_excess")

    def met(
        self, review: Review, tolerance: float, posterior: Callable[[], SurrogatePosterior]
    ) -> bool:
        return review.bo_probability < self.bo_probability and review.psrf < 1 + self.psrf_excess
