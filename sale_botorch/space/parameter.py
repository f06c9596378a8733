"""One parameter: its bounds, its prior, and the warp that suits them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sale_botorch.space.boxes import Interval
from sale_botorch.space.circular import wrap
from sale_botorch.space.priors import Prior
from sale_botorch.space.warps import Link, Stretch, Warp

# The central 95% of a prior stands in for `plausible`.
PRIOR_RANGE = (0.025, 0.975)
# In plausible widths: how far the warp stays linear (to 10 sd of a normal prior), the scale of
# its growth from there, and how far it reaches (a Cauchy tail beyond holds under 1e-9).
LINEAR_MARGIN, GROWTH_SCALE, LINEAR_REACH = 2.0, 0.5, 1e8
# How far a log warp reaches past the plausible range, as factors. Towards the bound it leaves out
# 1e-5 of a density as steep as x^-0.95, and squares of its points stay within float64.
INWARD_REACH, OUTWARD_REACH = 1e-100, 1e30
# Points stay this many float64 steps from a bound that a log sends to infinity, and within these
# magnitudes, so that the warp can be inverted.
MIN_STEPS, SMALLEST, LARGEST = 1e3, 1e-300, 1e300
# A plausible range that touches such a bound starts at this fraction of its width.
EDGE_FRACTION = 1e-3
# Seen from more plausible widths away than this, a log is linear and would only cost precision.
FAR_BOUND = 1e3
# No likelihood makes up for a prior that has fallen by this many nats, so the box ends there.
MAX_PRIOR_DROP = 1e9
# A prior that ends within this many nats of its top has an edge that its support does not declare.
EDGE_DROP = 20
# Points at which a prior is probed for such a fall, and for gaps in its support.
GRID_SIZE = 1025
# Some of SciPy's quantiles each take a root of an integral, so only this many place those points.
GRID_QUANTILES = 9
# Bounds this close to a circular prior's period are one turn of it, as (0, 6.28) is meant to be.
TURN_TOLERANCE = 1e-3
# A prior that jumps by more nats than this across the ends of a circle keeps the cut there.
MAX_SEAM_JUMP = 0.05


def _apply(function: Callable[[Tensor], Tensor], values: Any) -> np.ndarray:
    return function(torch.tensor(values, dtype=torch.float64, device="cpu")).numpy()


class Parameter:
    """A parameter and its map to the model's coordinate.

    Attributes:
        bounds: The user's bounds, cut to the prior's support. They may be infinite.
        fixed: Its value, if the bounds are one number. It then has no prior.
        periodic: Whether the ends of the bounds are one point.
        seamless: Whether it is periodic, and its prior is continuous across that point.
        typical: The finite range where the search starts.
        warp: The map to the model's coordinate.
        reach: The finite part of `bounds` that the model covers.
        model_bounds: The image of `reach` under `warp`.
        has_gaps: Whether the prior is zero somewhere within `reach`.
    """

    def __init__(
        self,
        name: str,
        bounds: Interval | None,
        prior: Prior | None,
        plausible: Interval | None,
        log_scale: bool,
        periodic: bool = False,
    ) -> None:
        self.fixed = bounds[0] if bounds is not None and bounds[0] == bounds[1] else None
        if self.fixed is not None:
            # Fixing a parameter for one run should not mean editing the other arguments.
            prior, plausible, log_scale, periodic = None, None, False, False
        self.name, self.prior, self.plausible, self.log_scale = name, prior, plausible, log_scale
        bounds = bounds or (-math.inf, math.inf)
        self.periodic = periodic or self._spans_a_turn(bounds)
        self.bounds = self._cut_to_support(bounds)
        self._check()
        self._levels = self._prior_levels() if plausible is None else None
        self.typical = self._typical_range()
        link = self._choose_link()
        if link.lower == self.typical[0] or link.upper == self.typical[1]:
            self.typical = self._leave_edges(link)
        self.warp, self.reach = self._choose_warp(link)
        self.has_gaps = False
        if prior is not None:
            self._follow_prior(prior)
        low, high = _apply(self.warp.forward, self.reach).tolist()
        self.model_bounds = (low, high)
        self.seamless = self.periodic and self._joins_up()

    def spread(self, levels: np.ndarray) -> np.ndarray:
        """Map uniform numbers to the plausible range, else the prior, else the bounds."""
        if self._levels is not None:
            x = self._prior_quantiles(levels, self._levels)
        elif self.log_scale:
            low, high = np.log(self.typical)
            x = np.exp(low + levels * (high - low))
        else:
            low, high = self.plausible or self.bounds
            x = low + levels * (high - low)
        if self.periodic:
            x = _apply(lambda values: wrap(values, *self.bounds), x)
        return x.clip(*self.reach)

    def _spans_a_turn(self, bounds: Interval) -> bool:
        period = None if self.prior is None else self.prior.period
        return period is not None and bounds[1] - bounds[0] >= (1 - TURN_TOLERANCE) * period

    def _one_turn(self, bounds: Interval, turn: Interval) -> Interval:
        (low, high), period = bounds, turn[1] - turn[0]
        if high - low <= (1 + TURN_TOLERANCE) * period:
            return bounds
        if low > turn[0]:
            return low, low + period
        return turn if high >= turn[1] else (high - period, high)

    def _joins_up(self) -> bool:
        if self.prior is None or self.prior.turn is not None:
            return self.prior is None or self._spans_a_turn(self.bounds)
        first, last = self.prior.log_prob(np.array(self.reach)).tolist()
        whole = np.allclose(self.reach, self.bounds, rtol=0, atol=1e-9 * np.ptp(self.bounds))
        return whole and abs(first - last) < MAX_SEAM_JUMP

    def _cut_to_support(self, bounds: Interval) -> Interval:
        if self.prior is None:
            return bounds
        if self.prior.turn is not None:
            return self._one_turn(bounds, self.prior.turn)
        if self.periodic and math.isfinite(bounds[1] - bounds[0]):
            return bounds  # They set the period, even if the prior covers only a part of it.
        low, high = max(bounds[0], self.prior.support[0]), min(bounds[1], self.prior.support[1])
        if low >= high:
            raise ValueError(
                f"bounds[{self.name!r}] = {bounds} lies outside the support of its prior, "
                f"{self.prior.support}."
            )
        return low, high

    def _check(self) -> None:
        low, high = self.bounds
        if self.periodic and not math.isfinite(high - low):
            raise ValueError(
                f"periodic names {self.name!r}, whose bounds {self.bounds} are not finite. Give it "
                "bounds that span one period."
            )
        if self.periodic and self.log_scale:
            raise ValueError(f"{self.name!r} is periodic, so it cannot be in log_scale.")
        if self.log_scale and low < 0:
            raise ValueError(
                f"log_scale names {self.name!r}, whose bounds {self.bounds} allow negative "
                "values. Give it a positive lower bound."
            )
        if self.plausible is None:
            return
        shown = f"plausible[{self.name!r}] = {self.plausible}"
        if not all(map(math.isfinite, self.plausible)):
            raise ValueError(f"{shown} must be finite.")
        if self.periodic and self.plausible[1] - self.plausible[0] <= high - low:
            return  # It may run across the ends.
        if self.plausible[0] < low or self.plausible[1] > high:
            raise ValueError(f"{shown} must lie within the bounds {self.bounds}.")

    def _prior_quantiles(self, levels: np.ndarray, within: Interval) -> np.ndarray:
        assert self.prior is not None
        with np.errstate(all="ignore"):
            return np.asarray(self.prior.quantile(within[0] + levels * (within[1] - within[0])))

    def _prior_levels(self) -> Interval | None:
        """The prior's CDF at the bounds, or None if its quantiles there are of no use."""
        if self.prior is None:
            return None
        (low, high), support, cdf = self.bounds, self.prior.support, self.prior.cdf
        levels = (
            0.0 if low <= support[0] else cdf(np.array([low])).item(),
            1.0 if high >= support[1] else cdf(np.array([high])).item(),
        )
        start, end = self._prior_quantiles(np.array(PRIOR_RANGE), levels)
        resolved = low + SMALLEST < start < end < min(high, LARGEST)
        return levels if resolved else None

    def _typical_range(self) -> Interval:
        if self.plausible is not None:
            return self.plausible
        if self._levels is not None:
            start, end = self._prior_quantiles(np.array(PRIOR_RANGE), self._levels).tolist()
            return start, end
        remedy = f"Pass plausible={{{self.name!r}: (low, high)}}"
        if not all(map(math.isfinite, self.bounds)):
            reason = ", or a prior." if self.prior is None else ": its prior is too vague there."
            raise ValueError(
                f"{self.name!r} has an infinite bound, {self.bounds}, so it needs a scale. "
                f"{remedy}{reason}"
            )
        if self.log_scale and self.bounds[0] == 0:
            raise ValueError(
                f"log_scale names {self.name!r}, whose lower bound of 0 has no logarithm. "
                f"{remedy}, or a positive lower bound."
            )
        return self.bounds

    def _choose_link(self) -> Link:
        (low, high), (start, end) = self.bounds, self.typical
        if self.log_scale:
            return Link(lower=0.0)
        if self.periodic:
            return Link()
        if math.isfinite(low) and math.isfinite(high):
            return Link(
                lower=low if self._is_singular(low, high) else None,
                upper=high if self._is_singular(high, low) else None,
            )
        far = FAR_BOUND * (end - start)
        return Link(low if start - low < far else None, high if high - end < far else None)

    def _is_singular(self, edge: float, other: float) -> bool:
        """Whether the prior goes to zero or infinity at `edge`, which a log makes smooth."""
        if self.prior is None or edge not in self.prior.support:
            return False
        steps = np.maximum(np.array([1e-12, 1e-6]) * abs(other - edge), 4 * math.ulp(edge))
        closer, close = self.prior.log_prob(edge + np.copysign(steps, other - edge)).tolist()
        return not abs(closer - close) < 0.5

    def _leave_edges(self, link: Link) -> Interval:
        start, end = self.typical
        step = EDGE_FRACTION * (end - start)
        return start + step * (link.lower == start), end - step * (link.upper == end)

    def _choose_warp(self, link: Link) -> tuple[Warp, Interval]:
        low, high = self.bounds
        if math.isfinite(high - low) and link.lower != low and link.upper != high:
            return Warp(link), self.bounds
        start, end = _apply(link.forward, self.typical).tolist()
        width = end - start
        stretch = Stretch(
            start - LINEAR_MARGIN * width, end + LINEAR_MARGIN * width, GROWTH_SCALE * width
        )
        reach = (
            self._reach(low, self.typical[0], -1, link.lower, link.upper),
            self._reach(high, self.typical[1], 1, link.upper, link.lower),
        )
        return Warp(link, stretch), reach

    def _reach(
        self, bound: float, typical: float, side: int, pole: float | None, opposite: float | None
    ) -> float:
        """The last point on one side, given the poles of the link on this side and the other."""
        if bound == pole:
            gap = max(INWARD_REACH * abs(typical - bound), MIN_STEPS * math.ulp(bound), SMALLEST)
            return bound - side * min(gap, abs(typical - bound))
        if math.isfinite(bound):
            return bound
        if opposite is None:
            distance = LINEAR_REACH * (self.typical[1] - self.typical[0])
        else:
            distance = OUTWARD_REACH * abs(typical - opposite)
        return typical + side * min(distance, LARGEST)

    def _follow_prior(self, prior: Prior) -> None:
        """End the reach where the prior vanishes, and note whether it has gaps."""
        low, high = _apply(self.warp.forward, self.reach)
        x = _apply(self.warp.inverse, np.linspace(low, high, GRID_SIZE)).clip(*self.reach)
        x[[0, -1]] = self.reach
        for end, side in ((0, 1), (-1, -1)):
            # Rounding, or a half-open support, can leave out the very end of a flat prior.
            if not np.isfinite(prior.log_prob(x[[end]])).item():
                x[end] += 4 * side * math.ulp(np.abs(x).max() if not self.warp.stretch else x[end])
        knots = self.spread(np.linspace(*PRIOR_RANGE, GRID_QUANTILES))
        between = np.linspace(knots[:-1], knots[1:], GRID_SIZE // GRID_QUANTILES)
        x = np.sort(np.concatenate([x, between.ravel()]))
        values = prior.log_prob(x)
        finite = np.isfinite(values)
        if not finite.any():
            raise ValueError(f"prior[{self.name!r}] is zero throughout the bounds {self.bounds}.")
        keep = finite
        if self.warp.stretch is not None:
            typical = (x >= self.typical[0]) & (x <= self.typical[1])
            keep = finite & (typical | (values > values[finite].max() - MAX_PRIOR_DROP))
        first, last = np.flatnonzero(keep)[[0, -1]]
        ends = x[[first, last]]
        for side, (inner, outer) in enumerate([(first, first - 1), (last, last + 1)]):
            if 0 <= outer < len(x) and values[inner] > values[finite].max() - EDGE_DROP:
                ends[side] = prior.edge_between(x[inner], x[outer])
        self.reach = (float(ends[0]), float(ends[1]))
        self.has_gaps = not finite[first:last].all()
