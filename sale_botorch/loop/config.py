"""The settings of a run."""

from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor

from sale_botorch._checks import check_count, check_part
from sale_botorch.generation.allocation import CurvatureAllocation
from sale_botorch.generation.annealed import AnnealedObjective
from sale_botorch.generation.emulated import PathClimb, PromiseAllocation
from sale_botorch.generation.policy import Policy
from sale_botorch.generation.reduction import ProxyReduction, VarianceReduction
from sale_botorch.loop.refresh import CalibrationRefresh, GrowingRefresh, Schedule
from sale_botorch.loop.stopping import ErrorStopping, StabilityStopping, StoppingRule
from sale_botorch.models.scalar.base import BoundedGP
from sale_botorch.models.scalar.log_density import Surrogate
from sale_botorch.models.scalar.paper import PaperSurrogate
from sale_botorch.models.support import SupportGuard
from sale_botorch.sampling.ssmcmc import SSMCMC


class SurrogateSettings(Protocol):
    """What `Config.surrogate` does."""

    def build(
        self, X: Tensor, y: Tensor, known: Tensor, bounds: Tensor, infer_noise: bool
    ) -> BoundedGP:
        """The unfitted model."""

    def fit(self, model: Any, warm: bool) -> None:
        """Move the model's parameters to their MAP values."""


@dataclass(frozen=True)
class Emulation:
    """The parts that replace those of `Config` while an emulator of the outputs leads."""

    ssmcmc: SSMCMC = SSMCMC(size=256, steps=6, warmup=512, chains=256, scouts=0.2)
    policy: Policy = Policy(PromiseAllocation(), PathClimb(), VarianceReduction(tilt=0.0))
    refresh: Schedule = GrowingRefresh(min_interval=3, share=1 / 15, leap=5.0, surprise=3.0)

    def __post_init__(self) -> None:
        check_part(self, "ssmcmc", "size", "chains")
        check_part(self, "policy", "choose", "allocation")
        check_part(self, "refresh", "tick")


@dataclass(frozen=True)
class Config:
    """The parts of a run. `Config()` is our best choice for every problem.

    Args:
        surrogate: The GP and its fit.
        ssmcmc: The expected-posterior sampler.
        policy: The allocation rule and both branches.
        refresh: When to refit and redraw.
        stopping: When to end early.
        guard: Keeps the result's mass where evaluations support it, unless None.
        initial_points: The size of the initial design. By default 3d + 4, or k + 4 for a
            simulator of k parameters.
        emulation: The sampler, policy and schedule for a `Simulator`.

    Example:
        >>> config = dataclasses.replace(Config.paper(), surrogate=PaperSurrogate(nu=2.5))
    """

    surrogate: SurrogateSettings = Surrogate()
    ssmcmc: SSMCMC = SSMCMC()
    policy: Policy = Policy()
    refresh: Schedule = GrowingRefresh()
    stopping: StoppingRule = ErrorStopping()
    guard: SupportGuard | None = SupportGuard()
    initial_points: int | None = None
    emulation: Emulation = Emulation()

    def __post_init__(self) -> None:
        check_part(self, "surrogate", "build", "fit")
        check_part(self, "ssmcmc", "size", "chains")
        check_part(self, "policy", "choose", "allocation")
        check_part(self, "refresh", "tick")
        check_part(self, "stopping", "met")
        check_part(self, "emulation", "ssmcmc", "policy", "refresh")
        if self.guard is not None:
            check_part(self, "guard", "headroom")
        if self.initial_points is not None:
            check_count(self, 2, "initial_points")

    @classmethod
    def paper(cls) -> "Config":
        """The paper's method, with all its constants."""
        return cls(
            surrogate=PaperSurrogate(),
            ssmcmc=SSMCMC(size=10_000, steps=10, warmup=1000, chains=250, features=1024, scouts=0),
            policy=Policy(CurvatureAllocation(), AnnealedObjective(), ProxyReduction(), trim=0.1),
            refresh=CalibrationRefresh(),
            stopping=StabilityStopping(),
            guard=None,
            initial_points=20,
        )

    def initial_size(self, dim: int) -> int:
        """The size of the initial Latin hypercube for `dim` parameters."""
        return self.initial_points or 3 * dim + 4
