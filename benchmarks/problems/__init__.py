"""Test problems by name. `benchmarks/problems.md` describes each."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from benchmarks.problems import analytic, applied, bus, larger, posteriordb, shapes, simulated
from benchmarks.problems.base import Problem
from benchmarks.problems.simulators import petab

_ANALYTIC = (analytic.quartic, analytic.funnel, analytic.rosenbrock, analytic.bimodal)
_SELF_CONTAINED: dict[str, Callable[[], Problem]] = {
    **{f"{make.__name__}{dim}": partial(make, dim) for make in _ANALYTIC for dim in (4, 6, 8)},
    "random_field": simulated.random_field,
    "random_field_log": simulated.random_field_log,
    "lotka_volterra": simulated.lotka_volterra,
    "gaussian2": shapes.gaussian2,
    "cut_gaussian3": shapes.cut_gaussian3,
    "heavy_tails": shapes.heavy_tails,
    "narrow6": shapes.narrow6,
    "skewed_scale": applied.skewed_scale,
    "mode_on_bound": applied.mode_on_bound,
    "ignored": applied.ignored,
    "time_series": applied.time_series,
    "logistic15": applied.logistic15,
    "pharmacokinetics": applied.pharmacokinetics,
    "supernovae": applied.supernovae,
    **{f"hidden_mode{dim}": partial(shapes.hidden_mode, dim) for dim in (2, 3, 4, 5)},
    "spectrum12": larger.spectrum12,
    "clinics18": larger.clinics18,
    "league24": larger.league24,
    "quartic4_flaky": lambda: replace(analytic.quartic(4), name="quartic4_flaky", failure_rate=0.1),
    "quartic4_noisy": lambda: replace(analytic.quartic(4), name="quartic4_noisy", noise=1.0),
}
_FROM_DATA: dict[str, Callable[[str | Path | None], Problem]] = {
    "bus": bus.bus,
    "kilpisjarvi": posteriordb.kilpisjarvi,
    "lynx_hare": posteriordb.lynx_hare,
    "eight_schools": posteriordb.eight_schools,
    "diamonds": posteriordb.diamonds,
    "bruno_whole": lambda data: petab.petab("bruno", data).scalar,
    "garch": posteriordb.garch,
    "garch_raises": lambda data: replace(posteriordb.garch(data), name="garch_raises", raises=True),
}

NEEDS_DATA = tuple(_FROM_DATA)
PROBLEM_NAMES = (*_SELF_CONTAINED, *NEEDS_DATA)


def get_problem(name: str, data_dir: str | Path | None = None) -> Problem:
    """Build a problem.

    Args:
        name: One of `PROBLEM_NAMES`.
        data_dir: The folder of third-party files, for the problems in `NEEDS_DATA`.
            Defaults to the environment variable `SALE_DATA`.
    """
    if name in _FROM_DATA:
        return _FROM_DATA[name](data_dir)
    if name in _SELF_CONTAINED:
        return _SELF_CONTAINED[name]()
    raise ValueError(f"Unknown problem {name!r}. Choose from: {', '.join(PROBLEM_NAMES)}.")


__all__ = ["NEEDS_DATA", "PROBLEM_NAMES", "Problem", "get_problem"]
