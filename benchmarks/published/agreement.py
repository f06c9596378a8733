"""Compare each fast simulator with its authors' own program, and record the largest difference.

Example:
    python -m benchmarks.published.agreement
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import sympy

from benchmarks.commands import parser_for
from benchmarks.files import RESULTS_DIR, data_file
from benchmarks.markdown import table
from benchmarks.problems.simulators import SimulatorProblem, cell, packaged, petab, sbml
from benchmarks.store import Record, Store

RESULTS = Store(RESULTS_DIR / "agreement.jsonl", ("problem", "against", "where"), decimals=12)
POINTS = 30


def published_outputs(name: str, data_dir: str | Path | None) -> np.ndarray:
    """The collection's `simulatedData`, in the order of the measurements."""
    keys = ("observableId", "simulationConditionId", "time")
    data, simulated = (
        petab.read_table(data_dir, petab.MODELS[name], part)
        for part in ("measurementData", "simulatedData")
    )
    values = simulated["simulation"].astype(float)
    # Fujita's table has other names for its conditions, but the same order.
    if set(data[keys[1]]) != set(simulated[keys[1]]):
        return values
    ours, theirs = (
        np.lexsort((rows["time"].astype(float), rows[keys[1]], rows[keys[0]]))
        for rows in (data, simulated)
    )
    return values[theirs][np.argsort(ours)]


def roadrunner_outputs(
    name: str, data_dir: str | Path | None
) -> Callable[[np.ndarray], np.ndarray]:
    """A PEtab model's outputs at one point, by libroadrunner. NaN where its solver fails."""
    import roadrunner

    model = petab.MODELS[name]
    read = partial(petab.read_table, data_dir, model)
    data, conditions = read("measurementData"), read("experimentalCondition")
    formulas = [sbml.parse(text) for text in sbml.observed_formulas(data, read("observables"))]
    names = [key.removeprefix("log10_") for key in petab.read_parameters(data_dir, model)[0]]
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    solver = roadrunner.RoadRunner(str(data_file(data_dir, f"petab/{model}/model_{model}.xml")))
    solver.integrator.relative_tolerance, solver.integrator.absolute_tolerance = 1e-10, 1e-14
    species, settable = solver.model.getFloatingSpeciesIds(), solver.model.getGlobalParameterIds()
    times = data["time"].astype(float)

    def read_out(symbol: sympy.Symbol, given: dict[str, float]) -> float:
        key = symbol.name
        return given[key] if key in given else solver[f"[{key}]" if key in species else key]

    def outputs(x: np.ndarray) -> np.ndarray:
        found, values = np.full(len(times), np.nan), dict(zip(names, 10**x, strict=False))
        for i, condition in enumerate(conditions["conditionId"]):
            cells = {key: str(column[i]) for key, column in conditions.items() if key in settable}
            given = values | {key: float(values.get(text, text)) for key, text in cells.items()}
            for key in given.keys() & settable:
                solver[key] = given[key]
            solver.reset()
            here, now = np.flatnonzero(data["simulationConditionId"] == condition), 0.0
            for row in here[np.argsort(times[here])]:
                try:
                    now = solver.oneStep(now, times[row] - now) if times[row] > now else now
                except RuntimeError:
                    return found
                state = {symbol: read_out(symbol, given) for symbol in formulas[row].free_symbols}
                found[row] = formulas[row].xreplace(state)
        return found

    return outputs


def spotpy_outputs(x: np.ndarray) -> np.ndarray:
    """HYMOD's discharge by spotpy's own code."""
    from spotpy.examples.spot_setup_hymod_python import spot_setup

    return np.array(spot_setup().simulation(x))


def _compare(
    problem: SimulatorProblem, theirs: Callable[[np.ndarray], np.ndarray], X: np.ndarray
) -> Record:
    """Differences are shares of a point's largest output, over the points that both can solve."""
    X = X[:, : problem.simulated_dim]
    F, G = problem.outputs(X), np.array([theirs(x) for x in X])
    errors = np.abs(F - G).max(axis=1) / np.abs(G).max(axis=1)
    failures = np.isnan(F).any(axis=1), np.isnan(G).any(axis=1)
    return {
        "points": len(X),
        "error": np.nanmax(errors),
        "failed": [int(failed.sum()) for failed in failures],
    }


def _records(data_dir: Path | None) -> Iterator[Record]:
    rng = np.random.default_rng(0)

    def row(problem: SimulatorProblem, against: str, theirs: Callable, where: str) -> Record:
        scalar = problem.scalar
        if where == "published fit":
            assert problem.fit is not None
            X = problem.fit.point[None]
        elif where == "posterior":
            X = scalar.reference(POINTS, seed=0)[0]
        else:
            X = rng.uniform(*scalar.bounds, (POINTS, scalar.dim))
        key = {"problem": problem.name, "against": against, "where": where}
        return key | _compare(problem, theirs, X)

    for where in ("box", "posterior"):
        yield row(packaged.battery(), "PyBaMM", cell.pybamm_voltage, where)
    yield row(packaged.hymod(), "spotpy", spotpy_outputs, "box")
    for name in petab.MODELS:
        whole, narrow = (petab.petab(name, data_dir, two_decades) for two_decades in (False, True))
        stored, solver = published_outputs(name, data_dir), roadrunner_outputs(name, data_dir)
        yield row(whole, "`simulatedData`", lambda _, F=stored: F, "published fit")
        yield row(whole, "libroadrunner", solver, "published fit")
        yield from (row(problem, "libroadrunner", solver, "box") for problem in (narrow, whole))


def agreement() -> str:
    """The recorded differences."""
    rows = [
        [f"`{r['problem']}`", r["against"], r["where"], r["points"], f"{r['error']:.0e}"]
        + ["{}, {}".format(*r["failed"])]
        for r in RESULTS.select()
    ]
    return table(
        ["Problem", "Against", "Where", "Points", "Difference", "Failed: ours, theirs"], rows
    )


def main() -> None:
    """The command line."""
    parser = parser_for("benchmarks.published.agreement", __doc__)
    parser.add_argument("--data", type=Path, help="third-party data (default: $SALE_DATA)")
    for record in _records(parser.parse_args().data):
        RESULTS.add(record)
    print(agreement(), end="")


if __name__ == "__main__":
    main()
