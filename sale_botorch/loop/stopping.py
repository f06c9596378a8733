"""When a run may end before its budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from sale_botorch._checks import check_range
from sale_botorch.results.posterior import SurrogatePosterior


class Review(NamedTuple):
    """What a refresh found.

    Args:
        bo_probability: The allocation rule's answer.
        psrf: The largest potential scale reduction factor between the last two samples.
        tv_estimate: The error estimate over the new sample.
        earlier_tv_estimate: The same at the refresh before.
        checked: Whether plain draws have come out as predicted.
    """

    bo_probability: float = 1.0
    psrf: float = math.inf
    tv_estimate: float = 1.0
    earlier_tv_estimate: float = 1.0
    checked: bool = False


class StoppingRule(Protocol):
    """What `Config.stopping` does."""

    def met(
        self, review: Review, tolerance: float, posterior: Callable[[], SurrogatePosterior]
    ) -> bool:
        """Whether to stop, right after a refresh. Calling `posterior` runs the final sampler."""


@dataclass(frozen=True)
class ErrorStopping:
    """Stop once the estimated error is below the tolerance, and plain draws bear that out.

    Args:
        reach: Calls look for other modes this many sds out. 0 spares them, and those at the rim.
    """

    reach: float = 6.0

    def __post_init__(self) -> None:
        check_range(self, 0, 1e6, "reach")

    def met(
        self, review: Review, tolerance: float, posterior: Callable[[], SurrogatePosterior]
    ) -> bool:
        """See `StoppingRule`. The final posterior must agree, so that its verdict does."""
        worst = max(review.tv_estimate, review.earlier_tv_estimate)
        return (bool(review.checked) or worst < tolerance) and posterior().converged(tolerance)


@dataclass(frozen=True)
class StabilityStopping:
    """The paper's rule: BO is no longer favoured, and the sample has stopped moving.

    Args:
        bo_probability: The BO probability must be below this (p_BO).
        psrf_excess: The PSRF must be below one plus this (ε_R).
    """

    bo_probability: float = 0.1
    psrf_excess: float = 0.01

    def __post_init__(self) -> None:
        check_range(self, 0, 1, "bo_probability", "psrf_excess")

    def met(
        self, review: Review, tolerance: float, posterior: Callable[[], SurrogatePosterior]
    ) -> bool:
        return review.bo_probability < self.bo_probability and review.psrf < 1 + self.psrf_excess
