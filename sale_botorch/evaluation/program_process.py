"""Running a command in a folder, and telling its faults from those of the machine."""

from __future__ import annotations

import errno
import json
import re
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from sale_botorch.evaluation.outages import Outage

STDOUT, STDERR = "stdout.txt", "stderr.txt"
GUARD = Path(__file__).with_name("program_guard.py")
POLL_SECONDS = 0.05
# With fewer bytes free than this, a failure is put down to the disk.
FULL_DISK = 64 * 1024
NO_SPACE = re.compile("no space left on device|disk quota exceeded", re.IGNORECASE)


def execute(
    command: Sequence[str],
    folder: Path,
    *,
    stdin: str | None,
    output: str | None,
    timeout: float | None,
    unwanted: Callable[[], bool],
) -> str | None:
    """Run `command` to its end, leaving no process behind. Returns the cause of a failure.

    Raises:
        Outage: If it could not start, or was ended from outside.
    """
    order = {"command": command, "stdin": stdin, "output": output}
    order |= {"stdout": STDOUT, "stderr": STDERR}
    guard = subprocess.Popen(
        [sys.executable, "-I", "-S", GUARD],
        cwd=folder,
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        start_new_session=True,
    )
    # Leaving this block in any way closes the pipe, at which the guard ends the program.
    with guard:
        assert guard.stdin is not None and guard.stdout is not None
        started = time.monotonic()
        guard.stdin.write(json.dumps(order).encode() + b"\n")
        while True:
            with suppress(subprocess.TimeoutExpired):
                guard.wait(POLL_SECONDS)
                break
            if unwanted() or _dask_gave_up():
                raise Outage("The call was ended, since its run has stopped.")
            if timeout is not None and time.monotonic() - started > timeout:
                return f"timeout after {timeout:g} s"
        report = json.loads(guard.stdout.read() or "{}")
    if "unstarted" in report:
        hint = " A script needs a first line such as #!/bin/sh." * (
            report["errno"] == errno.ENOEXEC
        )
        raise Outage(f"{command[0]} could not be started: {report['unstarted']}.{hint}")
    if "status" not in report or (report["status"] and "signalled" in report):
        raise Outage(f"{command[0]} was ended from outside, as a scheduler ends a job.")
    if report["status"]:
        return _in_words(report["status"])
    return f"it ended while its child was still writing {output}" if report.get("writing") else None


def tail(path: Path, characters: int) -> str:
    """The end of what a program printed."""
    try:
        with open(path, "rb") as file:
            file.seek(max(0, path.stat().st_size - 4 * characters))
            text = file.read().decode(errors="replace")
    except OSError:
        return ""
    # Colours and other control codes would act on the terminal that shows them.
    text = re.sub(r"\x1b\[[0-9;]*[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f]", "", text).strip()
    return text if len(text) <= characters else "..." + text[-characters:]


def check_disk(folder: Path) -> None:
    """Raise `Outage` if a call in `folder` failed for want of space."""
    if NO_SPACE.search(tail(folder / STDERR, 2000)) or shutil.disk_usage(folder).free < FULL_DISK:
        raise Outage(f"The disk is full at {folder.parent}. Make room, and run again.")


def _in_words(status: int) -> str:
    if status > 0:
        return f"exit status {status}"
    with suppress(ValueError):
        return f"killed by {signal.Signals(-status).name}"
    return f"killed by signal {-status}"


def _dask_gave_up() -> bool:
    """Whether this is a Dask task that its client cancelled, or left behind by dying."""
    if (dask := sys.modules.get("distributed")) is None:
        return False
    try:
        worker = dask.get_worker()
        return bool(worker.state.tasks[worker.get_current_task()].state == "cancelled")
    except (ValueError, KeyError, AttributeError):
        return False
