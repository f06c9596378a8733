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
from sale_botorch.cli.console import Mistake, duration, say, shown
from sale_botorch.cli.data import Data
from sale_botorch.cli.problem import Problem, read_problem
from sale_botorch.evaluation.program import ProgramError
from sale_botorch.evaluation.program_process import STDERR, STDOUT, tail
from sale_botorch.evaluation.program_templates import spelled

LINES_SHOWN, ROWS_SHOWN = 30, 20
# Rough figures for a forecast: the calls that runs take for each parameter of the program, and
# the seconds that choosing a point takes.
CALLS_EACH, CALLS_EACH_SCALAR = (5, 20), (15, 75)
OWN_SECONDS = 0.5


def check(path: Path) -> int:
    # Its folder must not be taken for a leftover by a run that starts meanwhile.
    scratch = Path(tempfile.mkdtemp(prefix="sale-check-"))
    try:
        problem = read_problem(path, calls=scratch)
        problem.open().close()
        point = problem.starts[0]
        _show_input(problem, point)
        started = time.monotonic()
        try:
            outputs = Calls(problem, stored=False)(point)
        except ProgramError as error:
            raise Mistake(first_call_failed(problem, error)) from None
        seconds = time.monotonic() - started
    finally:
        with suppress(OSError):
            scratch.rmdir()
    say(f"\nThe call took {duration(seconds)}.\n")
    if problem.data is None:
        say(f"Log density: {outputs!r}")
    else:
        _show_outputs(problem.data, outputs)
    if scratch.exists():
        say(f"\nThe call's folder is kept in {scratch}.")
    say(f"\n{_forecast(problem, seconds)}\nNo mistake found. Next: sale run {shown(path)}")
    return 0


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
        name, note = parameter.name, "  (fixed)" * (parameter.fixed is not None)
        if name not in problem.program.names:
            note += "  (read by the likelihood alone)"
        say(f"  {name:<{width}} = {spelled(point[name])}{note}")
    say(f"\nCommand: {shlex.join(word.filled(point) for word in inputs.arguments)}")
    for place, template in inputs.templates.items():
        pairs = zip(template.text.splitlines(), template.filled(point).splitlines(), strict=True)
        lines = [(number, new, new != old) for number, (old, new) in enumerate(pairs, start=1)]
        whole = len(lines) <= LINES_SHOWN
        say(f"\n{place}{'' if whole else ', where it is filled in'}:")
        for number, line, changed in lines:
            if whole or changed:
                say(f"{number:5} {'>' if changed else ' '} {line[:300]}")


def _show_outputs(data: Data, outputs: Any) -> None:
    count = len(data.series[0].observed)
    columns = {data.axis: np.arange(1, count + 1) if data.positions is None else data.positions}
    arrays = outputs.values() if isinstance(outputs, dict) else [outputs]
    for series, array in zip(data.series, arrays, strict=True):
        columns |= {f"{series.label}: data": series.observed, f"{series.label}: program": array}
    widths = [max(len(name), 12) + 2 for name in columns]
    say("".join(name.rjust(width) for name, width in zip(columns, widths, strict=True)))
    rows = np.unique(np.linspace(0, count - 1, ROWS_SHOWN).round().astype(int))
    for row in rows if count > 2 * ROWS_SHOWN else range(count):
        cells = ("missing" if math.isnan(c[row]) else f"{c[row]:.6g}" for c in columns.values())
        say("".join(cell.rjust(width) for cell, width in zip(cells, widths, strict=True)))
    if count > 2 * ROWS_SHOWN:
        say(f"({len(rows)} of {count:,} rows)")


def _forecast(problem: Problem, seconds: float) -> str:
    free = [p for p in problem.parameters if p.fixed is None and p.name in problem.program.names]
    budget, workers = problem.options.get("budget", math.inf), problem.workers or 1
    each = CALLS_EACH_SCALAR if problem.data is None else CALLS_EACH
    few, many = (min(budget, (len(free) + 1) * calls) for calls in each)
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
