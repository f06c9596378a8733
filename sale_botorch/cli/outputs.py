"""The files that a run leaves for people: `report.html`, `draws.csv` and `summary.json`."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sale_botorch.cli import axes, summary
from sale_botorch.cli.advice import for_the_command_line
from sale_botorch.cli.axes import Curve
from sale_botorch.cli.predictions import PREDICTION_COLUMNS, prediction_rows
from sale_botorch.cli.problem import CALLS
from sale_botorch.evaluation.program import FAILED, FAILURE
from sale_botorch.evaluation.program_process import STDERR, tail
from sale_botorch.loop.record import Evaluation
from sale_botorch.results.report import Report, failure
from sale_botorch.results.report_page import FAILURES_SHOWN, Failure
from sale_botorch.results.result import DRAWS, Result
from sale_botorch.runs.blame import has_failed
from sale_botorch.storage.files import replace_file

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

REPORT, DRAWS_FILE, SUMMARY = "report.html", "draws.csv", "summary.json"
PREDICTIONS = "predictions.csv"
PRINTED_LENGTH = 1500
KEPT = re.compile(r"ProgramError: (.*?)(?:; stderr: .*)? \[kept in .*[/\\](failed-[\w-]+)\]")
# A spreadsheet takes a cell that begins so for a formula.
FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")


def write_result(folder: Path, result: Result) -> list[str]:
    """Returns the names of the files."""
    draws = result.sample(DRAWS, seed=0).tolist()
    replace_file(folder / DRAWS_FILE, draws_csv(result.names, draws))
    report = result.report()
    curves = axes.read(folder)
    reworded = partial(for_the_command_line, dated=axes.are_dated(curves))
    notes = report.notes = list(map(reworded, report.notes))
    if report.fit is not None:
        report.fit = report.fit._replace(notes=list(map(reworded, report.fit.notes)))
        notes = [*notes, *report.fit.notes]
    replace_file(folder / SUMMARY, summary.of_result(result, notes, reworded))
    compared, predicted = ([c for c in curves if c.predicted == flag] for flag in (False, True))
    if "fit" in report.figures and compared:
        report.figures["fit"] = partial(_plot_fit, result, compared)
    if "information" in report.figures and compared:
        report.figures["information"] = partial(_plot_information, result, compared)
    _write_report(folder, report)
    if not predicted:
        (folder / PREDICTIONS).unlink(missing_ok=True)
        return [REPORT, DRAWS_FILE, SUMMARY]
    replace_file(
        folder / PREDICTIONS, draws_csv(PREDICTION_COLUMNS, prediction_rows(result, predicted))
    )
    return [REPORT, DRAWS_FILE, PREDICTIONS, SUMMARY]


def write_no_result(
    folder: Path, names: Sequence[str], evaluations: Sequence[Evaluation], reason: str
) -> None:
    """For a run that has no posterior, or one that cannot be worked out here."""
    failures = [
        failure(number, zip(names, row.x, strict=True), row.failure)
        for number, row in enumerate(evaluations, start=1)
        if has_failed(row)
    ]
    calls, failed = len(evaluations), len(failures)
    # A run takes back the failures that stopped it, but their folders are there.
    recorded = {match[2] for one in failures if (match := KEPT.fullmatch(one.cause))}
    for note in sorted((folder / CALLS).glob(f"{FAILED}*/{FAILURE}")):
        if note.parent.name not in recorded:
            cause, _, point = note.read_text("utf-8", errors="replace").strip().rpartition("\n")
            failures.append(_with_folder(Failure("Not counted", point, cause), note.parent))
    for name in (DRAWS_FILE, PREDICTIONS):
        (folder / name).unlink(missing_ok=True)
    replace_file(folder / SUMMARY, summary.of_no_result(calls, failed, reason))
    facts = {"Good calls": f"{calls - failed:,}", "Failed calls": f"{len(failures):,}"}
    _write_report(folder, Report(False, "The run has no result.", [reason], facts, failures))


def draws_csv(names: Sequence[str], rows: Sequence[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(
        ["'" + cell if isinstance(cell, str) and FORMULA.match(cell) else cell for cell in row]
        for row in (names, *rows)
    )
    # Excel reads UTF-8 as such only after a byte-order mark, which other programs trip over.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _write_report(folder: Path, report: Report) -> None:
    # Nobody is there to look at a window, and a cluster has none.
    os.environ["MPLBACKEND"] = "Agg"
    report.title = Path(os.path.abspath(folder)).name.removesuffix(".run")
    for index, one in enumerate(report.failures[:FAILURES_SHOWN]):
        if (kept := KEPT.fullmatch(one.cause)) and (call := folder / CALLS / kept[2]).is_dir():
            report.failures[index] = _with_folder(one._replace(cause=kept[1]), call)
    replace_file(folder / REPORT, report.html().encode(errors="replace"))


def _with_folder(one: Failure, call: Path) -> Failure:
    cause = f"{one.cause.rstrip('.')}. Its folder is {CALLS}/{call.name}"
    return one._replace(cause=cause, printed=tail(call / STDERR, PRINTED_LENGTH))


def _plot_fit(result: Result, curves: list[Curve]) -> Figure:
    figure = result.plot_fit(_positions(curves))
    for panel, curve in zip(figure.axes, curves, strict=False):
        panel.set_ylabel(curve.label, parse_math=False, usetex=False)
        _name_axis(panel, curve)
    return figure


def _plot_information(result: Result, curves: list[Curve]) -> Figure:
    figure = result.plot_information(_positions(curves))
    # It has a column for each series, unless there are too many.
    top = [panel for panel in figure.axes if panel.get_title()]
    if len(top) == len(curves):
        for first, last, curve in zip(top, figure.axes[-len(top) :], curves, strict=True):
            first.set_title(curve.label, parse_math=False, usetex=False, fontsize=10)
            _name_axis(last, curve)
    return figure


def _positions(curves: list[Curve]) -> Any:
    return {c.name: c.positions for c in curves if c.name is not None} or curves[0].positions


def _name_axis(panel: Axes, curve: Curve) -> None:
    if curve.positions is None:
        return
    panel.set_xlabel(curve.axis, parse_math=False, usetex=False)
    ordered = sorted(curve.positions)
    if curve.dated:
        from matplotlib import dates

        # Matplotlib counts days from 1970 too.
        panel.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif ordered[0] > 0 and ordered[len(ordered) // 2] < ordered[-1] / 10:
        # Positions that were spread by ratios would crowd at one end of a linear axis.
        panel.set_xscale("log")
