"""The law of one real number, and the laws that are made from others.

SciPy and torch each combine only their own distributions, and a checkpoint has to rebuild both.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special, stats
from torch.distributions import AffineTransform, Transform

ArrayFunction = Callable[[np.ndarray], np.ndarray]

# Quantiles only place the initial design, which needs no more digits than this gives.
BISECTIONS = 48


class Unusable(ValueError):
    """A distribution cannot be a prior. The message continues "prior[name] ..."."""


@dataclass(frozen=True)
class Law:
    """A density on the line, or on a circle.

    Attributes:
        support: The ends of its support. A circular law repeats along the whole line.
        logpdf: Its log density, valid inside the support.
        cdf: Its distribution function, valid inside the support. It gains 1 with each turn.
        quantile: The inverse of `cdf`.
        turn: For a circular law, the usual range of one turn.
    """

    support: tuple[float, float]
    logpdf: ArrayFunction
    cdf: ArrayFunction
    quantile: ArrayFunction
    turn: tuple[float, float] | None = None

    @property
    def period(self) -> float | None:
        return None if self.turn is None else self.turn[1] - self.turn[0]

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        """The log density at any `x`: -inf outside the support and wherever it is undefined."""
        inside = (x >= self.support[0]) & (x <= self.support[1]) & np.isfinite(x)
        values = np.full(x.shape, -np.inf)
        if inside.any():
            with np.errstate(all="ignore"):
                values[inside] = self.logpdf(x[inside])
        return np.where(np.isnan(values), -np.inf, values)

    def mass_below(self, x: np.ndarray) -> np.ndarray:
        """`cdf` at any `x`."""
        x = np.asarray(x, dtype=np.float64)
        inside = (x > self.support[0]) & (x < self.support[1])
        values = np.array(x >= self.support[1], dtype=np.float64)
        if inside.any():
            with np.errstate(all="ignore"):
                values[inside] = self.cdf(x[inside])
        return values

    def edge_between(self, inside: float, outside: float) -> float:
        """The last point of positive density on the way from one point to another."""
        for _ in range(BISECTIONS):
            middle = (inside + outside) / 2
            positive = np.isfinite(self.log_prob(np.array([middle]))).item()
            inside, outside = (middle, outside) if positive else (inside, middle)
        return inside


def as_tensor(values: object) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def circular(law: Law, start: float, period: float, turn: tuple[float, float]) -> Law:
    """Repeat the part of `law` from `start` on, which holds a mass of 1 in one period."""

    def cdf(x: np.ndarray) -> np.ndarray:
        turns, rest = np.divmod(x - start, period)
        return turns + law.cdf(start + rest)

    def quantile(p: np.ndarray) -> np.ndarray:
        turns, rest = np.divmod(p, 1.0)
        return turns * period + np.clip(law.quantile(rest), start, start + period)

    def logpdf(x: np.ndarray) -> np.ndarray:
        return law.logpdf(start + (x - start) % period)

    return Law((-math.inf, math.inf), logpdf, cdf, quantile, turn)


def mixture(parts: Sequence[Law], weights: Sequence[float]) -> Law:
    """The law of a draw from one of `parts`, which may differ in their supports."""
    pairs = [(part, weight) for part, weight in zip(parts, weights, strict=True) if weight > 0]
    if len({part.period and round(math.log(part.period), 6) for part, _ in pairs}) > 1:
        raise Unusable(
            "is a mixture of a circular distribution with one that does not share its period. "
            "Use circular parts only; a von Mises with a tiny concentration is uniform."
        )

    def logpdf(x: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce([math.log(weight) + part.log_prob(x) for part, weight in pairs])

    def cdf(x: np.ndarray) -> np.ndarray:
        return np.sum([weight * part.mass_below(x) for part, weight in pairs], axis=0)

    def quantile(p: np.ndarray) -> np.ndarray:
        each = np.array([part.quantile(p) for part, _ in pairs])
        return _bisect(cdf, p, each.min(axis=0), each.max(axis=0))

    lows, highs = zip(*(part.support for part, _ in pairs), strict=True)
    return Law((min(lows), max(highs)), logpdf, cdf, quantile, pairs[0][0].turn)


def mapped(law: Law, transform: Transform) -> Law:
    """The law of a monotone function of a draw."""
    if not isinstance(transform, AffineTransform):
        _check_on_line(law)

    def forward(x: object) -> np.ndarray:
        return transform(as_tensor(x)).numpy()

    def logpdf(y: np.ndarray) -> np.ndarray:
        x = transform.inv(image := as_tensor(y))
        return law.log_prob(x.numpy()) - transform.log_abs_det_jacobian(x, image).numpy()

    def oriented(p: np.ndarray) -> np.ndarray:
        return p if rising else 1 - p

    def image_of(interval: tuple[float, float]) -> tuple[float, float]:
        low, high = np.sort(forward(interval)).tolist()
        return low, high

    first, third = forward(law.quantile(np.array([0.25, 0.75])))
    rising = first < third
    if np.isnan(forward(law.support)).any() or not (image_of(law.support)[0] <= min(first, third)):
        raise Unusable("has a transform that is not monotone on all of its base distribution.")
    return Law(
        image_of(law.support),
        logpdf,
        lambda y: oriented(law.mass_below(transform.inv(as_tensor(y)).numpy())),
        lambda p: forward(law.quantile(oriented(p))),
        law.turn and image_of(law.turn),
    )


def truncated(law: Law, low: float, high: float) -> Law:
    """The law of a draw, given that it lies in an interval."""
    support = max(low, law.support[0]), min(high, law.support[1])
    if math.isinf(support[1] - support[0]):
        _check_on_line(law)
    start, end = law.mass_below(np.array(support))
    log_mass = math.log(end - start)
    return Law(
        support,
        lambda x: law.log_prob(x) - log_mass,
        lambda x: (law.mass_below(x) - start) / (end - start),
        lambda p: law.quantile(start + p * (end - start)),
    )


def folded(law: Law) -> Law:
    """The law of the absolute value of a draw."""
    _check_on_line(law)
    low, high = law.support

    def cdf(x: np.ndarray) -> np.ndarray:
        return law.mass_below(x) - law.mass_below(-x)

    def quantile(p: np.ndarray) -> np.ndarray:
        beyond = np.maximum(-law.quantile((1 - p) / 2), law.quantile((1 + p) / 2))
        return _bisect(cdf, p, np.zeros_like(beyond), beyond)

    support = max(low, -high, 0.0), max(-low, high)
    return Law(support, lambda x: np.logaddexp(law.log_prob(x), law.log_prob(-x)), cdf, quantile)


def ranked(law: Law, rank: float, count: float) -> Law:
    """The law of the `rank`-th smallest of `count` draws."""
    _check_on_line(law)
    shapes = rank, count - rank + 1
    return Law(
        law.support,
        lambda x: law.log_prob(x) + stats.beta.logpdf(law.mass_below(x), *shapes),
        lambda x: special.betainc(*shapes, law.mass_below(x)),
        lambda p: law.quantile(special.betaincinv(*shapes, p)),
    )


def _check_on_line(law: Law) -> None:
    if law.turn is not None:
        raise Unusable(
            "is a function of a circular distribution, and has no density of its own. Give the "
            "angle that prior, and apply the function inside log_density."
        )


def _bisect(cdf: ArrayFunction, p: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        below = cdf(middle) < p
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return high
