"""Carrying a run's calls over to an edited problem file.

A checkpoint goes on under other values of the data by itself. Other positions of the data, other
outputs, bounds, priors or nuisance parameters need a new checkpoint, made from the old calls.
"""

from __future__ import annotations

import itertools
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from sale_botorch.cli import axes, parameters
from sale_botorch.cli.advice import UNCHANGED
from sale_botorch.cli.axes import Curve
from sale_botorch.cli.calls import Calls
from sale_botorch.cli.console import Mistake, say, shown
from sale_botorch.cli.problem import Problem
from sale_botorch.cli.stored import load
from sale_botorch.evaluation.program import SEED
from sale_botorch.evaluation.program_axes import Mismatch, Reading
from sale_botorch.evaluation.program_readings import Readings
from sale_botorch.evaluation.tables.text import ColumnError, TableError
from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.likelihoods.layout import read_outputs
from sale_botorch.loop.record import Evaluation
from sale_botorch.models.observations import Note
from sale_botorch.space import Space
from sale_botorch.storage import log
from sale_botorch.storage.checkpoint import LIKELIHOOD, LOG, MANIFEST, STATE, find_manifest
from sale_botorch.storage.files import replace_file
from sale_botorch.storage.manifest import Manifest
from sale_botorch.storage.settings import Settings

# The new checkpoint is made in CARRIED, and then copied over the old, which is kept in EARLIER.
CARRIED, EARLIER = "carried", "earlier"
FILES = (MANIFEST, LOG, STATE, LIKELIHOOD, axes.FILE)


def start_anew(problem: Problem) -> str:
    return (
        f"To start anew, move {shown(problem.folder)} away, or name another folder in [run], as "
        'checkpoint = "name".'
    )


def prepare(problem: Problem, calls: Calls) -> list[Evaluation]:
    """Make the folder's checkpoint one that `problem` can go on from, and return its calls."""
    folder = problem.folder
    _finish_swap(folder)
    if (stored := find_manifest(folder)) is None:
        return []
    evaluations = log.read(folder / LOG, stored.names)[0]
    points = [_point(stored.names, evaluation) for evaluation in evaluations]
    added = _added_constants(problem, stored, points[0]) if evaluations else {}
    calls.protect([point | added for point in points])
    old, new = _named(axes.read(folder), evaluations, calls), axes.curves_of(problem)
    same = not problem.data or _same_outputs(old, new)
    if same and _continues(problem, stored):
        _check_size(problem, evaluations)
        return evaluations
    names = [name for name in problem.program.names if name not in added]
    kept = [
        (moved, calls.path(point, names))
        for evaluation, point in zip(evaluations, points, strict=True)
        if (moved := _carried(problem, evaluation, point | added)) is not None
    ]
    carried = [e for e, _ in kept] if same else _read_anew(problem, calls, kept, old, new)
    _check_size(problem, carried)
    _swap(problem, stored, carried)
    for point in points if added else ():
        if (path := calls.path(point, names)) and path.exists():
            shutil.copy(path, str(calls.path(point | added)))
    if evaluations:
        say(_reused(problem, calls, carried, len(evaluations)))
    return carried


@contextmanager
def undone_if_refused(folder: Path) -> Iterator[None]:
    """Put the checkpoint back as it was if an error says that nothing was changed.

    Whether the program is still the same shows only once its calls have been carried over.
    """
    _finish_swap(folder)
    before = {name: (folder / name).read_bytes() for name in FILES if (folder / name).exists()}
    known = set(folder.glob(f"{EARLIER}/*"))
    try:
        yield
    except BaseException as error:
        if UNCHANGED in " ".join([str(error), *getattr(error, "__notes__", ())]):
            partial = folder / f"{CARRIED}.partial"
            shutil.rmtree(partial, ignore_errors=True)
            now = {name: (folder / name).read_bytes() for name in FILES if (folder / name).exists()}
            if now != before:
                partial.mkdir()
                for name, content in before.items():
                    replace_file(partial / name, content)
                partial.rename(folder / CARRIED)
                _finish_swap(folder)
            for archive in set(folder.glob(f"{EARLIER}/*")) - known:
                shutil.rmtree(archive)
            with suppress(OSError):
                (folder / EARLIER).rmdir()
        raise


def _point(names: Sequence[str], evaluation: Evaluation) -> dict[str, float]:
    """All that a call was given."""
    seed = {} if evaluation.seed is None else {SEED: evaluation.seed}
    return {**dict(zip(names, evaluation.x, strict=True)), **seed}


def _added_constants(
    problem: Problem, stored: Manifest, point: dict[str, float]
) -> dict[str, float]:
    """The fixed values that the program did not read before, as for a new experiment.

    Raises:
        Mistake: If the stored calls are of another model.
    """
    read = {name for name in stored.names if name not in (stored.nuisance or ())}
    now = {p.name: p.fixed for p in problem.parameters if p.name in problem.program.names}
    added = {name: fixed for name, fixed in now.items() if name not in read and fixed is not None}
    if (stored.nuisance is None) != (problem.data is None):
        had = "no likelihood" if problem.data else "a likelihood"
    elif read != set(now) - set(added):
        had = f"a program of {', '.join(sorted(read))}"
    elif other := [name for name in now if name in read and now[name] not in (None, point[name])]:
        had = f"{other[0]} = {point[other[0]]:g}"
    elif problem.options.get("seed", stored.seed) != stored.seed:
        had = f"seed = {stored.seed}"
    else:
        return added
    raise Mistake(
        f"{problem.path}: the calls in {shown(problem.folder)} were made with {had}. {UNCHANGED} "
        f"{start_anew(problem)}"
    )


def _named(curves: list[Curve], evaluations: list[Evaluation], calls: Calls) -> list[Curve]:
    """The first releases named their outputs, after the program's columns, only in the log."""
    keys = next((e.outputs.layout.keys for e in evaluations if e.outputs is not None), ())
    if not curves or curves[0].source is not None or len(keys) != len(curves):
        return curves
    if keys != (None,):
        by_name = {str(one.source.column): one.source.column for one in calls.program.wanted}
        calls.old_columns = [by_name.get(str(key), key) for key in keys]
    return [replace(curve, name=key) for curve, key in zip(curves, keys, strict=True)]


def _same_outputs(old: list[Curve], new: list[Curve]) -> bool:
    """Whether the checkpoint's outputs are what the calls' readings would give now."""
    return (
        len(old) == len(new)
        and all(map(_is_same, old, new))
        and all(a.name == b.name for a, b in zip(old, new, strict=True))
    )


def _is_same(old: Curve, new: Curve) -> bool:
    # The first releases gave both sides of a step the same value.
    steps = old.source is None and old.onto is not None and len(set(old.onto)) < len(old.onto)
    return old.onto == new.onto and old.source in (None, new.source) and not steps


def _continues(problem: Problem, stored: Manifest) -> bool:
    space = Space(**parameters.arguments(problem.parameters), pass_as="dict")
    comparison = Comparison(space, **problem.comparison()) if problem.data else None
    seed, noise = problem.options.get("seed", stored.seed), problem.options.get("noise") or None
    try:
        stored.continued_by(Settings(space, stored.config(), seed, noise, 0, None, (), comparison))
    except ValueError:
        return False
    return True


def _carried(problem: Problem, old: Evaluation, point: dict[str, float]) -> Evaluation | None:
    """`old` under the present parameters, or None if it lies outside their bounds."""
    x = []
    for parameter in problem.parameters:
        (low, high), name = parameter.support, parameter.name
        if name in point and low <= point[name] <= high:
            x.append(point[name])
        elif name in problem.program.names:
            return None
        else:
            x.append(float(problem.starts[0][name]))
    details = {key: value for key, value in old.details.items() if key.endswith("_seconds")}
    # What was predicted for it, and the check that it served, were of another posterior.
    note = None if old.note is None else Note(old.note.purpose)
    return replace(old, x=tuple(x), asked=None, details=details, note=note)


def _read_anew(
    problem: Problem,
    calls: Calls,
    kept: list[tuple[Evaluation, Path | None]],
    old: list[Curve],
    new: list[Curve],
) -> list[Evaluation]:
    """The calls with the outputs that are wanted now, as far as what each wrote has them."""
    # Where a call's file is gone, the log still has the outputs that have not moved.
    logged = {
        now.name: then.name
        for then, now in itertools.product(old, new)
        if _is_same(then, now) and (then.source or then.label == now.label)
    }
    compared = [curve.name for curve in new if not curve.predicted]
    carried, misfits = [], []
    for evaluation, path in kept:
        known = path and load(path, problem.program, calls.old_columns)
        readings, before = known.readings if known else Readings(), evaluation.outputs
        arrays = {} if before is None else before.layout.unflatten(before.flat)
        arrays = arrays if isinstance(arrays, dict) else {None: arrays}
        arrays = {now: arrays[then] for now, then in logged.items() if then in arrays}
        try:
            for output in problem.program.wanted:
                error = readings.errors.get(output.source)
                # A changed program may have a column that the old one had not.
                if (
                    error
                    and not output.optional
                    and known
                    and (known.current or not isinstance(error, ColumnError))
                ):
                    raise error
            values = problem.program.outputs(readings)
        except TableError as error:
            misfits += [error] * (before is not None)
            cause = evaluation.failure or str(error)
            carried.append(replace(evaluation, value=np.nan, outputs=None, failure=cause))
            continue
        arrays |= values if isinstance(values, dict) else {None: values}
        if any(name in arrays for name in compared):
            # The run works out the log likelihood when it reads the outputs.
            outputs = read_outputs(
                arrays.get(None, {c.name: arrays[c.name] for c in new if c.name in arrays})
            )
            carried.append(replace(evaluation, value=0.0, outputs=outputs, failure=None))
        elif before is None:
            carried.append(evaluation)
        else:
            raise Mistake(
                f"{problem.path}: the stored calls have none of the outputs that are compared now, "
                f"or their tables are gone. {UNCHANGED} {start_anew(problem)}"
            )
    if 2 * len(misfits) > sum(evaluation.outputs is not None for evaluation, _ in kept):
        raise _misfit(problem, misfits[0])
    return carried


def _check_size(problem: Problem, evaluations: list[Evaluation]) -> None:
    """Refuse data whose rows do not pair off with the stored outputs."""
    outputs = next((e.outputs for e in evaluations if e.outputs is not None), None)
    for output in problem.program.wanted if outputs is not None else ():
        if outputs and output.onto is None and output.name in outputs.layout.keys:
            try:
                output.of(Reading(np.zeros(outputs.layout.shape(output.name))))
            except Mismatch as error:
                raise _misfit(problem, error) from None


def _reused(problem: Problem, calls: Calls, carried: list[Evaluation], count: int) -> str:
    text = f"The problem has changed. {len(carried)} of its {count} calls are reused"
    names = [parameter.name for parameter in problem.parameters]
    known = carried and calls.stored(_point(names, carried[0]))
    text += "." if not known or known.current else ", if the program still gives what it gave."
    for output in problem.program.wanted:
        lacking = sum(
            bool(e.outputs) and output.name not in e.outputs.layout.keys
            for e in carried
            if e.outputs
        )
        if lacking:
            text += f" {lacking} of them have no {output.name!r}."
            text += " To predict it, make more: set tolerance = 0 and a budget." * output.optional
    return text


def _misfit(problem: Problem, error: TableError) -> Mistake:
    return Mistake(
        f"{problem.path}: the stored calls do not suit the data: {error} {UNCHANGED} "
        f"{start_anew(problem)}"
    )


def _swap(problem: Problem, stored: Manifest, evaluations: list[Evaluation]) -> None:
    folder = problem.folder
    partial = folder / f"{CARRIED}.partial"
    shutil.rmtree(partial, ignore_errors=True)
    seed = problem.options.get("seed", stored.seed)
    problem.open(checkpoint=partial, seed=seed, config=stored.config(), x0=None).close()
    names = [parameter.name for parameter in problem.parameters]
    replace_file(partial / LOG, b"".join(log.encode(row, names) for row in evaluations))
    if curves := axes.curves_of(problem):
        replace_file(partial / axes.FILE, axes.encoded(curves))
    archives = (folder / EARLIER / str(number) for number in itertools.count(1))
    archive = next(path for path in archives if not path.exists())
    archive.mkdir(parents=True)
    for name in FILES:
        if (folder / name).exists():
            replace_file(archive / name, (folder / name).read_bytes())
    partial.rename(folder / CARRIED)
    _finish_swap(folder)


def _finish_swap(folder: Path) -> None:
    """Put the new checkpoint in place. After a crash, doing so again ends in the same state."""
    if not (carried := folder / CARRIED).is_dir():
        return
    for name in FILES:
        if (carried / name).exists():
            replace_file(folder / name, (carried / name).read_bytes())
        else:
            (folder / name).unlink(missing_ok=True)
    shutil.rmtree(carried.rename(folder / f"{CARRIED}.partial"))
