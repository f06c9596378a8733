"""How likely the next call is to go to optimisation."""

import math
from dataclasses import dataclass

import torch
from botorch.models.model import Model

from sale_botorch._checks import check_count, check_range
from sale_botorch.models.scalar.freezing import freeze
from sale_botorch.models.surrogate import SurrogateModel
from sale_botorch.sampling.laplace import stable_curvature


@dataclass(frozen=True)
class CurvatureAllocation:
    r"""The BO probability tanh(log(3) Δ / 2a), which is one half at Δ = a.

    Δ is the mean distance from the incumbent to its k nearest evaluated points, measured by the
    curvature of the GP's mean there. The defaults are the paper's.

    Args:
        neighbours: k.
        spacing: a. A larger one turns to uncertainty reduction sooner.
        cap: The highest probability. Uncapped, the rule piles most calls on the mode.

    Example:
        >>> bo_probability = CurvatureAllocation()(model)
    """

    neighbours: int = 5
    spacing: float = 0.25
    cap: float = 1.0

    def __post_init__(self) -> None:
        check_count(self, 1, "neighbours")
        check_range(self, 0, math.inf, "spacing")
        check_range(self, 0, 1, "cap")

    def __call__(self, model: Model | SurrogateModel) -> float:
        """The probability under the model as it is now."""
        if self.spacing == 0:
            return self.cap
        with torch.no_grad():
            surrogate = freeze(model) if isinstance(model, Model) else model
            values, vectors = stable_curvature(surrogate)
            distances = ((surrogate.X - surrogate.incumbent) @ vectors * values.sqrt()).norm(dim=-1)
            nearest = distances[distances > 0].sort().values[: self.neighbours]
        spacing = float(nearest.mean()) if len(nearest) else math.inf
        return min(math.tanh(math.log(3) / 2 * spacing / self.spacing), self.cap)
