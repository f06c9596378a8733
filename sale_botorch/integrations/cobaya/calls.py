"""Calls of a Cobaya model, in this process or in a worker that builds a model of its own."""

import logging
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from cobaya.conventions import get_chi2_name
from cobaya.log import logger_setup
from cobaya.model import Model

from sale_botorch.evaluation.outages import Outage
from sale_botorch.integrations.cobaya.parameters import derived_values
from sale_botorch.space.space import SD_COLUMN, VALUE_COLUMN

Point = tuple[float, ...]


class Stop(Outage):
    """Carries an error past `infer`, which would record an ordinary one and go on."""


class Call(NamedTuple):
    """Each likelihood's log value at a point, and the output parameters."""

    loglikes: list[float]
    outputs: dict[str, float]


def output_key(name: str) -> str:
    """What a call names an output parameter, since `infer` keeps two names for itself."""
    return f"{name} " if name in (VALUE_COLUMN, SD_COLUMN) else name


class Host:
    """A model that can be sent to another process, and the table to which its calls are added."""

    def __init__(self, model: Model, table: Path | None) -> None:
        self._model: Model | None = model
        self._table, self._info = table, model.info()
        self._strict = [component.stop_at_error for component in model.components]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_model": None}

    @property
    def model(self) -> Model:
        if self._model is None:
            if not logging.root.handlers:
                logger_setup(logging.WARNING)
            blocks = (self._info.get(name) for name in ("params", "likelihood", "prior", "theory"))
            path = self._info.get("packages_path")
            self._model = Model(*blocks, packages_path=path, allow_renames=False)
            for component, strict in zip(self._model.components, self._strict, strict=True):
                component.stop_at_error = strict
        return self._model

    def external_prior(self, x: np.ndarray) -> float:
        """The sum of the `prior` block. The parameters' own priors are left to `infer`."""
        model = self.model
        if not model.prior.external:
            return 0.0
        return float(sum(model.prior.logps_external(model.parameterization.to_input(x))))

    def allows(self, x: np.ndarray) -> bool:
        return self.external_prior(x) > -math.inf

    def call(self, x: np.ndarray) -> Call:
        """Run the theories and the likelihoods, and add a row to the table."""
        try:
            model = self.model
            loglikes = model.loglikes(x, cached=False)[0]
        except Exception as error:
            # Cobaya turns errors into -inf. One that it lets through is meant to end the run.
            raise Stop(f"{type(error).__name__}: {error}", error) from error
        if not np.isfinite(loglikes).all():
            return Call(loglikes.tolist(), {})
        call = Call(loglikes.tolist(), outputs_of(model.components))
        if self._table is not None and self.allows(x):
            logpost = sum(model.prior.logps(x)) + sum(call.loglikes)
            derived = derived_values(model, x, call.outputs, call.loglikes)
            row = [-logpost, *x, *derived, *(-2 * value for value in call.loglikes)]
            # One write in append mode, which the system does not mix with another worker's.
            with self._table.open("a", encoding="utf-8") as file:
                file.write(" ".join(str(float(value)) for value in row) + "\n")
        return call

    def start_table(self) -> None:
        """Write the table's header, unless an earlier job has."""
        if self._table is not None and not (self._table.exists() and self._table.stat().st_size):
            model = self.model
            names = [*model.prior.params, *model.parameterization.derived_params()]
            header = " ".join(["# minuslogpost", *names, *map(get_chi2_name, model.likelihood)])
            self._table.write_text(header + "\n", encoding="utf-8")


def outputs_of(components: Any) -> dict[str, float]:
    """The output parameters that these components gave at the last point, NaN for no number."""
    found = {}
    for component in components:
        for name in component.output_params:
            try:
                found[name] = float(component.current_derived[name])
            except (LookupError, TypeError, ValueError):
                found[name] = math.nan
    return found


class LogLikelihood:
    """The model as a plain log density, with its output parameters and each chi2 as derived.

    Args:
        host: The model.
        known: Calls that have been made already, by their points.
    """

    def __init__(self, host: Host, known: dict[Point, Call]) -> None:
        self._host, self.known = host, known

    def fingerprint(self) -> str:
        """The same for every model, since Cobaya itself compares the inputs of a resumed run."""
        return "cobaya"

    def __call__(self, x: np.ndarray) -> float | dict[str, float]:
        if (prior := self._host.external_prior(x)) == -math.inf:
            return prior
        loglikes, outputs = self.known.get(tuple(x.tolist())) or self._host.call(x)
        derived = {output_key(name): value for name, value in outputs.items()}
        if len(loglikes) > 1:
            names = map(get_chi2_name, self._host.model.likelihood)
            derived |= {name: -2 * value for name, value in zip(names, loglikes, strict=True)}
        value = prior + sum(loglikes)
        return {VALUE_COLUMN: value, **derived} if derived and math.isfinite(value) else value
