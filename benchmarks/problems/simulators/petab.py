"""Two systems-biology models from the PEtab collection, in the log10 of each parameter."""

import csv
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.files import data_file
from benchmarks.problems.base import Problem
from benchmarks.problems.mcmc import mcmc_reference
from benchmarks.problems.simulators import stat5
from benchmarks.problems.simulators.base import BuiltIn, SimulatorProblem, composed
from benchmarks.problems.tempering import tempered_reference
from benchmarks.problems.terms import chain_response, normal_sum

BRUNO, BOEHM = "Bruno_JExpBot2016", "Boehm_JProteomeRes2014"


def read_table(data_dir: str | Path | None, model: str, table: str) -> dict[str, np.ndarray]:
    """The columns of one of a model's tables, as text."""
    with data_file(data_dir, f"petab/{model}/{table}_{model}.tsv").open(newline="") as file:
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


def _carotenoid(species: str, given: dict[str, np.ndarray], t: np.ndarray) -> np.ndarray:
    """One species of Bruno's linear cleavage network, given a condition's starts and rates."""

    def left(name: str, rate: np.ndarray) -> np.ndarray:
        return given[f"init_{name}"] * np.exp(-rate * t)

    def made(source: str, by: str, lost: np.ndarray, own: np.ndarray) -> np.ndarray:
        return given[f"init_{source}"] * given[by] * chain_response(lost, own, t)

    loss = {
        "bcar": given["kb1"],
        "bcry": given["kc1"] + given["kc2"],
        "zea": given["k5"],
        "b10": given["kb2"],
        "ohb10": given["kc4"],
    }
    sources = {"b10": {"bcar": "kb1", "bcry": "kc1"}, "ohb10": {"bcry": "kc2", "zea": "k5"}}
    return left(species, loss[species]) + sum(
        made(source, by, loss[source], loss[species])
        for source, by in sources.get(species, {}).items()
        if given[f"init_{source}"].any()
    )


def bruno_whole(data_dir: str | Path | None) -> SimulatorProblem:
    """Carotenoid cleavage in six experiments: 13 parameters over eight decades each."""
    box, nominal = read_parameters(data_dir, BRUNO)
    data = read_table(data_dir, BRUNO, "measurementData")
    conditions = read_table(data_dir, BRUNO, "experimentalCondition")
    observed, sd, times = (
        data[key].astype(float) for key in ("measurement", "noiseParameters", "time")
    )

    def outputs(X: np.ndarray) -> np.ndarray:
        values = {"0": np.zeros(1), "1": np.ones(1)}
        values |= {name[6:]: 10 ** X[:, [j]] for j, name in enumerate(box)}
        F = np.empty((len(X), len(observed)))
        for i, condition in enumerate(conditions["conditionId"]):
            given = {key: values[conditions[key][i]] for key in conditions if "init" in key}
            for rate in ("k5", "kb1", "kb2", "kc1", "kc2", "kc4"):
                given[rate] = values[rate] * values[conditions[f"{rate}_multiplier"][i]]
            here = data["simulationConditionId"] == condition
            for observable in set(data["observableId"][here]):
                rows = here & (data["observableId"] == observable)
                F[:, rows] = _carotenoid(observable[1:], given, times[rows])
        return F

    def batched(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        return normal_sum(observed, F, sd)

    reference = partial(mcmc_reference, start=list(nominal.values()), sweeps=600)
    return SimulatorProblem(
        "bruno_whole",
        Problem("bruno", box, composed(outputs, batched, len(box)), reference),
        outputs,
        batched,
        residuals=lambda F, _: (F - observed) / sd,
        built_in=BuiltIn(lambda likelihoods: likelihoods.Gaussian(observed, sd=sd)),
    )


def bruno(data_dir: str | Path | None) -> SimulatorProblem:
    """The same, started within a decade of each nominal value, rounded."""
    _, nominal = read_parameters(data_dir, BRUNO)
    plausible = {name: (round(x) - 1.0, round(x) + 1.0) for name, x in nominal.items()}
    return replace(bruno_whole(data_dir), name="bruno", plausible=plausible)


def boehm(data_dir: str | Path | None) -> SimulatorProblem:
    """STAT5 dimerisation: six rates and three noise scales, over ten decades each."""
    box, _ = read_parameters(data_dir, BOEHM)
    data = read_table(data_dir, BOEHM, "measurementData")
    observed = data["measurement"].astype(float)
    keys, scales = list(dict.fromkeys(data["observableId"].tolist())), tuple(box)[6:]
    times = data["time"][data["observableId"] == keys[0]].astype(float)

    def outputs(X: np.ndarray) -> np.ndarray:
        return stat5.observables(10**X, times).reshape(len(X), -1)

    def sd(X: np.ndarray) -> np.ndarray:
        return np.repeat(10 ** X[:, 6:], len(times), axis=1)

    def batched(F: np.ndarray, X: np.ndarray) -> np.ndarray:
        return normal_sum(observed, F, sd(X))

    def likelihood(likelihoods: Any) -> Any:
        first, second, third = (
            likelihoods.Gaussian(part, sd=f"sd_{key}", output=key)
            for key, part in zip(keys, np.split(observed, 3), strict=True)
        )
        return first + second + third

    reference = partial(tempered_reference, sweeps=1000)
    return SimulatorProblem(
        "boehm",
        Problem("boehm", box, composed(outputs, batched, 6), reference),
        outputs,
        batched,
        residuals=lambda F, X: (F - observed) / sd(X),
        nuisance=scales,
        built_in=BuiltIn(
            likelihood,
            prior={name[6:]: stats.loguniform(*np.power(10, box[name])) for name in scales},
            natural=scales,
            arrange=lambda every, _: dict(zip(keys, np.split(every, 3), strict=True)),
        ),
    )
