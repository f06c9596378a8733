"""Ending every process that a worker has started, even after the job was killed. Linux only.

A worker marks itself by setting its limit on real-time CPU use to a huge number of our choice. That
limits nothing, and all its descendants inherit it, whatever their parent, session or environment.
As a script, this file waits for the job to end, so it imports only the standard library.
"""

import os
import signal
import sys
import time
from contextlib import suppress

# A job owns this many consecutive marks, one for each worker that it ever starts.
MARKS = 2**20
POLL_SECONDS = 0.2
# A process may start another while we look. One that is stuck on a disk never goes.
SWEEPS = 5


def first_mark() -> int:
    """The start of a range of marks that no other job has."""
    return 2**62 + MARKS * int.from_bytes(os.urandom(5), "big")


def kill_marked(marks: range) -> None:
    """Kill the processes that carry one of these marks."""
    if sys.platform != "linux":
        return
    import resource

    killed: set[int] = set()
    for _ in range(SWEEPS):
        before = len(killed)
        for pid in {int(name) for name in os.listdir("/proc") if name.isdigit()} - killed:
            with suppress(OSError):
                if resource.prlimit(pid, resource.RLIMIT_RTTIME)[0] in marks:
                    os.kill(pid, signal.SIGKILL)
                    killed.add(pid)
        if len(killed) == before:
            return


def outlive(job: int, first: int) -> None:
    """Wait for the parent process to end, then end its workers and theirs."""
    for number in signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2:
        signal.signal(number, signal.SIG_IGN)
    while os.getppid() == job:
        time.sleep(POLL_SECONDS)
    kill_marked(range(first, first + MARKS))


if __name__ == "__main__":
    outlive(*map(int, sys.argv[1:]))
