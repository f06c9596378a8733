"""What defines a run, apart from its evaluations."""

from __future__ import annotations

from dataclasses import dataclass

from sale_botorch.loop.config import Config
from sale_botorch.loop.record import Point
from sale_botorch.space import Space


@dataclass(frozen=True)
class Settings:
    """The checked arguments of a run. `infer` describes them."""

    space: Space
    config: Config
    seed: int
    noise: float | str | None
    tolerance: float
    budget: int | None
    x0: tuple[Point, ...]

    @property
    def noise_sd(self) -> float:
        """The known noise of values that come without their own."""
        return self.noise if isinstance(self.noise, float) else 0.0
