"""Calls of a Cobaya model, in this process or in a worker that builds a model of its own."""

import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from cobaya.conventions import get_chi2_name
from cobaya.log import logger_setup
from cobaya.model import Model

from sale_botorch.evaluation.outages import Outage
from sale_botorch.integrations.cobaya.identity import identity
from sale_botorch.integrations.cobaya.parameters import derived_values
from sale_botorch.space.space import SD_COLUMN, VALUE_COLUMN
from sale_botorch.storage.files import naming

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
    """A model that can be sent to another process, and the table to which its calls are added.

    Attributes:
        names: The sampled parameters in the order of a point. A resumed run keeps its own order,
            which need not be the model's.
        identity: What tells this model from another. Workers do not get it.
    """

    def __init__(self, model: Model, table: Path | None, names: Sequence[str] = ()) -> None:
        self._model: Model | None = model
        self._table, self._info = table, model.info()
        self._strict = [component.stop_at_error for component in model.components]
        self.names = list(names or model.prior.params)
        self._places = [self.names.index(name) for name in model.prior.params]
        self._columns: list[str] = []
        self.identity = None if table is None else identity(model)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_model": None, "identity": None}

    def for_model(self, X: np.ndarray) -> np.ndarray:
        """`... x d` points in the model's order."""
        return np.asarray(X)[..., self._places]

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
        inputs = model.parameterization.to_input(self.for_model(x))
        return float(sum(model.prior.logps_external(inputs)))

    def allows(self, x: np.ndarray) -> bool:
        return self.external_prior(x) > -math.inf

    def call(self, x: np.ndarray) -> Call:
        """Run the theories and the likelihoods, and add a row to the table."""
        try:
            model = self.model
            loglikes = model.loglikes(self.for_model(x), cached=False)[0]
        except Exception as error:
            # Cobaya turns errors into -inf. One that it lets through is meant to end the run.
            raise Stop(f"{type(error).__name__}: {error}", error) from error
        if not np.isfinite(loglikes).all():
            return Call(loglikes.tolist(), {})
        call = Call(loglikes.tolist(), outputs_of(model.components))
        if self._table is not None and self.allows(x):
            self._add_row(self._table, self.for_model(x), call)
        return call

    def hidden_error(self, x: np.ndarray) -> Exception | None:
        """Call the model again, for the error that Cobaya has turned into zero density, if any."""
        components = self.model.components
        try:
            for component in components:
                component.stop_at_error = True
            self.model.loglikes(self.for_model(x), cached=False)
        except Exception as error:
            return error
        finally:
            for component, strict in zip(components, self._strict, strict=True):
                component.stop_at_error = strict
        return None

    def start_table(self) -> None:
        """Write the table's header, or else follow that of an earlier job."""
        if self._table is None:
            return
        with naming(self._table), self._table.open("a+", encoding="utf-8") as file:
            file.seek(0)
            if not (header := file.readline()):
                file.write(header := " ".join(["#", *self._row_names()]) + "\n")
        self._columns = header.split()[1:]

    @contextmanager
    def dropping_rows_on(self, *refusals: type[Exception]) -> Iterator[None]:
        """Take the rows that the block adds out again if it raises one of these."""
        size = self._table.stat().st_size if self._table else 0
        try:
            yield
        except refusals:
            if self._table:
                with self._table.open("r+b") as file:
                    file.truncate(size)
            raise

    def _row_names(self) -> list[str]:
        model = self.model
        names = [*model.prior.params, *model.parameterization.derived_params()]
        return ["minuslogpost", *names, *map(get_chi2_name, model.likelihood)]

    def _add_row(self, table: Path, x: np.ndarray, call: Call) -> None:
        logpost = sum(self.model.prior.logps(x)) + sum(call.loglikes)
        derived = derived_values(self.model, x, call.outputs, call.loglikes)
        values = [-logpost, *x, *derived, *(-2 * value for value in call.loglikes)]
        if (names := self._row_names()) != self._columns:
            row = dict(zip(names, values, strict=True))
            values = [row.get(name, math.nan) for name in self._columns]
        try:
            # One write in append mode, which the system does not mix with another worker's.
            with naming(table), table.open("a", encoding="utf-8") as file:
                file.write(" ".join(str(float(value)) for value in values) + "\n")
        except OSError as error:
            # The checkpoint has the call too, and an error here would lose it.
            warnings.warn(f"A call is missing from the table of calls: {error}", stacklevel=2)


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

    may_be_noisy = True

    def __init__(self, host: Host, known: dict[Point, Call]) -> None:
        self._host, self.known = host, known

    def fingerprint(self) -> Any:
        return self._host.identity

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
