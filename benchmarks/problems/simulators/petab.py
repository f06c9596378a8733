"""Six systems-biology models from the PEtab collection, in the log10 of each parameter."""

import csv
import operator
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.files import data_file
from benchmarks.problems.base import Problem, no_reference
from benchmarks.problems.mcmc import mcmc_reference
from benchmarks.problems.ridges import ridge_reference
from benchmarks.problems.simulators.base import Box, BuiltIn, Fit, SimulatorProblem, composed
from benchmarks.problems.simulators.compiled import compile_outputs
from benchmarks.problems.simulators.sbml import model_source
from benchmarks.problems.simulators.sheet import sheet_reference
from benchmarks.problems.terms import normal_sum

MODELS = {
    "rahman": "Rahman_MBS2016",
    "boehm": "Boehm_JProteomeRes2014",
    "bruno": "Bruno_JExpBot2016",
    "sneyd": "Sneyd_PNAS2002",
    "crauste": "Crauste_CellSystems2017",
    "fujita": "Fujita_SciSignal2010",
}
# A two-decade box is centred up to this many decades from the published fit.
MOST_SHIFT = 0.6
# The problems whose reference by tempering takes a few minutes at most.
TEMPERED = ("rahman_2dec", "boehm", "sneyd_2dec")


def read_table(data_dir: str | Path | None, model: str, table: str) -> dict[str, np.ndarray]:
    """The columns of one of a model's tables, as text."""
    # Fujita's model is fitted to its step responses alone.
    table += "_step" * (model == MODELS["fujita"] and table == "measurementData")
    path = data_file(data_dir, f"petab/{model}/{table}_{model}.tsv")
    with path.open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    return {column: np.array([row[column] for row in rows]) for column in rows[0]}


def read_parameters(
    data_dir: str | Path | None, model: str
) -> tuple[dict[str, tuple[float, float]], dict[str, float]]:
    """The box and the nominal values of the log10 of the estimated parameters."""
    table = read_table(data_dir, model, "parameters")
    estimated = table["estimate"] == "1"
    names = [f"log10_{name}" for name in table["parameterId"][estimated]]
    low, high, nominal = (
        np.log10(table[column][estimated].astype(float)).tolist()
        for column in ("lowerBound", "upperBound", "nominalValue")
    )
    box = dict(zip(names, zip(low, high, strict=True), strict=True))
    return box, dict(zip(names, nominal, strict=True))


def _two_decades(box: Box, nominal: np.ndarray) -> Box:
    """A box as a user who knows each order of magnitude would give it. It is fixed."""
    centres = nominal + np.random.default_rng(0).uniform(-MOST_SHIFT, MOST_SHIFT, len(box))
    return {
        name: (max(low, centre - 1), min(high, centre + 1))
        for (name, (low, high)), centre in zip(box.items(), centres.tolist(), strict=True)
    }


def _built_in(data: dict[str, np.ndarray], box: Box, scales: dict[str, np.ndarray]) -> BuiltIn:
    """Gaussian errors: known ones, or an unknown scale for each observable."""
    observed = data["measurement"].astype(float)
    if not scales:
        sd = data["noiseParameters"].astype(float)
        return BuiltIn(lambda likelihoods: likelihoods.Gaussian(observed, sd=sd))
    keys = {name: str(data["observableId"][rows][0]) for name, rows in scales.items()}

    def likelihood(likelihoods: Any) -> Any:
        parts = [
            likelihoods.Gaussian(observed[rows], sd=name.removeprefix("log10_"), output=keys[name])
            for name, rows in scales.items()
        ]
        return reduce(operator.add, parts)

    return BuiltIn(
        likelihood,
        prior={name[6:]: stats.loguniform(*np.power(10, box[name])) for name in scales},
        natural=tuple(scales),
        arrange=lambda every, _: {keys[name]: every[rows] for name, rows in scales.items()},
    )


def _rahman_guess(X: np.ndarray) -> np.ndarray:
    """The infected pass the virus on about once a year, over their three stages."""
    transmission = -np.log10(1 + 10 ** X[:, 0] + 0.3 * 10 ** X[:, 2])
    return np.column_stack([transmission, np.full(len(X), -6.4)])


def petab(key: str, data_dir: str | Path | None, two_decades: bool = False) -> SimulatorProblem:
    """One of `MODELS`, in its whole box or in a two-decade box."""
    model, name = MODELS[key], key + "_2dec" * two_decades
    box, published = read_parameters(data_dir, model)
    nominal = np.array(list(published.values()))
    box = _two_decades(box, nominal) if two_decades else box
    data, conditions, observables = (
        read_table(data_dir, model, table)
        for table in ("measurementData", "experimentalCondition", "observables")
    )
    observed, noise = data["measurement"].astype(float), data["noiseParameters"]
    scales = {name: noise == name[6:] for name in box if name[6:] in noise}
    k = len(box) - len(scales)
    sbml = data_file(data_dir, f"petab/{model}/model_{model}.xml")
    source = model_source(sbml, [name[6:] for name in box][:k], data, conditions, observables)
    outputs = compile_outputs(source, len(observed))
    known = None if scales else noise.astype(float)
    membership = np.array(list(scales.values()), dtype=float)

    def sd(X: np.ndarray) -> np.ndarray:
        return 10 ** X[:, k:] @ membership if known is None else known

    def batched(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.nan_to_num(normal_sum(observed, F, sd(X)), nan=-np.inf, neginf=-np.inf)

    def residuals(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        return (F - observed) / sd(X)

    def best_scales(F: np.ndarray) -> np.ndarray:
        best = np.empty((len(F), len(scales)))
        for j, (scale, rows) in enumerate(scales.items()):
            with np.errstate(over="ignore"):
                variance = ((F - observed)[:, rows] ** 2).mean(axis=1)
            best[:, j] = np.clip(np.log10(variance) / 2, *box[scale])
        return best

    reference: Any = no_reference
    if key == "bruno":
        reference = partial(mcmc_reference, start=nominal, sweeps=600)
    elif name == "rahman":
        # Given the rest, the data fix the rates of transmission and of behavioural change.
        sheet = {"fitted": [1, 8], "guess": _rahman_guess}
        reference = partial(sheet_reference, residuals=lambda X: residuals(outputs(X), X), **sheet)
    elif name in TEMPERED:
        reference = ridge_reference
    return SimulatorProblem(
        name,
        Problem(name, box, composed(outputs, batched, k), reference),
        outputs,
        batched,
        residuals,
        nuisance=tuple(scales),
        built_in=_built_in(data, box, scales),
        fit=Fit(nominal, best_scales),
    )


def bruno(data_dir: str | Path | None) -> SimulatorProblem:
    """Bruno's whole box, started within a decade of each nominal value, rounded."""
    _, nominal = read_parameters(data_dir, MODELS["bruno"])
    plausible = {name: (round(x) - 1.0, round(x) + 1.0) for name, x in nominal.items()}
    return replace(petab("bruno", data_dir), plausible=plausible)
