"""The parent of one call's program, which sees to it that nothing outlives the call.

It runs as a script, in a session of its own, and so survives whatever kills the job. Its standard
input is a pipe from the job: a line of JSON with the order, then silence until the job wants the
call ended or is dead. It answers with a line of JSON. It uses only the standard library.
"""

from __future__ import annotations

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress
from typing import Any

PR_SET_CHILD_SUBREAPER = 36
# A scheduler signals a job's processes one by one, so ours may come just after the program's.
SIGNAL_SPREAD = 0.5


def main() -> None:
    order = json.loads(sys.stdin.buffer.readline())
    report: dict[str, Any] = {}
    if sys.platform == "linux":
        # Orphans then come to us, even those that left the program's session.
        with suppress(ImportError, OSError):
            import ctypes

            ctypes.CDLL(None).prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    signals = [signal.SIGTERM, signal.SIGINT, getattr(signal, "SIGHUP", signal.SIGTERM)]
    for number in signals:
        signal.signal(number, lambda number, _: report.update(signalled=number))
    try:
        program = start(order)
    except OSError as error:
        report.update(unstarted=error.strerror, errno=error.errno)
    else:
        threading.Thread(target=follow_job, args=(program,), daemon=True).start()
        report["status"] = status = program.wait()
        if order["output"] and sys.platform == "linux":
            report["writing"] = any(has_open(pid, order["output"]) for pid in descendants())
        end_all(program)
        if (-status in signals or status - 128 in signals) and "signalled" not in report:
            time.sleep(SIGNAL_SPREAD)
    with suppress(OSError):
        os.write(1, json.dumps(report).encode())
    os._exit(0)


def start(order: dict[str, Any]) -> subprocess.Popen[bytes]:
    with ExitStack() as files:
        return subprocess.Popen(
            order["command"],
            stdin=files.enter_context(open(order["stdin"] or os.devnull, "rb")),
            stdout=files.enter_context(open(order["stdout"], "wb")),
            stderr=files.enter_context(open(order["stderr"], "wb")),
            start_new_session=True,
        )


def follow_job(program: subprocess.Popen[bytes]) -> None:
    os.read(0, 1)
    kill_group(program)


def kill_group(program: subprocess.Popen[bytes]) -> None:
    if sys.platform == "win32":
        if program.poll() is None:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(program.pid)], capture_output=True)
    else:
        with suppress(OSError):
            os.killpg(program.pid, signal.SIGKILL)


def end_all(program: subprocess.Popen[bytes]) -> None:
    """Kill what the program left behind, and return once it is gone."""
    kill_group(program)
    if sys.platform == "linux":
        with suppress(ChildProcessError):
            while True:
                # Without children this raises at once, and spares the walk through /proc.
                os.waitpid(-1, os.WNOHANG)
                if not sum(map(kill, descendants())):
                    return
                os.waitpid(-1, 0)


def kill(pid: int) -> bool:
    try:
        os.kill(pid, signal.SIGKILL)
    except OSError:
        return False
    return True


def descendants() -> list[int]:
    children: dict[int, list[int]] = {}
    for entry in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError, IndexError), open(f"/proc/{entry}/stat", "rb") as file:
            parent = int(file.read().rpartition(b")")[2].split()[1])
            children.setdefault(parent, []).append(int(entry))
    found = [os.getpid()]
    for pid in found:
        found += children.pop(pid, [])
    return found[1:]


def has_open(pid: int, name: str) -> bool:
    with suppress(OSError):
        for descriptor in os.listdir(f"/proc/{pid}/fd"):
            with suppress(OSError):
                if os.path.samefile(f"/proc/{pid}/fd/{descriptor}", name):
                    return True
    return False


if __name__ == "__main__":
    main()
