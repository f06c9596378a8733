"""What defines a run, apart from its evaluations, and the limits on its size."""

import warnings
from dataclasses import dataclass
from typing import Any

from sale_botorch._checks import read_number
from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.loop.config import Config
from sale_botorch.loop.record import Point
from sale_botorch.space import Space
from sale_botorch.space.declaration import MOST_PARAMETERS
from sale_botorch.space.scores import check_proper
from sale_botorch.space.space import FEW_PARAMETERS

# An exact GP needs ever more points as dimensions are added, and cubic time in the points.
MAX_PARAMETERS, MANY_PARAMETERS = FEW_PARAMETERS, 20
MAX_EVALUATIONS = 10_000


@dataclass(frozen=True)
class Settings:
    """The checked arguments of a run. `infer` describes them. Only a simulator has a comparison."""

    space: Space
    config: Config
    seed: int
    noise: float | str | None
    tolerance: float
    budget: int | None
    x0: tuple[Point, ...]
    comparison: Comparison | None = None
    starts: int | None = None

    @property
    def noise_sd(self) -> float:
        """The known noise of values that come without their own."""
        return self.noise if isinstance(self.noise, float) else 0.0


def default_budget(dim: int) -> int:
    """The budget of a run that was given none."""
    return 100 + 75 * dim if dim <= MAX_PARAMETERS else 700 + 3 * dim


def check_size(space: Space, comparison: Comparison | None, starts: Any = None) -> None:
    """Refuse a problem with more parameters than its kind of model allows."""
    if comparison is None or not space.many:
        return check_dimension(space.cube_dim)
    opening = f"There are {space.cube_dim} parameters, and above {MAX_PARAMETERS}"
    if comparison.stochastic:
        raise ValueError(
            f"{opening} a simulator cannot be stochastic. Fix its seed, or some of them."
        )
    if starts is not None:
        raise ValueError(f"{opening} a run makes no local searches. Leave starts= out.")
    check_proper(space)


def check_dimension(dim: int) -> None:
    """The limit for a log density."""
    if dim > MAX_PARAMETERS:
        raise ValueError(
            f"There are {dim} parameters, and the limit is {MAX_PARAMETERS} for a log density. "
            "Give the model's outputs, as infer(Simulator(simulate, likelihood), ...), which takes "
            f"up to {MOST_PARAMETERS:,}. Or fix some of them, or use gradient-based MCMC."
        )
    if dim > MANY_PARAMETERS:
        warnings.warn(
            f"There are {dim} parameters. Above {MANY_PARAMETERS}, expect to need many hundreds of "
            "calls or more, and check the outcome with result.validate.",
            stacklevel=4,
        )


def check_total(total: int, what: str) -> None:
    """Refuse `what` if it takes the run past the limit on evaluations."""
    if total > MAX_EVALUATIONS:
        raise ValueError(
            f"{what} would bring the run to {total:,} evaluations, and the limit is "
            f"{MAX_EVALUATIONS:,}. Use fewer: of earlier work, keep the highest values."
        )


def read_tolerance(tolerance: Any) -> float:
    expected = "a total-variation distance below 1, or 0 to spend the whole budget"
    if (value := read_number("tolerance", tolerance, expected)) >= 1:
        raise ValueError(f"tolerance={tolerance!r} is out of range. Pass {expected}.")
    return value


def read_noise(noise: Any) -> float | str | None:
    expected = 'None, a standard deviation, "infer" or "returned"'
    if isinstance(noise, str):
        if noise not in ("infer", "returned"):
            raise ValueError(f"noise={noise!r} is unknown. Pass {expected}.")
        return noise
    return None if noise is None else read_number("noise", noise, expected) or None
