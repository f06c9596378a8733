"""A simulator problem as the arguments of `infer`, and the score of what comes back."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import sale_botorch as sale
from benchmarks import metrics
from benchmarks.problems.simulators.base import Box, BuiltIn, SimulatorProblem

LOG_OF_BASE = {"log": 1.0, "log10": float(np.log(10))}


@dataclass(frozen=True, eq=False)
class Form:
    """A problem with its likelihood as `Batched`, or as a built-in.

    Example:
        >>> form = Form(get_simulator("ridge"))
        >>> result = sale.infer(form.simulator(), **form.arguments, seed=0)
        >>> form.score(result)["tv"]
    """

    problem: SimulatorProblem
    built_in: bool = False

    def __post_init__(self) -> None:
        if self.built_in and self.problem.built_in is None:
            raise ValueError(f"No built-in likelihood fits {self.problem.name}. Use Batched.")

    @cached_property
    def _statement(self) -> BuiltIn:
        if self.built_in and self.problem.built_in:
            return self.problem.built_in
        return BuiltIn(lambda likelihoods: likelihoods.Batched(self.problem.batched))

    @cached_property
    def _names(self) -> dict[str, str]:
        """This form's name for each parameter of the problem."""
        natural = self._statement.natural
        return {old: old.split("_", 1)[1] if old in natural else old for old in self.problem.bounds}

    @cached_property
    def _log_bases(self) -> np.ndarray:
        """For each parameter, the log of the base that this form raises to it; 0 for none."""
        pairs = self._names.items()
        return np.array([0 if old == new else LOG_OF_BASE[old.split("_")[0]] for old, new in pairs])

    def from_problem(self, X: ArrayLike) -> np.ndarray:
        """Map `... x d` points from the problem's coordinates to this form's."""
        X = np.asarray(X, dtype=float)
        return np.where(self._log_bases > 0, np.exp(X * self._log_bases), X)

    def to_problem(self, X: ArrayLike) -> np.ndarray:
        """The inverse of `from_problem`."""
        X, raised = np.array(X, dtype=float), self._log_bases > 0
        X[..., raised] = np.log(X[..., raised]) / self._log_bases[raised]
        return X

    def _box(self, box: Box) -> dict[str, tuple[float, float]]:
        ends = self.from_problem(np.transpose(list(box.values()))).T.tolist()
        return dict(zip(self._names.values(), map(tuple, ends), strict=True))

    @property
    def arguments(self) -> dict[str, Any]:
        """The box and the priors, as keywords of `infer` or `SALE`."""
        plausible = self.problem.plausible
        return {
            "bounds": self._box(self.problem.bounds),
            "plausible": self._box(plausible) if plausible else None,
            "prior": dict(self._statement.prior) or None,
            "log_scale": [self._names[old] for old in self._statement.natural],
            "periodic": list(self.problem.periodic),
        }

    @property
    def nuisance(self) -> list[str]:
        """The parameters that `simulate` does not get."""
        simulated = self._statement.simulated
        return [self._names[old] for old in self.problem.nuisance if old not in simulated]

    def likelihood(self) -> Any:
        """The likelihood, from `sale.likelihoods`."""
        return self._statement.likelihood(sale.likelihoods)

    def simulate(self, x: ArrayLike) -> Any:
        """The outputs at one point in this form's coordinates, without its nuisances."""
        point = self.to_problem(np.append(x, np.full(len(self.nuisance), np.nan)))
        outputs = self.problem.simulate(point[: self.problem.simulated_dim])
        return self._statement.arrange(outputs, point)

    def simulator(self) -> Any:
        """What `infer` takes in place of a log density."""
        return sale.Simulator(self.simulate, self.likelihood(), nuisance=self.nuisance)

    def score(self, result: sale.Result, seed: int = 0) -> dict[str, float]:
        """The two-sided TV of a result in this form, as `metrics.score` gives it."""
        return self.score_draws(result, result.sample(metrics.SCORE_DRAWS).numpy(), seed)

    def score_draws(self, result: sale.Result, draws: np.ndarray, seed: int) -> dict[str, float]:
        """The same, from draws that the result has already given."""

        def log_q(X: np.ndarray) -> np.ndarray:
            # The Jacobian's constant factor changes no TV.
            return np.asarray(result.log_prob(self.from_problem(X))) + X @ self._log_bases

        return metrics.score(self.problem.scalar, self.to_problem(draws), log_q, seed)
