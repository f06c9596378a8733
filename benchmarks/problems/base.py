"""A test problem: a log density on a box, with reference draws from it."""

import hashlib
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from benchmarks import files

BatchDensity = Callable[[np.ndarray], np.ndarray]

# Points per call of a model, which bounds the size of its temporary arrays.
CHUNK_SIZE = 4096
# Keeps noise and failures independent of a method that seeds NumPy with the same number.
FUNCTION_STREAM = 1


@dataclass(frozen=True)
class Reference:
    """Draws from the true posterior, and what is known of their quality.

    Attributes:
        draws: An `n x d` pool of independent or near-independent draws.
        log_evidence: The log integral of the density over the box.
        log_evidence_sd: Its Monte Carlo standard error.
        diagnostics: The method that made the draws, with R-hat and ESS for MCMC.
    """

    draws: np.ndarray
    log_evidence: float
    log_evidence_sd: float
    diagnostics: dict[str, str | float]


def no_reference(problem: "Problem", rng: np.random.Generator) -> Reference:
    """The `make_reference` of a problem whose posterior no sampler of ours can afford."""
    raise ValueError(f"{problem.name} has no reference posterior.")


@dataclass(frozen=True, eq=False)
class Problem:
    """A posterior to recover. Methods call `function(seed)`; scoring uses the exact density.

    Attributes:
        name: The name that `get_problem` knows it by.
        box: `{parameter: (low, high)}`.
        model: Maps `n x d` points inside the box to `n` log densities.
        make_reference: Builds the reference from this problem and a generator.
        noise: Standard deviation of the Gaussian noise that `function` adds.
        failure_rate: Share of the calls of `function` that raise at random.
        raises: Whether `function` raises where the density is zero.
        held_out: Whether the problem is kept out of all tuning.
    """

    name: str
    box: Mapping[str, tuple[float, float]]
    model: BatchDensity = field(repr=False)
    make_reference: Callable[["Problem", np.random.Generator], Reference] = field(repr=False)
    noise: float = 0.0
    failure_rate: float = 0.0
    raises: bool = False
    held_out: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of the columns."""
        return tuple(self.box)

    @property
    def dim(self) -> int:
        """The number of parameters."""
        return len(self.box)

    @property
    def bounds(self) -> np.ndarray:
        """The box as a `2 x d` array."""
        return np.array(list(self.box.values()), dtype=float).T.copy()

    @property
    def log_evidence(self) -> float:
        """The log integral of the density over the box."""
        return self.truth.log_evidence

    def contains(self, X: np.ndarray) -> np.ndarray:
        """Which of the `n x d` points lie in the box."""
        low, high = self.bounds
        return ((low <= X) & (high >= X)).all(axis=-1)

    def log_density_batch(self, X: ArrayLike) -> np.ndarray:
        """The exact log density of `n x d` points, `-inf` outside the box."""
        X = np.asarray(X, dtype=float)
        if X.ndim != 2 or X.shape[1] != self.dim:
            raise ValueError(f"X must be n x {self.dim} for {self.name}, got shape {X.shape}.")
        values = np.full(len(X), -np.inf)
        inside = np.flatnonzero(self.contains(X))
        for start in range(0, len(inside), CHUNK_SIZE):
            rows = inside[start : start + CHUNK_SIZE]
            values[rows] = self.model(X[rows])
        return values

    def log_density(self, x: ArrayLike) -> float:
        """The exact log density of one point."""
        return float(self.log_density_batch(np.reshape(x, (1, -1)))[0])

    def function(self, seed: int) -> Callable[[ArrayLike], float]:
        """The log density as a user would have it, with this problem's noise and failures."""
        rng = np.random.default_rng([seed, FUNCTION_STREAM])

        def observe(x: ArrayLike) -> float:
            if rng.random() < self.failure_rate:
                raise RuntimeError("The simulator crashed.")
            value = self.log_density(x)
            if self.raises and value == -np.inf:
                raise ValueError("The model is undefined at these parameters.")
            return value + self.noise * rng.standard_normal()

        return observe

    def reference(self, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Pick `n x d` draws from the reference pool, with their `n` log densities."""
        pool = self.truth.draws
        if n > len(pool):
            raise ValueError(f"n={n} exceeds the {len(pool)} reference draws of {self.name}.")
        rows, known = np.random.default_rng(seed).choice(len(pool), n, replace=False), self._known
        new = rows[np.isnan(known[rows])]
        known[new] = self.log_density_batch(pool[new])
        return pool[rows], known[rows]

    @cached_property
    def _known(self) -> np.ndarray:
        """The log density of each draw of the pool, NaN until it is first needed."""
        return np.full(len(self.truth.draws), np.nan)

    @cached_property
    def truth(self) -> Reference:
        """The reference, built on first use and then read from the cache."""

        def make() -> dict[str, np.ndarray]:
            summary = dict(vars(self.make_reference(self, np.random.default_rng(0))))
            return {"draws": summary.pop("draws"), "summary": np.array(json.dumps(summary))}

        stored = files.cached_arrays(f"{self.name}-{self._fingerprint()}", make)
        return Reference(stored["draws"], **json.loads(str(stored["summary"])))

    def _fingerprint(self) -> str:
        """Hash the box and a few values, so that an edited model or data file misses the cache."""
        low, high = self.bounds
        probes = np.random.default_rng(0).uniform(low, high, size=(16, self.dim))
        values = [f"{value:.7g}" for value in self.log_density_batch(probes)]
        return hashlib.sha256(repr((self.bounds.tolist(), values)).encode()).hexdigest()[:10]
