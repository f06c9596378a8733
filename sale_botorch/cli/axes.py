"""`axes.json`: what a run's folder knows of its outputs beyond their numbers."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sale_botorch.cli.console import Mistake
from sale_botorch.cli.problem import Problem
from sale_botorch.evaluation.program_readings import Output
from sale_botorch.evaluation.tables.dates import NUMBERS, Axis

FILE = "axes.json"


@dataclass(frozen=True)
class Curve:
    """One output: first those that are compared, in the likelihood's order, then the predicted.

    Attributes:
        name: Its key in the checkpoint.
        label: What the report calls it, and `axis` its positions.
        interpolated: Whether the checkpoint's values were interpolated to `positions`.
        source: Where in the program's files it was read. The first releases did not store that.
    """

    name: str | None
    label: str
    axis: str
    positions: list[float] | None
    interpolated: bool
    dated: bool = False
    predicted: bool = False
    source: str | None = None

    @property
    def onto(self) -> list[float] | None:
        return self.positions if self.interpolated else None


def curves_of(problem: Problem) -> list[Curve]:
    """Those of a problem's outputs. A log density has none."""

    def curve(output: Output, label: str, axis: str, at: Axis | None) -> Curve:
        at = at.dated() if at is not None and np.isfinite(at.values).all() else None
        return Curve(
            output.name,
            label,
            "row" if at is None else axis,
            None if at is None else at.values.tolist(),
            output.onto is not None,
            at is not None and at.kind != NUMBERS,
            output.optional,
            ascii(output.source),
        )

    wanted = problem.program.wanted
    series = [(one.label, data.axis, data.at) for data in problem.data_sets for one in data.series]
    compared = [curve(output, *rest) for output, rest in zip(wanted, series, strict=False)]
    return compared + [
        curve(o, str(o.name), str(o.source.at), o.onto) for o in wanted if o.optional
    ]


def read(folder: Path) -> list[Curve]:
    """Those of the run in `folder`. A run from Python has none."""
    try:
        stored = json.loads((folder / FILE).read_bytes())
        return [Curve(**one) for one in stored["outputs"]] if "outputs" in stored else _old(stored)
    except FileNotFoundError:
        return []
    except (ValueError, TypeError, KeyError) as error:
        raise Mistake(f"{folder / FILE} is damaged ({error}). Delete it, and run again.") from None


def are_dated(curves: list[Curve]) -> bool:
    """Whether all the data that have positions have dates."""
    return {one.dated for one in curves if one.positions and not one.predicted} == {True}


def encoded(curves: list[Curve]) -> bytes:
    return json.dumps({"outputs": list(map(asdict, curves))}).encode()


def _old(stored: dict[str, Any]) -> list[Curve]:
    """The first releases had one axis for all outputs, and left their names to the log."""
    shared = stored["axis"], stored["positions"], stored["interpolated"]
    return [Curve(None, label, *shared) for label in stored["labels"]]
