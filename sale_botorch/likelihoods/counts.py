"""Likelihoods of counts."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from sale_botorch.likelihoods.dataset import DataSet

# A mean or a probability this far out of its range is a solver's rounding, and is put on the
# edge. It is the absolute tolerance of SciPy's ODE solvers.
ROUNDING = 1e-6
# Codes clip log odds to a number such as 999, to say that an outcome is certain.
CERTAIN_LOG_ODDS = 1e3
WHOLE = "a whole number that is not negative"


class Poisson(DataSet):
    r"""`observed ~ Poisson(outputs)`. A negative mean has zero likelihood.

    Args:
        observed: Counts, of the outputs' shape. NaN is a missing value.
        output: The key of the simulator's dict that is compared with the data.
        missing: A fill value, or a list of them, that marks missing data as NaN does.
    """

    def __init__(self, observed: Any, *, output: str | None = None, missing: Any = None) -> None:
        super().__init__(observed, output, missing)
        self.require("observed", self.observed, _is_count, f"a count: {WHOLE}")
        self._constant = -float((self._data + 1).lgamma().sum())

    def log_prob(self, F: Tensor, X: Tensor | None) -> Tensor:
        means = F.clamp_min(0)
        value = self._constant + _log_powers(means, self._data.to(F)) - means.sum(-1)
        return value.masked_fill(F.amin(-1) < -ROUNDING, -math.inf)

    def draw(self, F: Tensor, X: Tensor | None, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(F.clamp_min(0).numpy())

    def ruled_out(self, F: np.ndarray) -> tuple[np.ndarray, str]:
        forbidden = (F < -ROUNDING) | ((F <= 0) & (self._data.numpy() > 0))
        return forbidden, "a positive mean, or 0 where the count is 0"


class Binomial(DataSet):
    r"""`observed ~ Binomial(trials, outputs)`. A probability outside [0, 1] has zero likelihood.

    Args:
        observed: Counts of successes, of the outputs' shape. NaN is a missing value.
        trials: The number of trials: one for all, or one for each.
        log_odds: Whether the outputs are `log(p / (1 - p))`, which is easier to learn than `p`.
        output: The key of the simulator's dict that is compared with the data.
        missing: A fill value, or a list of them, that marks missing data as NaN does.
    """

    def __init__(
        self,
        observed: Any,
        trials: Any,
        *,
        log_odds: bool = False,
        output: str | None = None,
        missing: Any = None,
    ) -> None:
        super().__init__(_flags_as_counts(observed), output, missing)
        self.require("observed", self.observed, _is_count, f"a count: {WHOLE}")
        totals = self.read_array("trials", trials)
        self.require("trials", totals, _is_count, WHOLE)
        self.require("observed", self.observed, lambda a: a <= totals, "at most `trials`")
        self.log_odds = self.arguments["log_odds"] = bool(log_odds)
        self._trials = n = torch.from_numpy(totals.ravel()[self.present])
        self._misses = n - self._data
        ways = (n + 1).lgamma() - (self._data + 1).lgamma() - (self._misses + 1).lgamma()
        self._constant = float(ways.sum())

    def log_prob(self, F: Tensor, X: Tensor | None) -> Tensor:
        misses = self._misses.to(F)
        if self.log_odds:
            return self._constant + logsigmoid(F) @ self._trials.to(F) - F @ misses
        p = F.clamp(0, 1)
        value = self._constant + _log_powers(p, self._data.to(F)) + _log_powers(1 - p, misses)
        return value.masked_fill((F.amin(-1) < -ROUNDING) | (F.amax(-1) > 1 + ROUNDING), -math.inf)

    def draw(self, F: Tensor, X: Tensor | None, rng: np.random.Generator) -> np.ndarray:
        return rng.binomial(self._trials.long().numpy(), self._probability(F).numpy())

    def ruled_out(self, F: np.ndarray) -> tuple[np.ndarray, str]:
        outside = (F < -ROUNDING) | (F > 1 + ROUNDING)
        against = ((F <= 0) & (self._data.numpy() > 0)) | ((F >= 1) & (self._misses.numpy() > 0))
        needs = "a probability, above 0 if there is a success and below 1 if there is a failure"
        return (outside | against) & (not self.log_odds), needs

    @property
    def plausible(self) -> tuple[float, float]:
        return (-CERTAIN_LOG_ODDS, CERTAIN_LOG_ODDS) if self.log_odds else (0.0, 1.0)

    def centre(self, F: Tensor) -> Tensor:
        trials = np.full(self.present.shape, np.nan)
        trials[self.present] = self._trials.numpy()
        return self._probability(F) * F.new_tensor(trials)

    def _probability(self, F: Tensor) -> Tensor:
        return F.sigmoid() if self.log_odds else F.clamp(0, 1)


def _log_powers(bases: Tensor, counts: Tensor) -> Tensor:
    """`log prod(bases ** counts)` over the last axis, where `0 ** 0` is 1."""
    # torch.xlogy does the same, without vector instructions.
    return (bases + (counts == 0).to(bases)).log() @ counts


def _is_count(array: np.ndarray) -> np.ndarray:
    return np.isfinite(array) & (array >= 0) & (array == np.floor(array))


def _flags_as_counts(observed: Any) -> Any:
    """True and False as 1 and 0."""
    if isinstance(observed, Tensor):
        return observed.double() if observed.dtype == torch.bool else observed
    if isinstance(observed, list | tuple):
        return [_flags_as_counts(item) for item in observed]
    return np.multiply(observed, 1) if np.asarray(observed).dtype == bool else observed
