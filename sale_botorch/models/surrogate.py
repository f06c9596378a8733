"""What the samplers, the policy and the result may ask about the log density."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

from torch import Generator, Tensor

from sale_botorch.models.domain import Domain, Mask
from sale_botorch.models.observations import Observations


class Probe(NamedTuple):
    """The `s` means and variances at a sample, and what a call would teach about it.

    `reduction` takes `c x d` candidates and `s` weights, and gives the fall in the weighted
    variance that a call at each candidate would bring.
    """

    mean: Tensor
    variance: Tensor
    reduction: Callable[[Tensor, Tensor], Tensor]


class SurrogateModel(Protocol):
    """A law over log densities f on the unit cube. It never changes.

    Points are `m x d`, and values are given less `offset`, but for `forecast`.

    Attributes:
        X, y: The `n x d` evaluated points that it rests on, and their `n` values.
        offset: A constant near the values, which keeps their digits.
        incumbent, best: The highest point that the evaluations support, and its value.
        columns: Those of a point on which a call depends. The rest are nuisance parameters.
        climbing: Whether the calls have yet to arrive at the posterior.
        sd_inflation: The error that forecasts do not reveal, in units of the surrogate's own sd.
        noise_sd: The rounding or noise that it has itself found in the values, and averages over.
        calls_lacking: How many more high calls a verdict needs, however well it fits.
    """

    @property
    def offset(self) -> float: ...
    @property
    def X(self) -> Tensor: ...
    @property
    def y(self) -> Tensor: ...
    @property
    def incumbent(self) -> Tensor: ...
    @property
    def best(self) -> Tensor: ...
    @property
    def columns(self) -> tuple[int, ...]: ...
    @property
    def climbing(self) -> bool: ...
    @property
    def sd_inflation(self) -> float: ...
    @property
    def noise_sd(self) -> float: ...
    @property
    def calls_lacking(self) -> int: ...

    def mean(self, U: Tensor) -> Tensor:
        """The best guess of f."""

    def sd(self, U: Tensor) -> Tensor:
        """Its standard deviation."""

    def moments(self, U: Tensor, exact_above: float) -> tuple[Tensor, Tensor]:
        """Both at once. An sd below `exact_above` may be any upper bound that is below it too."""

    def slope(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and its gradient."""

    def curvature(self) -> Tensor:
        """Minus the `d x d` Hessian of the mean at the incumbent."""

    def paths(self, count: int, features: int, generator: Generator) -> Callable[[Tensor], Tensor]:
        """`count` sample paths, as a function that takes a point for each."""

    def errors(self, U: Tensor, count: int, generator: Generator) -> Tensor:
        """Sample paths less the mean, each at all the points: at most `count` rows of `m`."""

    def probe(self, sample: Tensor) -> Probe:
        """What a call would teach about f at these points."""

    def held_out(self) -> tuple[Tensor, Tensor]:
        """Leave-one-out errors and their sds: of all calls, or as many as are quick to tell."""

    def forecast(self, new: Observations) -> Tensor:
        """For one finite evaluation not yet seen: its predicted mean, its value, and the sd."""

    def conditioned(self, new: Observations) -> Self:
        """The surrogate given that evaluation too, with no refit."""

    def believing(self, U: Tensor | None) -> Self:
        """The surrogate once pending points come out as predicted: only the variance moves."""

    def domain(self, observations: Observations, allowed: Mask | None) -> Domain:
        """Where the density may be positive, given the evaluations, failed ones too."""
