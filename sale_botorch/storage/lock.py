"""The sole right to write a folder, also among the nodes of a cluster.

The operating system's lock ends with its process, but on many shared file systems other nodes do
not see it. So the holder also writes its name in the file, and touches the file as a heartbeat.
"""

import errno
import os
import socket
import sys
import threading
import time
import warnings
import weakref
from contextlib import suppress
from pathlib import Path
from typing import IO

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

HELD = (errno.EACCES, errno.EAGAIN, errno.EDEADLK)
# Some file systems keep times to the second, so a faster heartbeat would not show.
HEARTBEAT_SECONDS = 2.0
# A holder that misses this many heartbeats is taken for dead. Its next job waits that long.
MISSED_HEARTBEATS = 3
LOOKS_PER_HEARTBEAT = 10


class Lock:
    """Held until `release`, or until the process ends."""

    def __init__(self, path: Path) -> None:
        file = open(path, "a+b", buffering=0)  # noqa: SIM115 (open for as long as the lock is held)
        released, name = threading.Event(), f"{socket.gethostname()} {os.getpid()}"
        self.release: weakref.finalize[..., Lock] = weakref.finalize(self, file.close)
        _LOCKS.add(self)
        try:
            if holder := _holder(path, file):
                raise RuntimeError(
                    f"The checkpoint {path.parent} is locked: {holder} is writing to it. Stop "
                    "that job or close() that SALE, use another folder, or read with SALE.load."
                )
        except BaseException:
            self.release()
            raise
        # Windows shares its locks among machines, and lets nobody else read a locked file.
        if sys.platform != "win32":
            self.release.detach()
            self.release = weakref.finalize(self, _release, file, name, released, os.getpid())
            with suppress(OSError):  # A full disk is reported by the first write that matters.
                file.truncate(0)
                file.write(name.encode())
                os.fsync(file.fileno())
            threading.Thread(target=_beat, args=(path, released), daemon=True).start()


def is_held(path: Path) -> bool:
    """Whether a job holds this lock. Nothing is written."""
    try:
        with open(path, "rb", buffering=0) as file, warnings.catch_warnings(action="ignore"):
            return _holder(path, file, shared=True) is not None
    except OSError:
        return False


def _holder(path: Path, file: IO[bytes], shared: bool = False) -> str | None:
    """Take the system's lock on `file`, and say who holds the folder if somebody else does."""
    try:
        if sys.platform == "win32":
            file.seek(0)
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            return None
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in HELD:
            return "another run"
        warnings.warn(
            f"The file system of {path.parent} has no locks ({error.strerror}). Make sure that "
            "only one job at a time uses this checkpoint.",
            stacklevel=3,
        )
    host, _, pid = _name_in(file).rpartition(" ")
    if not pid.isdecimal() or (host == socket.gethostname() and not _exists(int(pid))):
        return None
    return f"another run (process {pid} on {host})" if _has_heartbeat(path) else None


def _name_in(file: IO[bytes]) -> str:
    file.seek(0)
    return file.read().decode(errors="replace")


def _exists(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except (OSError, OverflowError) as error:
        return isinstance(error, PermissionError)
    return True


def _has_heartbeat(path: Path) -> bool:
    """Whether the file's time changes. The nodes' clocks may disagree, so its age says nothing."""

    def touched() -> int:
        # NFS answers from a cache unless the file is opened anew.
        with open(path, "rb") as file:
            return os.fstat(file.fileno()).st_mtime_ns

    first = touched()
    for _ in range(MISSED_HEARTBEATS * LOOKS_PER_HEARTBEAT):
        time.sleep(HEARTBEAT_SECONDS / LOOKS_PER_HEARTBEAT)
        if touched() != first:
            return True
    return False


def _beat(path: Path, released: threading.Event) -> None:
    while not released.wait(HEARTBEAT_SECONDS):
        with suppress(OSError):
            os.utime(path)


def _release(file: IO[bytes], name: str, released: threading.Event, pid: int) -> None:
    with file, suppress(OSError):
        if os.getpid() == pid:
            released.set()
            if _name_in(file) == name:
                file.truncate(0)


_LOCKS: weakref.WeakSet[Lock] = weakref.WeakSet()


def _drop_inherited_locks() -> None:
    # A forked worker shares the lock, and would keep it after its parent was killed.
    for lock in list(_LOCKS):
        lock.release()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_drop_inherited_locks)
