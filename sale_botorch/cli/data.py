"""One section `[likelihood]`, and the data that it names."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sale_botorch._fill_values import fill_values
from sale_botorch._spelling import did_you_mean
from sale_botorch.cli import error_models
from sale_botorch.cli.error_models import COUNTS, KINDS
from sale_botorch.cli.parameters import Parameter
from sale_botorch.cli.sections import Section, is_column, is_text, one_or_more
from sale_botorch.evaluation.program_axes import rising_order
from sale_botorch.evaluation.tables.cells import Row
from sale_botorch.evaluation.tables.columns import Columns
from sale_botorch.evaluation.tables.dates import NUMBERS, Axis
from sale_botorch.evaluation.tables.dialect import Column
from sale_botorch.evaluation.tables.table import Table, open_columns
from sale_botorch.evaluation.tables.text import TableError

DIALECT = ("missing", "dates", "decimal", "sheet", "table", "skip", "key")
KEYS = ("kind", "data", "column", "at", "output", *error_models.SETTINGS, *DIALECT)
COLUMN = "a column's name, or its number counted from 1"


@dataclass
class Series:
    """One column of data. A setting is a number, an array, or a free parameter's name.

    Attributes:
        output: The key of the output that it is compared with, if a call returns a dict.
    """

    label: str
    observed: np.ndarray
    settings: dict[str, Any]
    output: str | None = None


@dataclass
class Data:
    """One data set.

    Attributes:
        at: The column `at`, if there is one. `axis` is its name.
        names: The parameters that the likelihood reads.
        left_out: The lines of the file that are neither header nor row.
    """

    source: str
    kind: str
    at: Axis | None
    axis: str
    series: list[Series] = field(default_factory=list)
    names: set[str] = field(default_factory=set)
    left_out: list[Row] = field(default_factory=list)

    @property
    def positions(self) -> np.ndarray | None:
        return None if self.at is None else self.at.values

    def likelihood(self) -> Any:
        """That of all its series."""
        from sale_botorch import likelihoods

        family, terms = getattr(likelihoods, KINDS[self.kind].family), []
        for one in self.series:
            settings = dict(one.settings)
            if self.at is not None and "correlation" in KINDS[self.kind].settings:
                positions = self.at.dated().values
                if np.isfinite(positions[~np.isnan(one.observed)]).all():
                    settings["at"] = positions
            # Fill values have been dealt with, by their lines.
            terms.append(family(one.observed, **settings, output=one.output, missing=()))
        return sum(terms)


def read_data(
    section: Section, base: Path, parameters: Mapping[str, Parameter], interpolated: bool
) -> Data:
    """With `interpolated`, the rows are sorted by `at` and those with no value are left out."""
    kind = error_models.read_kind(section)
    given = section.get("column", one_or_more(is_column), f"{COLUMN}, or a list of them")
    columns = given if isinstance(given, list) else [] if given is None else [given]
    at = section.get("at", is_column, COLUMN)
    if at is None and (interpolated or "discrepancy" in section):
        needs = "model.at" if interpolated else "discrepancy"
        raise section.mistake("at", f"this is missing. {needs} needs the data's own positions.")
    name = section.need("data", is_text, "the name of the file of data")
    if not (path := base / name).is_file():
        hint = did_you_mean(path.name, (other.name for other in path.parent.glob("*")))
        raise section.mistake("data", f"there is no file {name!r} in {base}.{hint}")
    if "dates" in section and at is None:
        raise section.mistake("dates", "this describes the column `at`, and there is none.")
    settings = error_models.given_settings(section, kind, len(columns) or 1)
    try:
        with open_columns(path, name, columns, at, section.dialect(DIALECT)) as table:
            data = _positioned(table, kind, at)
            for column, own in zip(
                columns or [_only_column(section, table, at)], settings, strict=True
            ):
                data.names.update(name for name in parameters if name in own.values())
                own = {
                    key: error_models.resolved(section, key, value, table, parameters)
                    for key, value in own.items()
                }
                data.series.append(series := _series(table, column, own, data))
                ordered = interpolated or bool({"correlation", "discrepancy"} & set(own))
                _check(table, series, kind, data.positions if ordered else None)
                if section.values.get("missing") != []:
                    _check_fill_values(table, series, data.at)
    except TableError as error:
        raise section.mistake(None, str(error)) from None
    if interpolated:
        _sort(data)
    return data


def _positioned(table: Columns, kind: str, at: Column | None) -> Data:
    left_out = table.layout.left_out if isinstance(table, Table) else []
    if at is None:
        return Data(table.source, kind, None, "row", left_out=left_out)
    positions = table.positions(at)
    axis = Axis(positions.values.ravel(), positions.kind)
    return Data(table.source, kind, axis, table.label(at), left_out=left_out)


def _only_column(section: Section, table: Columns, at: Column | None) -> Column:
    if (column := table.only_column(besides=at)) is None:
        cause = f"this is missing. {table.source} has {table.width} columns, so say which to use."
        raise section.mistake("column", cause)
    return column


def _series(table: Columns, column: Column, settings: dict[str, Any], data: Data) -> Series:
    values, sides = table.censored(column)
    series = Series(table.label(column), values.ravel(), settings)
    if values.squeeze().ndim > 1:
        cause = f"{series.label!r} has the shape {values.shape}. Give it as key, with a column."
        raise TableError(table.source, None, cause)
    for key, array in {**settings, "at": data.positions}.items():
        if isinstance(array, np.ndarray) and array.size != values.size:
            cause = f"{series.label!r} has {values.size} values, and {key} has {array.size}."
            raise TableError(table.source, None, cause)
    if "censored" in settings:
        # An empty cell in a column of flags is no flag.
        flags = np.nan_to_num(settings["censored"]) + np.zeros(values.size)
        settings["censored"] = np.where(sides.ravel() != 0, sides.ravel(), flags)
    elif sides.any():
        settings["censored"] = sides.ravel()
    return series


def _check(table: Columns, series: Series, kind: str, positions: np.ndarray | None) -> None:
    """Refuse, by its line, a row that the likelihood cannot take."""
    y, name, settings = series.observed, repr(series.label), series.settings
    present = ~np.isnan(y)
    if not present.any():
        raise table.error(0, f"{name} holds no number.")
    rules = [(np.isfinite(y), f"{name} must be finite, or empty if it is missing")]
    if positions is not None:
        rules.append((np.isfinite(positions), f"{name} has a value, so the column `at` needs one"))
    if kind == "lognormal":
        rules.append((y > 0, f"{name} must be positive for a lognormal likelihood"))
    if kind in COUNTS:
        rules.append(((y >= 0) & (y == np.floor(y)), f"{name} must be a count: 0, 1, 2, ..."))
    for key, value in settings.items():
        if key == "trials":
            whole = (value >= y) & (value == np.floor(value))
            rules.append((whole, f"trials must be a whole number, and at least {name}"))
        elif isinstance(value, np.ndarray):
            test, expected = error_models.allowed(key, settings)
            rules.append((test(value), f"{key} must be {expected}"))
    rivals = [f'kind = "{kind}"'] * ("censored" not in KINDS[kind].settings) + [
        k for k in ("correlation", "discrepancy") if k in settings
    ]
    if "censored" in settings and rivals:
        rules.append(
            (settings["censored"] == 0, f"{name} is a limit, which {rivals[0]} cannot take")
        )
    for holds, cause in rules:
        if (broken := present & ~holds).any():
            row = int(broken.argmax())
            declare = f" If {y[row]:.7g} marks a missing value, say missing = {y[row]:.7g}."
            raise table.error(row, f"{cause}.{declare * (y[row] in fill_values(y))}")


def _check_fill_values(table: Columns, series: Series, at: Axis | None) -> None:
    present = ~np.isnan(series.observed)
    columns = {repr(series.label): series.observed}
    columns |= {"the column `at`": at.values} if at is not None and at.kind == NUMBERS else {}
    for name, values in columns.items():
        # A late time may well be 9999 or 1e30, for the steady state.
        codes = [c for c in fill_values(values[present]) if c < 0 or values is series.observed]
        if rows := np.flatnonzero(present & np.isin(values, codes)).tolist():
            listed = ", ".join(f"{code:.7g}" for code in [*codes])
            declared = [*map(repr, table.dialect.missing), listed]
            key = listed if len(declared) == len(codes) == 1 else f"[{', '.join(declared)}]"
            raise table.error(
                rows[0],
                f"{name} holds {values[rows[0]]:.7g}{f' in {len(rows)} rows' * (len(rows) > 1)}, "
                f"which looks like a fill value. If it marks a missing datum, say missing = {key}. "
                "If it is a datum, say missing = [].",
            )


def _sort(data: Data) -> None:
    assert data.at is not None
    positions = data.at.values
    used = np.any([~np.isnan(series.observed) for series in data.series], axis=0)
    # A missing datum on one side of a step shows which side the other is on.
    values, counts = np.unique(positions, return_counts=True)
    kept = np.flatnonzero(
        used | np.isin(positions, np.intersect1d(values[counts > 1], positions[used]))
    )
    rows = kept[rising_order(positions[kept])]
    data.at = data.at._replace(values=positions[rows])
    for series in data.series:
        series.observed = series.observed[rows]
        for key, value in series.settings.items():
            if isinstance(value, np.ndarray):
                series.settings[key] = value[rows]
