"""The problems by name, with their arguments for `infer` and the scores of a result."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

import sale_botorch as sale
from benchmarks import metrics
from benchmarks.problems.base import no_reference
from benchmarks.problems.simulators import SimulatorProblem, packaged, petab, planet
from benchmarks.problems.simulators.forms import Form

# The marginal TV of a perfect result then reads about 0.02.
MARGINAL_DRAWS = 10_000
DENSITY = "_density"

_PACKAGED: dict[str, Callable[[], SimulatorProblem]] = {
    "battery": packaged.battery,
    "battery_pybamm": packaged.battery_pybamm,
    "k2_24": planet.k2_24,
    "hymod": packaged.hymod,
    "hymod_ar1": packaged.hymod_ar1,
}
_PETAB = {
    key + "_2dec" * narrow: partial(petab.petab, key, two_decades=narrow)
    for key in petab.MODELS
    for narrow in (False, True)
}
# Any of these with `DENSITY` after it is the same posterior, given as a log density alone.
CASE_NAMES = (*_PACKAGED, *_PETAB)


@dataclass(frozen=True, eq=False)
class Case:
    """A problem in the form that a user would write.

    Attributes:
        problem: The model, its exact log density and its reference, in the log10 of each
            log-uniform parameter.
        density: Whether `infer` gets a log density alone, in place of the outputs.
    """

    problem: SimulatorProblem
    density: bool = False

    @cached_property
    def form(self) -> Form:
        """Maps between the problem's coordinates and those that `infer` is given."""
        return Form(self.problem, built_in=not self.density and self.problem.built_in is not None)

    @property
    def arguments(self) -> dict[str, Any]:
        """`bounds`, `prior`, `log_scale` and so on, for `infer` or `SALE`."""
        return self.form.arguments

    def model(self) -> Any:
        """The first argument of `infer`."""
        return self.problem.log_density if self.density else self.form.simulator()

    @property
    def has_reference(self) -> bool:
        """Whether a result can be scored against the true posterior."""
        return self.problem.scalar.make_reference is not no_reference

    def reference_draws(self) -> np.ndarray:
        """`n x d` draws from the true posterior, in the coordinates of a result."""
        return self.form.from_problem(self.problem.scalar.truth.draws)

    def score(self, result: sale.Result, seed: int = 0) -> dict[str, Any]:
        """How near the calls came to the published fit, and the result to the reference."""
        problem, scores = self.problem, {}
        calls = self.form.to_problem(result.X.numpy())[:, : problem.simulated_dim]
        if problem.fit:
            gaps = problem.shortfall(problem.outputs(calls))
            near = np.flatnonzero(gaps < problem.scalar.dim)
            scores |= {"arrived": near[0] + 1 if len(near) else None, "shortfall": gaps.min()}
        if not self.has_reference:
            return scores
        draws, reference = result.sample(MARGINAL_DRAWS).numpy(), self.reference_draws()
        marginals = metrics.marginal_scores(draws, reference)
        scores |= {key: values.max() for key, values in marginals.items()}
        scores["tv"] = self.form.score_draws(result, draws[: metrics.SCORE_DRAWS], seed)["tv"]
        scores["mean_errors"] = marginals["mean_error"]
        if problem.name == "k2_24":
            scores["period_tv"] = marginals["marginal_tv"][0]
            scores["modes_visited"] = planet.modes_visited(problem, calls)
        return scores


def get_case(name: str, data_dir: str | Path | None = None) -> Case:
    """Build one of `CASE_NAMES`. `data_dir` defaults to the variable `SALE_DATA`."""
    key, density = name.removesuffix(DENSITY), name.endswith(DENSITY)
    if key not in CASE_NAMES:
        raise ValueError(
            f"Unknown problem {name!r}. Choose from {', '.join(CASE_NAMES)}, and add {DENSITY} "
            "for the log density alone."
        )
    return Case(_PETAB[key](data_dir) if key in _PETAB else _PACKAGED[key](), density)
