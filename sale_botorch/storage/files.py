"""Writes that survive a crash."""

import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from sale_botorch.storage.lock import Lock as Lock  # Released pickles of a run name it here.

if sys.platform == "darwin":
    import fcntl

# Windows refuses to replace a file while a reader has it open, which lasts only a moment.
REPLACE_ATTEMPTS, REPLACE_PAUSE = 100, 0.05


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Make an error name `path`. That of a write to a full disk names no file by itself."""
    try:
        yield
    except OSError as error:
        if error.errno is not None and error.filename is None:
            error.filename = str(path)
        raise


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
    try:
        with naming(path), open(partial, "wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            sync(file)
    except OSError:
        # What was written holds the room that the log needs.
        with suppress(OSError):
            partial.unlink()
        raise
    for attempts_left in reversed(range(REPLACE_ATTEMPTS)):
        try:
            os.replace(partial, path)
            break
        except PermissionError:
            if sys.platform != "win32" or not attempts_left:
                raise
            time.sleep(REPLACE_PAUSE)
    sync_folder(path.parent)
