"""Which of the program's outputs goes with each column of data, and which are only predicted."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sale_botorch.cli.data import COLUMN, Data, Series
from sale_botorch.cli.sections import Section, is_column, is_number, is_text, one_or_more
from sale_botorch.evaluation.program import Program
from sale_botorch.evaluation.program_axes import read_positions
from sale_botorch.evaluation.program_output import Source
from sale_botorch.evaluation.program_readings import Output
from sale_botorch.evaluation.tables.cells import folded
from sale_botorch.evaluation.tables.dates import Axis

DIALECT = ("key", "pattern", "table", "skip", "dates", "missing", "decimal")
SOURCE_KEYS = ("file", "column", "at", *DIALECT)
PREDICT_KEYS = ("output", "name", "at")
OUTPUT = 'a column of the program, or a table such as { file = "b.txt", column = "y" }'
LOG_DENSITY = "log_density"


def interpolates(model: Section, likelihood: Section) -> bool:
    """Whether a data set is compared along `at`, and not row by row."""
    given = likelihood.values.get("output")
    tables = [one for one in (given if isinstance(given, list) else [given]) if type(one) is dict]
    if not tables:
        return "at" in model
    return any("at" in table for table in tables) or ("at" in model and "at" in likelihood)


def wanted_outputs(
    model: Section,
    program: Program,
    sets: Sequence[tuple[Section, Data]],
    predictions: Sequence[Section],
) -> list[Output]:
    """What a call is to return. It also gives each series the name of its output."""
    outputs: list[Output] = []
    several = len(predictions) + sum(len(data.series) for _, data in sets) > 1
    for section, data, series, source in _with_sources(model, program, sets):
        along = interpolates(model, section)
        source = replace(source, at=source.at if along else None, single=False)
        if along and source.at is None:
            raise section.mistake("output", "give each of these an `at`, or none of them.")
        series.output = _unused(_name_of(source, series.label), outputs) if several else None
        present = ~np.isnan(series.observed)
        outputs.append(
            Output(series.output, source, data.at if along else None, present, data.source)
        )
    if not sets:
        source = replace(program.wanted[0].source, single=True)
        outputs.append(Output(LOG_DENSITY if several or predictions else None, source))
    usual = next((output.onto for output in outputs if output.onto is not None), None)
    for section in predictions:
        section.allow(PREDICT_KEYS, {"model": ("column", *DIALECT)})
        outputs.append(_predicted(section, program.source, usual, outputs))
    return outputs


def _with_sources(
    model: Section, program: Program, sets: Sequence[tuple[Section, Data]]
) -> list[tuple[Section, Data, Series, Source]]:
    unsaid = [one for section, data in sets if "output" not in section for one in data.series]
    columns = iter(_in_order(model, program, unsaid, sets))
    pairs = []
    for section, data in sets:
        if "output" not in section:
            sources = [replace(program.source, column=next(columns)) for _ in data.series]
        else:
            given = section.get("output", one_or_more(_is_source), f"{OUTPUT}, or a list of them")
            listed = given if isinstance(given, list) else [given]
            if len(listed) != len(data.series):
                cause = f"it names {len(listed)}, and column has {len(data.series)}."
                raise section.mistake("output", cause)
            sources = [_source(section, one, program.source) for one in listed]
        pairs += [(section, data, *pair) for pair in zip(data.series, sources, strict=True)]
    return pairs


def _in_order(
    model: Section, program: Program, series: list[Series], sets: Sequence[tuple[Section, Data]]
) -> list[Any]:
    """The column of the program for each series whose section names no output."""
    columns: list[Any] = list(program.columns)
    by_name = {folded(column): column for column in columns if isinstance(column, str)}
    labels = [folded(one.label) for one in series]
    all_unsaid = not any("output" in section for section, _ in sets)
    if not sets and len(columns) > 1:
        raise model.mistake("column", f"it names {len(columns)}, and a log density is one number.")
    if len(series) > 1 and not columns:
        # Without model.column, a column of data goes with the program's of the same name.
        return [one.label for one in series] if len(set(labels)) > 1 else [None] * len(series)
    if not series or (
        len(columns) <= 1 and all(len(data.series) == 1 or "output" in s for s, data in sets)
    ):
        return (columns or [None]) * len(series)
    if set(labels) <= set(by_name) and (
        len(set(labels)) == len(labels) or len(labels) != len(columns)
    ):
        return [by_name[label] for label in labels]
    crossed = any(
        label in by_name and by_name[label] != c for label, c in zip(labels, columns, strict=False)
    )
    if len(columns) == len(series) and all_unsaid and not (crossed and len(sets) > 1):
        return columns
    if len(sets) == 1:
        cause = f"it names {len(columns)}, and likelihood.column has {len(series)}."
        raise model.mistake("column", cause)
    section = next(section for section, _ in sets if "output" not in section)
    raise section.mistake("output", f"this is missing. Say which of {columns} these data measure.")


def _predicted(section: Section, model: Source, usual: Axis | None, others: list[Output]) -> Output:
    given = section.need("output", _is_source, OUTPUT)
    source, onto = _source(section, given, model), usual
    if "at" in section:
        listed = section.get("at", one_or_more(_is_position), "a list of numbers, or of dates")
        try:
            onto = read_positions(np.array([listed], dtype=object))
        except (ValueError, TypeError) as error:
            raise section.mistake("at", str(error).removeprefix("onto: ")) from None
        if source.at is None:
            raise section.mistake("at", "the program's own positions are unknown. Add model.at.")
    elif isinstance(given, dict) and "at" not in given:
        source = replace(source, at=None)
    if source.at is not None and onto is None:
        raise section.mistake("at", "this is missing. List the positions, as in at = [10, 20].")
    # A text with no column named, and no axis, holds one number.
    source = replace(source, single=source.at is None and source.column is None)
    name = section.text("name") or _unused(_name_of(source, "prediction"), others)
    if name in (output.name for output in others):
        raise section.mistake("name", f"{name!r} is the name of another output.")
    return Output(name, source, None if source.at is None else onto, optional=True)


def _source(section: Section, given: Any, model: Source) -> Source:
    """What `given` leaves out is as in `[model]`, but for the place within another file."""
    if not isinstance(given, dict):
        return replace(model, column=given)
    own = Section(section.file, f"{section.path}.output", given)
    own.allow(SOURCE_KEYS)
    inherited = model.dialect
    if {"file", "key", "pattern"} & set(given):
        inherited = replace(inherited, key=None, pattern=None, table=None)
    said = vars(own.dialect(DIALECT))
    return Source(
        own.text("file") or model.file,
        own.get("column", is_column, COLUMN),
        own.get("at", is_column, COLUMN, model.at),
        replace(inherited, **{key: said[key] for key in DIALECT if key in own}),
    )


def _name_of(source: Source, otherwise: str) -> str:
    stem = Path(source.file).stem if source.file and otherwise == "prediction" else otherwise
    return str(source.column or source.dialect.key or stem)


def _unused(name: str, outputs: list[Output]) -> str:
    taken = {output.name for output in outputs}
    names = [name, *(f"{name} ({number})" for number in range(2, len(taken) + 2))]
    return next(one for one in names if one not in taken)


def _is_source(value: Any) -> bool:
    return is_column(value) or (isinstance(value, dict) and bool(value))


def _is_position(value: Any) -> bool:
    return is_number(value) or is_text(value) or isinstance(value, datetime.date)
