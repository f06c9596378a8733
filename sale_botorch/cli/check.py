"""`sale check`: one call, shown in full."""

from __future__ import annotations

import math
import os
import shlex
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sale_botorch.cli.calls import Calls
from sale_botorch.cli.console import Mistake, duration, say, shown, warn
from sale_botorch.cli.data import Data
from sale_botorch.cli.problem import Problem, read_problem
from sale_botorch.evaluation.program import ProgramError
from sale_botorch.evaluation.program_process import STDERR, STDOUT, tail
from sale_botorch.evaluation.program_readings import Readings
from sale_botorch.evaluation.program_templates import spelled
from sale_botorch.evaluation.tables.cells import Row
from sale_botorch.evaluation.tables.dates import Axis
from sale_botorch.evaluation.tables.text import TableError

LINES_SHOWN, ROWS_SHOWN, VALUES_SHOWN = 30, 20, 6
LIMITS = {-1: "<", 0: "", 1: ">"}
# Rough figures for a forecast: the calls that runs take for each parameter of the program, and
# the seconds that choosing a point takes.
CALLS_EACH, CALLS_EACH_SCALAR = (5, 20), (15, 75)
OWN_SECONDS = 0.5
# The fewest calls that a run with many parameters is likely to take.
FIELD_CALLS = 200


def check(path: Path) -> int:
    # Its folder must not be taken for a leftover by a run that starts meanwhile.
    scratch = Path(tempfile.mkdtemp(prefix="sale-check-"))
    try:
        problem = read_problem(path, calls=scratch)
        problem.open().close()
        point = problem.program.seeded(problem.starts[0], 1 if problem.stochastic else None)
        _show_input(problem, point)
        started = time.monotonic()
        try:
            outputs, readings = Calls(problem, keep=False).call(point)
        except ProgramError as error:
            raise Mistake(first_call_failed(problem, error)) from None
        seconds = time.monotonic() - started
    finally:
        with suppress(OSError):
            scratch.rmdir()
    say(f"\nThe call took {duration(seconds)}.")
    by_name = outputs if isinstance(outputs, dict) else {None: outputs}
    if problem.data is None:
        say(f"\nLog density: {by_name[problem.program.wanted[0].name]!r}")
    for data in problem.data_sets:
        say(f"\n{data.source}:" if len(problem.data_sets) > 1 else "")
        _show_outputs(data, by_name)
    _show_predictions(problem, by_name)
    left_out = {data.source: data.left_out for data in problem.data_sets} | readings.left_out
    for source, rows in left_out.items():
        _show_left_out(source, rows)
    if scratch.exists():
        say(f"\nThe call's folder is kept in {scratch}.")
    verdict = "No mistake found." if check_predictions(problem, readings) else "See the warning."
    say(f"\n{_forecast(problem, seconds)}\n{verdict} Next: sale run {shown(path)}")
    return 0


def check_predictions(problem: Problem, readings: Readings) -> bool:
    """Whether the first call gave all that is to be predicted. It may lack one, with a warning."""
    causes = []
    for output in (one for one in problem.program.wanted if one.optional):
        try:
            if output.source in readings.errors:
                raise readings.errors[output.source]
            if output.source in readings.found:
                output.of(readings.found[output.source])
        except TableError as error:
            causes.append(
                f"sale: warning: the first call has no {output.name!r} to predict: {error}"
            )
    for cause in causes:
        warn(cause)
    return not causes


def first_call_failed(problem: Problem, error: ProgramError) -> str:
    """The message for a failure at the problem's first point."""
    lines = [f"{problem.path}: the first call failed: {error.cause.partition('; stderr: ')[0]}"]
    for name in (STDERR, STDOUT):
        if said := tail(error.folder / name, 600):
            lines += [f"The end of its {name}:", *(f"    {line}" for line in said.splitlines())]
            break
    lines.append(f"Its folder is kept: {error.folder}")
    lines.append("If only that point is at fault, give another in [run], as x0 = { name = value }.")
    return "\n".join(lines)


def _show_input(problem: Problem, point: Mapping[str, float]) -> None:
    inputs, width = problem.program.inputs, max(map(len, point))
    say("One call, at:")
    for parameter in problem.parameters:
        if (block := parameter.block) and parameter.name != f"{block.name}[1]":
            continue
        name, note = parameter.name, "  (fixed)" * (parameter.fixed is not None)
        if name not in problem.program.names:
            note += "  (read by the likelihood alone)"
        note += f"  (the first of {len(block.names)})" if block else ""
        say(f"  {name:<{width}} = {spelled(point[name])}{note}")
    say(f"\nCommand: {shlex.join(word.filled(point) for word in inputs.arguments)}")
    for place, template in inputs.templates.items():
        pairs = zip(template.text.splitlines(), template.filled(point).splitlines(), strict=True)
        lines = [(number, new, new != old) for number, (old, new) in enumerate(pairs, start=1)]
        whole = len(lines) <= LINES_SHOWN
        say(f"\n{place}{'' if whole else ', where it is filled in'}:")
        shown = [(number, line, changed) for number, line, changed in lines if whole or changed]
        for number, line, changed in shown[:LINES_SHOWN]:
            say(f"{number:5} {'>' if changed else ' '} {line[:300]}")
        if len(shown) > LINES_SHOWN:
            say(f"({LINES_SHOWN} of {len(shown):,} lines)")


def _show_outputs(data: Data, outputs: Mapping[str | None, Any]) -> None:
    count = len(data.series[0].observed)
    rows = np.unique(np.linspace(0, count - 1, ROWS_SHOWN).round().astype(int))
    rows = rows if count > 2 * ROWS_SHOWN else np.arange(count)
    at = data.at or Axis(np.arange(1.0, count + 1))
    columns = [[data.axis, *map(at.shown, at.values[rows])]]
    for series in data.series:
        sides = series.settings.get("censored", np.zeros(count))[rows]
        pairs = zip(sides, series.observed[rows], strict=True)
        columns.append([f"{series.label}: data", *(LIMITS[s] + _number(y) for s, y in pairs)])
        columns.append([f"{series.label}: program", *map(_number, outputs[series.output][rows])])
    widths = [max(12, *map(len, column)) + 2 for column in columns]
    for cells in zip(*columns, strict=True):
        say("".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True)))
    if len(rows) < count:
        say(f"({len(rows)} of {count:,} rows)")


def _show_predictions(problem: Problem, outputs: Mapping[str | None, Any]) -> None:
    for output in problem.program.wanted:
        if output.optional and output.name in outputs:
            values = np.ravel(outputs[output.name])
            more = f", ... ({values.size:,} values)" * (values.size > VALUES_SHOWN)
            listed = ", ".join(map(_number, values[:VALUES_SHOWN]))
            say(f"\nPredicted, {output.name}: {listed}{more}")


def _show_left_out(source: str, rows: list[Row]) -> None:
    if not rows:
        return
    say(f"\nLeft out of {source}:")
    # Of many, those with numbers are the likeliest to be wrongly left out.
    first = sorted(rows, key=lambda row: -sum(map(str.isdigit, "".join(row.cells))))[:LINES_SHOWN]
    for row in sorted(first):
        say(f"{row.line:5}   {(row.uncut or row.text or ', '.join(row.cells)).rstrip()[:200]}")
    if len(rows) > LINES_SHOWN:
        say(f"({LINES_SHOWN} of {len(rows):,} lines)")


def _number(value: float) -> str:
    return "missing" if math.isnan(value) else f"{value:.6g}"


def _forecast(problem: Problem, seconds: float) -> str:
    from sale_botorch.space.space import FEW_PARAMETERS
    from sale_botorch.storage.settings import default_budget

    free = [p for p in problem.parameters if p.fixed is None and p.name in problem.program.names]
    budget, workers = problem.options.get("budget", math.inf), problem.workers or 1
    each = CALLS_EACH_SCALAR if problem.data is None or problem.stochastic else CALLS_EACH
    few, many = (min(budget, (len(free) + 1) * calls) for calls in each)
    if len(free) > FEW_PARAMETERS:
        few, many = (min(budget, calls) for calls in (FIELD_CALLS, default_budget(len(free))))
    if problem.options.get("tolerance") == 0 and budget < math.inf:
        few = many = budget
    # Calls overlap with one another and with the choice of points, but choices do not.
    pace = max((seconds + OWN_SECONDS) / workers, OWN_SECONDS)
    calls = f"{few}" if few == many else f"{few} to {many}"
    span = " to ".join(dict.fromkeys(duration(pace * n) for n in (few, many)))
    text = (
        f"A run should take about {calls} calls: {span} with {workers} worker{'s' * (workers > 1)}."
    )
    if problem.scheduler is None and workers > (cores := os.cpu_count() or 1):
        text += f" This machine has only {cores} cores."
    return text
