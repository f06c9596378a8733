"""Writes that survive a crash, and a lock that does not."""

import errno
import os
import sys
import time
import warnings
import weakref
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import IO

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

# Windows refuses to replace a file while a reader has it open, which lasts only a moment.
REPLACE_ATTEMPTS, REPLACE_PAUSE = 100, 0.05
HELD = (errno.EACCES, errno.EAGAIN, errno.EDEADLK)


def sync(file: IO[bytes]) -> None:
    """Return once what was written to `file` is on the disk."""
    file.flush()
    os.fsync(file.fileno())
    if sys.platform == "darwin":
        # There, fsync stops at the drive's cache. Network volumes refuse to go further.
        with suppress(OSError):
            fcntl.fcntl(file.fileno(), fcntl.F_FULLFSYNC)


def sync_folder(folder: Path) -> None:
    """Make new names in `folder` durable, on systems that allow it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def replace_file(path: Path, content: bytes | Iterable[bytes]) -> None:
    """Write `path` so that a reader, or a crash, finds the old content or the new."""
    partial = path.with_name(path.name + ".partial")
    with open(partial, "wb") as file:
        file.writelines([content] if isinstance(content, bytes) else content)
        sync(file)
    for attempts_left in reversed(range(REPLACE_ATTEMPTS)):
        try:
            os.replace(partial, path)
            break
        except PermissionError:
            if sys.platform != "win32" or not attempts_left:
                raise
            time.sleep(REPLACE_PAUSE)
    sync_folder(path.parent)


class Lock:
    """The sole right to write a folder. The operating system ends it with the process."""

    def __init__(self, path: Path) -> None:
        file = open(path, "ab", buffering=0)  # noqa: SIM115 (open for as long as the lock is held)
        self.release = weakref.finalize(self, file.close)
        _LOCKS.add(self)
        try:
            if sys.platform == "win32":
                msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in HELD:
                self.release()
                raise RuntimeError(
                    f"The checkpoint {path.parent} is locked: another run is writing to it. Stop "
                    "that job or close() that SALE, use another folder, or read with SALE.load."
                ) from None
            warnings.warn(
                f"The file system of {path.parent} has no locks ({error.strerror}). Make sure "
                "that only one job at a time uses this checkpoint.",
                stacklevel=2,
            )


_LOCKS: weakref.WeakSet[Lock] = weakref.WeakSet()


def _drop_inherited_locks() -> None:
    # A forked worker shares the lock, and would keep it after its parent was killed.
    for lock in list(_LOCKS):
        lock.release()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_drop_inherited_locks)
