"""Likelihoods of counts."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch.nn.functional import logsigmoid

from sale_botorch.likelihoods.dataset import DataSet

# A mean or a probability this far out of its range is a solver's rounding, and is put on the
# edge. It is the absolute tolerance of SciPy's ODE solvers.
ROUNDING = 1e-6
# Codes clip log odds to a number such as 999, to say that an outcome is certain.
CERTAIN_LOG_ODDS = 1e3
WHOLE = "a whole number that is not negative"


class Counts(DataSet):
    """Independent counts."""

    def __init__(self, observed: Any, output: str | None, missing: Any) -> None:
        super().__init__(observed, output, missing)
        self.require("observed", self.observed, _is_count, f"a count: {WHOLE}")

    @abstractmethod
    def law(self, F: Tensor, X: Tensor | None) -> Any:
        """SciPy's distribution of the counts, for `n x k` outputs on the CPU."""

    def pointwise(self, F: Tensor, X: Tensor | None) -> Tensor:
        return torch.from_numpy(self.law(F, X).logpmf(self._data.numpy()))

    def residuals(self, F: Tensor, X: Tensor | None, rng: np.random.Generator | None) -> np.ndarray:
        law, counts = self.law(F, X), self._data.numpy()
        share = 0.5 if rng is None else rng.random(F.shape)
        mass = law.pmf(counts)
        below, above = law.cdf(counts - 1) + share * mass, law.sf(counts) + (1 - share) * mass
        # The smaller tail keeps its precision.
        depth = special.ndtri(np.minimum(below, above).clip(np.finfo(float).tiny))
        return np.where(below < above, depth, -depth)


class Poisson(Counts):
    r"""`observed ~ Poisson(outputs)`. A negative mean has zero likelihood.

    Args:
        observed: Counts, of the outputs' shape. NaN is a missing value.
        output: The key of the simulator's dict that is compared with the data.
        missing: A fill value, or a list of them, that marks missing data as NaN does.
    """

    def __init__(self, observed: Any, *, output: str | None = None, missing: Any = None) -> None:
        super().__init__(observed, output, missing)
        self._constant = -float((self._data + 1).lgamma().sum())

    def log_prob(self, F: Tensor, X: Tensor | None) -> Tensor:
        means = F.clamp_min(0)
        value = self._constant + _log_powers(means, self._data.to(F)) - means.sum(-1)
        return value.masked_fill(F.amin(-1) < -ROUNDING, -math.inf)

    def law(self, F: Tensor, X: Tensor | None) -> Any:
        return stats.poisson(F.clamp_min(0).numpy())

    def draw(self, F: Tensor, X: Tensor | None, rng: np.random.Generator) -> np.ndarray:
        return rng.poisson(F.clamp_min(0).numpy())

    def ruled_out(self, F: np.ndarray) -> tuple[np.ndarray, str]:
        return _impossible_means(F, self._data.numpy())


class NegativeBinomial(Counts):
    r"""Counts with the outputs as their means, and the variance `mean + mean² / dispersion`.

    Args:
        observed: Counts, of the outputs' shape. NaN is a missing value.
        dispersion: A number, an array, or a parameter's name. A large one gives Poisson counts.
        output: The key of the simulator's dict that is compared with the data.
        missing: A fill value, or a list of them, that marks missing data as NaN does.
    """

    def __init__(
        self, observed: Any, dispersion: Any, *, output: str | None = None, missing: Any = None
    ) -> None:
        super().__init__(observed, output, missing)
        self.read_setting("dispersion", dispersion)
        self._constant = -float((self._data + 1).lgamma().sum())
        self._distinct = self._data.unique(return_counts=True)

    def log_prob(self, F: Tensor, X: Tensor | None) -> Tensor:
        size, counts, means = self.setting("dispersion", F, X), self._data.to(F), F.clamp_min(0)
        # The gamma function is slow, and counts repeat.
        values, repeats = (
            self._distinct if size.shape[-1] == 1 else (counts, torch.ones_like(counts))
        )
        values, repeats = values.to(F), repeats.to(F)
        ways = ((values + size).lgamma() - size.lgamma() - values * size.log()) @ repeats
        misfit = ((counts + size) * (means / size).log1p()).sum(-1)
        value = self._constant + ways + _log_powers(means, counts) - misfit
        return value.masked_fill((F.amin(-1) < -ROUNDING) | (size.amin(-1) <= 0), -math.inf)

    def law(self, F: Tensor, X: Tensor | None) -> Any:
        size = self.setting("dispersion", F, X).numpy()
        return stats.nbinom(size, size / (size + F.clamp_min(0).numpy()))

    def draw(self, F: Tensor, X: Tensor | None, rng: np.random.Generator) -> np.ndarray:
        size = self.setting("dispersion", F, X).numpy()
        return rng.poisson(rng.gamma(size, F.clamp_min(0).numpy() / size))

    def ruled_out(self, F: np.ndarray) -> tuple[np.ndarray, str]:
        return _impossible_means(F, self._data.numpy())


class Binomial(Counts):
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

    def law(self, F: Tensor, X: Tensor | None) -> Any:
        return stats.binom(self._trials.numpy(), self._probability(F).numpy())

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


def _impossible_means(means: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, str]:
    forbidden = (means < -ROUNDING) | ((means <= 0) & (counts > 0))
    return forbidden, "a positive mean, or 0 where the count is 0"


def _is_count(array: np.ndarray) -> np.ndarray:
    return np.isfinite(array) & (array >= 0) & (array == np.floor(array))


def _flags_as_counts(observed: Any) -> Any:
    """True and False as 1 and 0."""
    if isinstance(observed, Tensor):
        return observed.double() if observed.dtype == torch.bool else observed
    if isinstance(observed, list | tuple):
        return [_flags_as_counts(item) for item in observed]
    return np.multiply(observed, 1) if np.asarray(observed).dtype == bool else observed
