"""Points chosen without a surrogate: the initial design, and the search for finite values."""

from itertools import chain

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import normal, seeded, uniform
from sale_botorch.loop.record import Point, Query, Record

# The longest step from a finite value, in widths of the region where the search starts.
MAX_RADIUS = 0.3
# With no finite value in sight, that region may be wrong: look this many widths to each side.
WIDER = 1.0
MAX_CANDIDATES = 100_000


def latin_hypercube(size: int, dim: int, seed: int) -> Tensor:
    """`size x dim` points in the unit cube, one in each of `size` slices of every axis."""
    generator = seeded(seed, "design")
    keys, offsets = torch.rand(2, size, dim, generator=generator, dtype=torch.float64, device="cpu")
    return (keys.argsort(dim=0) + offsets) / size


class Design:
    """The first points of a run: `x0`, then a Latin hypercube of this size, then a search.

    They follow from the seed and the record, so there is no state to save.
    """

    def __init__(self, record: Record, size: int, x0: tuple[Point, ...], seed: int) -> None:
        self.size, self._record, self._x0 = size, record, x0
        space, self._seed = record.space, seed
        self._hypercube = space.spread(latin_hypercube(size, space.cube_dim, self._seed))
        if count := int((barred := ~space.allows(self._hypercube)).sum()):
            self._hypercube[barred] = space.draw(count, seeded(self._seed, "allowed"))

    @property
    def starts(self) -> list[Point]:
        """The points of `x0` that have not been handed out."""
        return [x for x in self._x0 if not self._record.knows(x)]

    @property
    def missing(self) -> int:
        """How many more points must be handed out before the algorithm takes over."""
        return max(len(self.starts), self.size - self._record.design_size)

    def next_query(self) -> Query:
        """A new point, which is neither evaluated nor pending."""
        if starts := self.starts:
            return Query(starts[0], "x0")
        record, first = self._record, self._record.issued("initial")
        filling = record.design_size < self.size or not record.observations().y.isfinite().any()
        search = map(self._search, range(first, first + MAX_CANDIDATES))
        for x in chain(self._hypercube if filling else (), search):
            if record.admits(x):
                return Query(tuple(x.tolist()), "initial")
        raise RuntimeError("No new point that the prior allows was found. Check `plausible`.")

    def _search(self, index: int) -> Tensor:
        generator = seeded(self._seed, "search", index)
        space, region = self._record.space, self._record.space.start_box
        observations = self._record.observations()
        finite = observations.y.isfinite()
        # While calls succeed, a lack of finite values only means that results are still to come.
        if finite.any() and not finite.all() and index % 3:
            u = _step(observations.X[finite], observations.X[~finite], region, generator)
            return space.from_unit(u)
        levels = uniform(region, generator, 1, space.cube_dim)
        if len(observations) >= self.size and not finite.any() and index % 2:
            margin = WIDER * (region[1] - region[0])
            low = (region[0] - margin).clamp_min(0)
            high = (region[1] + margin).clamp_max(1)
            return space.from_unit(low + levels[0] * (high - low))
        return (space.spread(levels) if space.constraint is None else space.draw(1, generator))[0]


def _step(feasible: Tensor, infeasible: Tensor, region: Tensor, generator: Generator) -> Tensor:
    """A random step from a finite value, half as long as the way to the nearest bad point.

    Each miss halves the next step, so a region of any size is soon hit again.
    """
    start = feasible[torch.randint(len(feasible), (), generator=generator, device="cpu")]
    width = region[1] - region[0]
    distances = ((infeasible - start) / width).norm(dim=-1)
    # A point that both failed and succeeded says nothing about the region.
    radius = distances.masked_fill(distances == 0, torch.inf).min().div(2).clamp_max(MAX_RADIUS)
    step = normal(start, generator, len(start)) / len(start) ** 0.5
    return (1 - (1 - (start + radius * width * step).abs()).abs()).clamp(0, 1)
