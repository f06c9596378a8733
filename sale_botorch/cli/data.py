"""The section `[likelihood]`, and the data that it names."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sale_botorch._spelling import did_you_mean
from sale_botorch.cli.parameters import Parameter
from sale_botorch.cli.sections import Section, is_column, is_number, is_text, one_or_more
from sale_botorch.evaluation.tables.table import Column, Table, read_table
from sale_botorch.evaluation.tables.text import TableError

KEYS = ("kind", "data", "column", "at", "sd", "df", "trials", "sheet", "decimal")
# Each kind's class, and its settings. All but df must be given.
KINDS = {
    "gaussian": ("Gaussian", ("sd",)),
    "lognormal": ("LogNormal", ("sd",)),
    "student_t": ("StudentT", ("sd", "df")),
    "poisson": ("Poisson", ()),
    "binomial": ("Binomial", ("trials",)),
}
SETTINGS = ("sd", "df", "trials")
COLUMN = "a column's name, or its number counted from 1"
SETTING = "a positive number, a parameter's name, a column's name or { column = 3 }"


@dataclass
class Series:
    """One column of data. A setting is a number, an array, or a free parameter's name."""

    label: str
    observed: np.ndarray
    settings: dict[str, Any]


@dataclass
class Data:
    """What the outputs are compared with.

    Attributes:
        positions: The column `at`, if there is one. `axis` is its name.
        names: The parameters that the likelihood reads.
    """

    source: str
    kind: str
    series: list[Series]
    positions: np.ndarray | None
    axis: str
    names: set[str]

    def likelihood(self, outputs: Sequence[str | None]) -> Any:
        """The likelihood of all series, given the key of the output that goes with each."""
        from sale_botorch import likelihoods

        family = getattr(likelihoods, KINDS[self.kind][0])
        pairs = zip(self.series, outputs, strict=True)
        return sum(family(one.observed, **one.settings, output=key) for one, key in pairs)


def read_data(
    section: Section, base: Path, parameters: Mapping[str, Parameter], interpolated: bool
) -> Data:
    """With `interpolated`, the rows are sorted by `at` and those with no value are left out."""
    kind = _kind(section)
    given = section.get("column", one_or_more(is_column), f"{COLUMN}, or a list of them")
    columns = given if isinstance(given, list) else [] if given is None else [given]
    at = section.get("at", is_column, COLUMN)
    if interpolated and at is None:
        raise section.mistake("at", "this is missing. model.at needs the data's own positions.")
    try:
        table = _table(section, base, [*columns, *([] if at is None else [at])])
        columns = columns or [_only_column(section, table, at)]
        positions = None if at is None else table.column(at)
        data = Data(
            table.source, kind, [], positions, "row" if at is None else table.label(at), set()
        )
        for rank, column in enumerate(columns):
            series = Series(table.label(column), table.column(column), {})
            for key in KINDS[kind][1]:
                if key in section or key != "df":
                    setting = _one_of(section, key, rank, len(columns))
                    series.settings[key] = _resolved(section, key, setting, table, parameters)
                    data.names.update(name for name in parameters if name == setting)
            _check(table, series, kind, positions if interpolated else None)
            data.series.append(series)
    except TableError as error:
        raise section.mistake(None, str(error)) from None
    if interpolated:
        _sort(data)
    return data


def _kind(section: Section) -> str:
    name = section.text("kind") or "gaussian"
    bare = {kind.replace("_", ""): kind for kind in KINDS}
    if (kind := bare.get(re.sub("[-_ ]", "", name.lower()))) is None:
        hint = did_you_mean("gaussian" if name.lower() == "normal" else name, KINDS)
        raise section.mistake(
            "kind", f"{name!r} is unknown.{hint} The kinds are {', '.join(KINDS)}."
        )
    for key in SETTINGS:
        if key in section and key not in KINDS[kind][1]:
            raise section.mistake(key, f'kind = "{kind}" takes no {key}.')
    return kind


def _table(section: Section, base: Path, columns: list[Column]) -> Table:
    name = section.need("data", is_text, "the name of the file of data")
    if not (path := base / name).is_file():
        hint = did_you_mean(path.name, (other.name for other in path.parent.glob("*")))
        raise section.mistake("data", f"there is no file {name!r} in {base}.{hint}")
    sheet, decimal = section.text("sheet"), section.decimal()
    return read_table(path, columns, source=name, decimal=decimal, sheet=sheet)


def _only_column(section: Section, table: Table, at: Column | None) -> Column:
    if (column := table.only_column(besides=at)) is None:
        cause = f"this is missing. {table.source} has {table.width} columns, so say which to use."
        raise section.mistake("column", cause)
    return column


def _one_of(section: Section, key: str, rank: int, count: int) -> Any:
    """The setting for one of `count` series."""

    def test(value: Any) -> bool:
        if isinstance(value, dict):
            return list(value) == ["column"] and is_column(value["column"])
        return is_text(value) or (is_number(value) and 0 < value < np.inf)

    setting = section.need(key, one_or_more(test), SETTING)
    if isinstance(setting, list) and len(setting) != count:
        raise section.mistake(key, f"give one for all columns, or a list of {count}, one for each.")
    return setting[rank] if isinstance(setting, list) else setting


def _resolved(
    section: Section, key: str, setting: Any, table: Table, parameters: Mapping[str, Parameter]
) -> Any:
    if isinstance(setting, dict):
        return table.column(setting["column"])
    if not isinstance(setting, str):
        return setting
    if setting not in parameters:
        if table.has(setting):
            return table.column(setting)
        hint = did_you_mean(setting, [*parameters, *table.layout.header])
        cause = f"{setting!r} is neither a parameter nor a column of {table.source}.{hint}"
        raise section.mistake(key, cause)
    parameter = parameters[setting]
    if setting in table.layout.header:
        cause = f"{setting!r} is both a parameter and a column of {table.source}. Rename one."
    elif parameter.support[0] < 0 or parameter.support[1] <= 0:
        cause = f"{setting} must be positive. Give it a lower bound of 0 or more."
    elif key == "trials" and parameter.fixed is None:
        cause = "the number of trials cannot be inferred. Give a number or a column."
    else:
        return setting if parameter.fixed is None else parameter.fixed
    raise section.mistake(key, cause)


def _check(table: Table, series: Series, kind: str, positions: np.ndarray | None) -> None:
    """Refuse, by its line, a row that the likelihood cannot take."""
    y, name = series.observed, repr(series.label)
    present = ~np.isnan(y)
    if not present.any():
        raise TableError(table.source, table.lines[0], f"{name} holds no number.")
    rules = [(np.isfinite(y), f"{name} must be finite, or empty if it is missing")]
    if positions is not None:
        rules.append((np.isfinite(positions), f"{name} has a value, so the column `at` needs one"))
    if kind == "lognormal":
        rules.append((y > 0, f"{name} must be positive for a lognormal likelihood"))
    if kind in ("poisson", "binomial"):
        rules.append(((y >= 0) & (y == np.floor(y)), f"{name} must be a count: 0, 1, 2, ..."))
    for key, value in series.settings.items():
        if key == "trials":
            whole = (value >= y) & (value == np.floor(value))
            rules.append((whole, f"trials must be a whole number, and at least {name}"))
        elif isinstance(value, np.ndarray):
            rules.append(((value > 0) & np.isfinite(value), f"{key} must be a positive number"))
    for holds, cause in rules:
        if (broken := present & ~holds).any():
            raise TableError(table.source, table.lines[broken.argmax()], f"{cause}.")


def _sort(data: Data) -> None:
    assert data.positions is not None
    used = np.flatnonzero(np.any([~np.isnan(series.observed) for series in data.series], axis=0))
    rows = used[np.argsort(data.positions[used], kind="stable")]
    data.positions = data.positions[rows]
    for series in data.series:
        series.observed = series.observed[rows]
        for key, value in series.settings.items():
            if isinstance(value, np.ndarray):
                series.settings[key] = value[rows]
