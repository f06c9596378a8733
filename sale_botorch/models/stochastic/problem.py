"""How the data depend on one run of the simulator."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True)
class Problem:
    """A prior and a likelihood on the unit cube, for calls with `m` outputs.

    Args:
        log_prior: Of `n x d` points.
        simulated: The columns of a point that the simulator reads.
        compared: `m` flags of the outputs on which the data depend.
        exact: `m` data that are the outputs themselves, and NaN for the other outputs.
        log_errors: The log likelihood of all other data, given `... x n x m` outputs and `n x d`
            points, or None if there are none.
    """

    log_prior: Callable[[Tensor], Tensor]
    simulated: tuple[int, ...]
    compared: Tensor
    exact: Tensor
    log_errors: Callable[[Tensor, Tensor], Tensor] | None = None

    def inputs(self, U: Tensor) -> Tensor:
        """The simulated columns of `... x d` points."""
        return U if len(self.simulated) == U.shape[-1] else U[..., list(self.simulated)]
