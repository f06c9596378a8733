"""`sale status` and `sale report`, which read a checkpoint and leave its job alone."""

from __future__ import annotations

import time
from dataclasses import dataclass
from pathlib import Path

from sale_botorch.cli import axes, outputs
from sale_botorch.cli.advice import for_the_command_line
from sale_botorch.cli.console import Mistake, duration, say, shown
from sale_botorch.cli.problem import run_folder
from sale_botorch.cli.sections import load
from sale_botorch.loop.record import Evaluation
from sale_botorch.results.failures import failure_counts
from sale_botorch.results.result import Result
from sale_botorch.runs.blame import has_failed
from sale_botorch.runs.sale import SALE
from sale_botorch.storage import log
from sale_botorch.storage.checkpoint import LOCK, LOG, find_manifest
from sale_botorch.storage.lock import is_held

# `sale run` holds this from before its first call, when there is no checkpoint to lock yet.
JOB_LOCK = "job.lock"


@dataclass
class Stored:
    """What a folder holds. Without a `result`, `reason` says why there is none."""

    names: tuple[str, ...]
    evaluations: list[Evaluation]
    result: Result | None = None
    reason: str = ""


def status(path: Path) -> int:
    folder = _folder(path)
    running, stored = _is_running(folder), read_folder(folder)
    causes = [row.failure or "" for row in stored.evaluations if has_failed(row)]
    line = f"{shown(folder)}: {'running' if running else 'not running'}, "
    line += f"{len(stored.evaluations)} calls, {len(causes)} failed"
    if stored.evaluations:
        line += f"; last written {duration(time.time() - (folder / LOG).stat().st_mtime)} ago"
    say(f"{line}.\n")
    if stored.result is not None:
        say(summary(stored.result, folder))
    else:
        say("\n".join([*failure_counts(causes), f"No result: {stored.reason}"]))
    return 0


def report(path: Path) -> int:
    folder = _folder(path)
    stored = read_folder(folder)
    if stored.result is not None:
        outputs.write_result(folder, stored.result)
    else:
        outputs.write_no_result(folder, stored.names, stored.evaluations, stored.reason)
        say(f"No result: {stored.reason}")
    say(f"Wrote {shown(folder / outputs.REPORT)}")
    return 0


def summary(result: Result, folder: Path) -> str:
    return for_the_command_line(result.summary(), axes.are_dated(axes.read(folder)))


def read_folder(folder: Path) -> Stored:
    if (manifest := find_manifest(folder)) is None:
        return Stored((), [], reason="No call has been recorded yet.")
    stored = Stored(manifest.names, log.read(folder / LOG, manifest.names)[0])
    try:
        stored.result = SALE.load(folder).result()
    except RuntimeError as error:
        stored.reason = for_the_command_line(str(error))
    except ValueError as error:
        stored.reason = f"{error} In Python, result.report().save(path) then writes the report."
    return stored


def _folder(path: Path) -> Path:
    """The folder itself, or that of a problem file."""
    folder = run_folder(path, load(path).section("run")) if path.is_file() else path
    if not (folder / JOB_LOCK).exists() and find_manifest(folder) is None:
        beside = folder.with_name(f"{folder.name}.run") if folder.name else folder
        runs = [beside] if beside.is_dir() else sorted(folder.glob("*.run"))
        hint = f" Did you mean {shown(runs[0])}?" if runs else ""
        raise Mistake(f"There is no run in {shown(folder)}.{hint}")
    return folder


def _is_running(folder: Path) -> bool:
    return any(is_held(folder / name) for name in (JOB_LOCK, LOCK))
