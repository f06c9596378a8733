"""The keys of `[likelihood]` that say how the data scatter about the outputs."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sale_botorch._spelling import did_you_mean
from sale_botorch.cli.parameters import Parameter
from sale_botorch.cli.sections import Section, is_column, is_number, is_text, one_or_more
from sale_botorch.evaluation.tables.columns import Columns


class Kind(NamedTuple):
    """A class of `likelihoods`, its settings, and those of which it needs one."""

    family: str
    settings: tuple[str, ...] = ()
    needs: tuple[str, ...] = ()


SIZES = ("sd", "relative", "jitter")
ERRORS = (*SIZES, "correlation", "discrepancy", "length", "censored")
KINDS = {
    "gaussian": Kind("Gaussian", ERRORS, SIZES),
    "lognormal": Kind("LogNormal", ERRORS, SIZES),
    "student_t": Kind("StudentT", (*ERRORS, "df"), SIZES),
    "poisson": Kind("Poisson"),
    "negative_binomial": Kind("NegativeBinomial", ("dispersion",), ("dispersion",)),
    "binomial": Kind("Binomial", ("trials",), ("trials",)),
    "synthetic": Kind("Synthetic"),
}
COUNTS = ("poisson", "negative_binomial", "binomial")
SETTINGS = (*ERRORS, "df", "dispersion", "trials")
FORMS = "a parameter's name, a column's name or { column = 3 }"


def read_kind(section: Section) -> str:
    name = section.text("kind") or "gaussian"
    bare = {kind.replace("_", ""): kind for kind in KINDS}
    if (kind := bare.get(re.sub("[-_ ]", "", name.lower()))) is None:
        hint = did_you_mean("gaussian" if name.lower() == "normal" else name, KINDS)
        raise section.mistake(
            "kind", f"{name!r} is unknown.{hint} The kinds are {', '.join(KINDS)}."
        )
    for key in SETTINGS:
        if key in section and key not in KINDS[kind].settings:
            raise section.mistake(key, f'kind = "{kind}" takes no {key}.')
    return kind


def given_settings(section: Section, kind: str, count: int) -> list[dict[str, Any]]:
    """As the file has them, for each of `count` columns of data."""
    needs = KINDS[kind].needs
    keys = [key for key in SETTINGS if key in section]
    keys += [] if not needs or set(needs) & set(keys) else [needs[0]]
    settings: list[dict[str, Any]] = [{} for _ in range(count)]
    for key in keys:
        allows, expected = allowed(key, keys)

        def test(value: Any, allows: Any = allows) -> bool:
            if isinstance(value, dict):
                return list(value) == ["column"] and is_column(value["column"])
            return is_text(value) or (is_number(value) and bool(allows(np.float64(value))))

        given = section.need(key, one_or_more(test), f"{expected}, {FORMS}")
        if isinstance(given, list) and len(given) != count:
            cause = f"give one for all columns, or a list of {count}, one for each."
            raise section.mistake(key, cause)
        for rank, own in enumerate(settings):
            own[key] = given[rank] if isinstance(given, list) else given
    return settings


def allowed(key: str, keys: Any) -> tuple[Any, str]:
    """A test of the values of `key`, given all the `keys` that are set, and the same in words."""
    if key == "censored":
        return (lambda v: np.isin(v, (-1, 0, 1))), "-1, 0 or 1"
    if key == "correlation":
        return (lambda v: np.abs(v) < 1), "a number between -1 and 1"
    if key in ("relative", "jitter", "discrepancy") or (key == "sd" and {*SIZES[1:]} & {*keys}):
        return (lambda v: (v >= 0) & (v < np.inf)), "a number of at least 0"
    return (lambda v: (v > 0) & (v < np.inf)), "a positive number"


def resolved(
    section: Section, key: str, setting: Any, table: Columns, parameters: Mapping[str, Parameter]
) -> Any:
    """A number, an array, or a free parameter's name."""
    if isinstance(setting, dict):
        return table.column(setting["column"]).ravel()
    if not isinstance(setting, str):
        return setting
    if setting not in parameters:
        if table.has(setting):
            return table.column(setting).ravel()
        hint = did_you_mean(setting, [*parameters, *table.names])
        cause = f"{setting!r} is neither a parameter nor a column of {table.source}.{hint}"
        raise section.mistake(key, cause)
    parameter = parameters[setting]
    low, high = parameter.support
    may_be_zero = bool(allowed(key, section.values)[0](np.float64(0)))
    if setting in table.names:
        cause = f"{setting!r} is both a parameter and a column of {table.source}. Rename one."
    elif key in ("trials", "censored") and parameter.fixed is None:
        cause = f"{key} cannot be inferred. Give a number or a column."
    elif key == "correlation" and not -1 <= low <= high <= 1:
        cause = f"{setting} must lie between -1 and 1. Give it bounds such as [0, 1]."
    elif key not in ("correlation", "censored") and (low < 0 or (high <= 0 and not may_be_zero)):
        cause = f"{setting} must be positive. Give it a lower bound of 0 or more."
    else:
        return setting if parameter.fixed is None else parameter.fixed
    raise section.mistake(key, cause)
