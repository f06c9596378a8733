"""Carrying a run's calls over to an edited problem file.

A checkpoint goes on under other values of the data by itself. Other positions of the data, other
bounds or priors, or other nuisance parameters need a new checkpoint, made from the old calls.
"""

from __future__ import annotations

import itertools
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from sale_botorch.cli import axes, parameters
from sale_botorch.cli.calls import Calls
from sale_botorch.cli.console import Mistake, say, shown
from sale_botorch.cli.problem import Problem
from sale_botorch.evaluation.program_output import Mismatch, Reading
from sale_botorch.evaluation.tables.text import TableError
from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.likelihoods.layout import read_outputs
from sale_botorch.loop.record import Evaluation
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
    points = [dict(zip(stored.names, e.x, strict=True)) for e in evaluations]
    if evaluations:
        _check_same_model(problem, stored, points[0])
    calls.protect(points)
    old, new = axes.Axes.read(folder), axes.Axes.of(problem)
    moved = (old and old.onto) != (new and new.onto)
    if not moved and _continues(problem, stored):
        _check_size(problem, calls, evaluations)
        return evaluations
    carried = [_carried(problem, *pair) for pair in zip(evaluations, points, strict=True)]
    kept = [evaluation for evaluation in carried if evaluation is not None]
    if moved:
        kept = _interpolated_anew(problem, calls, kept)
    _check_size(problem, calls, kept)
    _swap(problem, stored, kept)
    if evaluations:
        say(f"The problem has changed. {len(kept)} of its {len(evaluations)} calls are reused.")
    return kept


def _check_same_model(problem: Problem, stored: Manifest, point: dict[str, float]) -> None:
    read = {name for name in stored.names if name not in (stored.nuisance or ())}
    now = {p.name: p.fixed for p in problem.parameters if p.name in problem.program.names}
    if (stored.nuisance is None) != (problem.data is None):
        had = "no likelihood" if problem.data else "a likelihood"
    elif read != set(now):
        had = f"a program of {', '.join(sorted(read))}"
    elif other := [name for name, fixed in now.items() if fixed not in (None, point[name])]:
        had = f"{other[0]} = {point[other[0]]:g}"
    elif problem.options.get("seed", stored.seed) != stored.seed:
        had = f"seed = {stored.seed}"
    else:
        return
    raise Mistake(
        f"{problem.path}: the calls in {shown(problem.folder)} were made with {had}. Nothing was "
        f"changed. {start_anew(problem)}"
    )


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
    return replace(old, x=tuple(x), asked=None, details=details)


def _interpolated_anew(problem: Problem, calls: Calls, old: list[Evaluation]) -> list[Evaluation]:
    """The calls with their outputs at the data's present positions, from what each wrote."""
    names, new, misfits = [parameter.name for parameter in problem.parameters], [], []
    for evaluation in old:
        known = calls.stored(dict(zip(names, evaluation.x, strict=True)))
        if known is None or (known[0].grid is None) != (problem.program.onto is None):
            if evaluation.outputs is not None:
                raise Mistake(
                    f"{problem.path}: the stored calls cannot be compared with the data at these "
                    f"positions, since model.at has changed or their tables are gone. Nothing was "
                    f"changed. {start_anew(problem)}"
                )
            new.append(evaluation)
            continue
        try:
            outputs = read_outputs(calls.outputs(known[0]))
        except TableError as error:
            misfits += [error] * (evaluation.outputs is not None)
            cause = evaluation.failure or str(error)
            new.append(replace(evaluation, value=np.nan, outputs=None, failure=cause))
        else:
            # The run works out the log likelihood when it reads the outputs.
            new.append(replace(evaluation, value=0.0, outputs=outputs, failure=None))
    if 2 * len(misfits) > sum(evaluation.outputs is not None for evaluation in old):
        raise _misfit(problem, misfits[0])
    return new


def _check_size(problem: Problem, calls: Calls, evaluations: list[Evaluation]) -> None:
    """Refuse data whose rows do not pair off with the stored outputs."""
    outputs = next((e.outputs for e in evaluations if e.outputs is not None), None)
    if problem.data is None or outputs is None or problem.program.onto is not None:
        return
    table = outputs.flat.reshape(len(outputs.layout.keys), -1).T
    try:
        calls.check_rows(Reading(table, None, False))
    except Mismatch as error:
        raise _misfit(problem, error) from None


def _misfit(problem: Problem, error: TableError) -> Mistake:
    return Mistake(
        f"{problem.path}: the stored calls do not suit the data: {error} Nothing was changed. "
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
    if (new := axes.Axes.of(problem)) is not None:
        replace_file(partial / axes.FILE, new.encoded())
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
