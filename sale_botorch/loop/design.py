"""Points chosen without a surrogate: the initial design, and the search for finite values."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import normal, seeded, uniform
from sale_botorch.loop.record import Record
from sale_botorch.space import Space

# The longest step from a finite value, in widths of the region where the search starts.
MAX_RADIUS = 0.3
# With no finite value in sight, that region may be wrong: look this many widths to each side.
WIDER = 1.0


def latin_hypercube(size: int, dim: int, seed: int) -> Tensor:
    """`size x dim` points in the unit cube, one in each of `size` slices of every axis."""
    generator = seeded(seed, "design")
    keys, offsets = torch.rand(2, size, dim, generator=generator, dtype=torch.float64, device="cpu")
    return (keys.argsort(dim=0) + offsets) / size


class Design:
    """Space-filling points. They follow from the seed and the record, so there is no state to save.

    Args:
        space: The parameters.
        size: The number of points in the Latin hypercube.
        seed: The run's seed.
    """

    def __init__(self, space: Space, size: int, seed: int) -> None:
        self.size, self._space, self._seed = size, space, seed
        self._hypercube = space.spread(latin_hypercube(size, space.dim, seed))
        self._region = space.to_unit(space.typical).clamp(0, 1)

    def candidates(self, record: Record) -> Iterator[Tensor]:
        """An endless supply of points, best first. The caller skips those that it has."""
        if record.design_size < self.size or not record.observations().y.isfinite().any():
            yield from self._hypercube
        for index in count(record.issued("initial")):
            yield self._search(record, index)

    def _search(self, record: Record, index: int) -> Tensor:
        generator = seeded(self._seed, "search", index)
        observations = record.observations()
        finite = observations.y.isfinite()
        # While calls succeed, a lack of finite values only means that results are still to come.
        if finite.any() and not finite.all() and index % 3:
            u = self._step(observations.X[finite], observations.X[~finite], generator)
            return self._space.from_unit(u)
        levels = uniform(self._region, generator, 1, self._space.dim)
        if len(observations) >= self.size and not finite.any() and index % 2:
            margin = WIDER * (self._region[1] - self._region[0])
            low = (self._region[0] - margin).clamp_min(0)
            high = (self._region[1] + margin).clamp_max(1)
            return self._space.from_unit(low + levels[0] * (high - low))
        return self._space.spread(levels)[0]

    def _step(self, feasible: Tensor, infeasible: Tensor, generator: Generator) -> Tensor:
        """A random step from a finite value, half as long as the way to the nearest bad point.

        Each miss halves the next step, so a region of any size is soon hit again.
        """
        start = feasible[torch.randint(len(feasible), (), generator=generator, device="cpu")]
        width = self._region[1] - self._region[0]
        distances = ((infeasible - start) / width).norm(dim=-1)
        # A point that both failed and succeeded says nothing about the region.
        radius = distances.masked_fill(distances == 0, torch.inf).min().div(2).clamp_max(MAX_RADIUS)
        step = normal(start, generator, len(start)) / len(start) ** 0.5
        return (1 - (1 - (start + radius * width * step).abs()).abs()).clamp(0, 1)
