"""A test problem split into a costly simulator and a cheap likelihood."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from benchmarks.problems.base import Problem

Box = Mapping[str, tuple[float, float]]
BatchOutputs = Callable[[np.ndarray], np.ndarray]
BatchLikelihood = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class BuiltIn:
    """The same posterior as a user would state it with `sale.likelihoods`.

    Attributes:
        likelihood: Maps the module `sale.likelihoods` to the likelihood.
        prior: SciPy distributions, by the names of this statement.
        natural: Parameters named `log_x` or `log10_x` that this statement has as `x`, in
            `log_scale`. A built-in reads a noise scale itself, not its log.
        arrange: Maps the `m` outputs and the whole point, with NaN for the nuisances, to what
            this statement's simulator returns.
        simulated: Nuisances that this statement has to give to the simulator.
    """

    likelihood: Callable[[Any], Any]
    prior: Mapping[str, Any] = field(default_factory=dict)
    natural: tuple[str, ...] = ()
    arrange: Callable[[np.ndarray, np.ndarray], Any] = lambda outputs, _: outputs
    simulated: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Fit:
    """A published best fit.

    Attributes:
        point: Its `d` parameters.
        best_nuisances: Maps `n x m` outputs to the nuisances that suit each row best. They cost no
            call, so a call is compared with the fit at those.
    """

    point: np.ndarray
    best_nuisances: BatchOutputs


@dataclass(frozen=True, eq=False)
class SimulatorProblem:
    """A posterior whose log density is `batched(outputs(X without the nuisances), X)`.

    Attributes:
        name: The name that `get_simulator` knows it by.
        scalar: The same posterior as a log density, with its reference.
        outputs: Maps `n x k` points without the nuisances to `n x m` outputs.
        batched: Maps `n x m` outputs and `n x d` points to `n` log densities, prior included.
        residuals: Maps the same to the `n x r` residuals that a user would give to a
            least-squares solver.
        nuisance: Parameters that the simulator does not read. They come last.
        plausible: The box in which to start, if it is not the whole one.
        built_in: The statement with a built-in likelihood, where one fits.
        costly: The real simulator of one point, if `outputs` only stands in for it.
        periodic: Parameters whose two bounds are one point.
        fit: The published best fit, if there is one.
    """

    name: str
    scalar: Problem
    outputs: BatchOutputs = field(repr=False)
    batched: BatchLikelihood = field(repr=False)
    residuals: BatchLikelihood = field(repr=False)
    nuisance: tuple[str, ...] = ()
    plausible: Box | None = None
    built_in: BuiltIn | None = field(default=None, repr=False)
    costly: Callable[[np.ndarray], np.ndarray] | None = field(default=None, repr=False)
    periodic: tuple[str, ...] = ()
    fit: Fit | None = field(default=None, repr=False)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """`{parameter: (low, high)}`, nuisances included."""
        return dict(self.scalar.box)

    @cached_property
    def simulated_dim(self) -> int:
        """The number of parameters that the simulator reads."""
        return self.scalar.dim - len(self.nuisance)

    def simulate(self, x: ArrayLike) -> np.ndarray:
        """The `m` outputs at one point without the nuisances."""
        x = np.asarray(x, dtype=float)
        return self.costly(x) if self.costly else self.outputs(x[None])[0]

    def log_density(self, x: ArrayLike) -> float:
        """The log density at one whole point, by one call of `simulate`."""
        x = np.asarray(x, dtype=float)
        return float(self.batched(self.simulate(x[: self.simulated_dim])[None], x[None])[0])

    def with_best_nuisances(self, F: np.ndarray) -> np.ndarray:
        """The published fit, once for each row of outputs, with the nuisances that suit it best."""
        assert self.fit is not None
        X = np.tile(self.fit.point, (len(F), 1))
        X[:, self.simulated_dim :] = self.fit.best_nuisances(F)
        return X

    def shortfall(self, F: np.ndarray) -> np.ndarray:
        """The nats by which each row of outputs fits worse than the published fit."""
        return self._published_value - self.batched(F, self.with_best_nuisances(F))

    @cached_property
    def _published_value(self) -> float:
        assert self.fit is not None
        return self.log_density(self.fit.point)


def composed(
    outputs: BatchOutputs, batched: BatchLikelihood, simulated_dim: int
) -> Callable[[np.ndarray], np.ndarray]:
    """The log density of `n x d` points, whose first `simulated_dim` columns are simulated."""
    return lambda X: batched(outputs(X[:, :simulated_dim]), X)
