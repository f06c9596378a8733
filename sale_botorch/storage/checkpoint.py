"""A checkpoint folder. `docs/checkpoints.md` describes its format."""

import os
import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO

import torch

from sale_botorch.loop.record import Evaluation, Point
from sale_botorch.space import Space
from sale_botorch.storage import likelihood, log, manifest, state
from sale_botorch.storage.files import naming, replace_file, sync
from sale_botorch.storage.lock import Lock
from sale_botorch.storage.manifest import Manifest
from sale_botorch.storage.settings import Settings
from sale_botorch.storage.state import Snapshot

MANIFEST, LOG, STATE, LOCK = "run.json", "evaluations.jsonl", "state.npz", "lock"
LIKELIHOOD = "likelihood.npz"
# The calls of a job that found another one writing to the log. The gap takes a random word.
UNMERGED = "unmerged-{}.jsonl"


def find_manifest(folder: Path) -> Manifest | None:
    """The manifest of the run in `folder`, or None if it holds no run."""
    if (folder / MANIFEST).exists():
        return Manifest(folder / MANIFEST)
    if (folder / LOG).exists():
        raise ValueError(
            f"{folder} has {LOG} but no {MANIFEST}, which says what was evaluated. Restore that "
            "file, or give the evaluations to a run in a new folder as data=."
        )
    return None


def read_progress(folder: Path, space: Space) -> tuple[list[Evaluation], Snapshot]:
    """The evaluations and the state. This needs no lock."""
    # The log only grows, so reading it second leaves it at least as new as the state.
    stored = state.read(folder / STATE, space.dim)
    return _read_log(folder, space)[0], stored


def _read_log(folder: Path, space: Space) -> tuple[list[Evaluation], int]:
    evaluations, size = log.read(folder / LOG, space.names)
    X = torch.tensor([e.x for e in evaluations], dtype=torch.float64, device="cpu")
    # Format 1 did not know circular priors, so their points may lie on any turn.
    X = space.wrap(X.reshape(-1, space.dim))
    if not (inside := space.contains(X)).all():
        raise ValueError(
            f"{folder / LOG} has a point outside the bounds, {X[~inside][0].tolist()}. Delete its "
            "line."
        )
    points: Iterator[Point] = map(tuple, X.tolist())
    return [replace(e, x=x) for e, x in zip(evaluations, points, strict=True)], size


def _length(path: Path) -> int:
    # NFS answers from a cache unless the file is opened.
    with suppress(FileNotFoundError), open(path, "rb") as file:
        return file.seek(0, os.SEEK_END)
    return 0


class Checkpoint:
    """The one writer of a folder. Nothing in it changes before `start`.

    A job that stands still may lose its lock to one on another node. So each write first checks
    that the log is as this writer last saw it.

    Attributes:
        folder: Where it writes.
        settings: The given settings, completed by those of the run that the folder holds.
        evaluations: What the log held when it was opened.
        written: The number of evaluations that are on the disk.
    """

    def __init__(self, folder: Path, settings: Settings) -> None:
        self.folder = folder
        # Check before locking, so that a refusal leaves no trace, and again once nobody can write.
        if stored := find_manifest(folder):
            stored.continued_by(settings)
        folder.mkdir(parents=True, exist_ok=True)
        self._lock = Lock(folder / LOCK)
        try:
            stored = find_manifest(folder)
            self.settings = stored.continued_by(settings) if stored else settings
            self.state = state.read(folder / STATE, settings.space.dim) if stored else Snapshot()
            # The log's whole length, and that of its sound lines.
            self._length = _length(folder / LOG)
            self.evaluations, self._size = _read_log(folder, settings.space)
        except BaseException:
            self.close()
            raise
        self.written = len(self.evaluations)
        self._unmerged = folder / UNMERGED.format(secrets.token_hex(4))

    def check_precedes(self, evaluations: Sequence[Evaluation]) -> None:
        """Refuse a run that does not begin with what the folder holds."""
        if [e.key for e in evaluations[: self.written]] != [e.key for e in self.evaluations]:
            raise ValueError(
                f"{self.folder} holds evaluations that this run lacks, and saving would overwrite "
                "them. Nothing was changed. Save to a new folder."
            )

    def start(self, settings: Settings, evaluations: Sequence[Evaluation]) -> None:
        """Write the settings, and mend the end of the log.

        Args:
            settings: Those of the run.
            evaluations: The run's, which begin with the log's. Under another likelihood their
                values differ, and then they replace the log's.
        """
        self._check_sole_writer()
        if settings.comparison is not None:
            known = evaluations[: self.written]
            if [repr(e.value) for e in known] != [repr(e.value) for e in self.evaluations]:
                # The fit goes first: it must never lie beside values that it did not see.
                self.write_state(replace(self.state, arrays={}))
                self.replace_log(known)
            content = likelihood.encode(settings.comparison.likelihood)
            replace_file(self.folder / LIKELIHOOD, content)
        replace_file(self.folder / MANIFEST, manifest.encode(settings))
        with self._open_log("a+b") as file:
            file.truncate(self._size)
            file.seek(max(self._size - 1, 0))
            if file.read(1) not in (b"", b"\n"):
                file.seek(self._size)
                self._size += file.write(b"\n")
            sync(file)

    def write_log(self, evaluations: Sequence[Evaluation]) -> None:
        """Append and sync those of the run's evaluations that the log lacks."""
        self._check_sole_writer(evaluations[self.written :])
        with self._open_log("r+b") as file:
            # Starting from the last good byte overwrites what a full disk left of a line.
            file.seek(self._size)
            file.writelines(self._lines(evaluations[self.written :]))
            size = file.tell()
            file.truncate()
            sync(file)
        self._size, self.written = size, len(evaluations)

    def replace_log(self, evaluations: Sequence[Evaluation]) -> None:
        """Make these the whole log."""
        self._check_sole_writer()
        replace_file(self.folder / LOG, self._lines(evaluations))
        self._size = self._length = _length(self.folder / LOG)
        self.written = len(evaluations)

    def write_state(self, current: Snapshot) -> None:
        self._check_sole_writer()
        replace_file(self.folder / STATE, state.encode(current))

    def close(self) -> None:
        self._lock.release()

    @contextmanager
    def _open_log(self, mode: str) -> Iterator[IO[bytes]]:
        path = self.folder / LOG
        try:
            with naming(path), open(path, mode) as file:
                yield file
                length = file.seek(0, os.SEEK_END)
        except BaseException:
            # What a failed write has left is ours to overwrite.
            with suppress(OSError):
                self._length = _length(path)
            raise
        self._length = length

    def _check_sole_writer(self, unwritten: Sequence[Evaluation] = ()) -> None:
        """Refuse to write over lines that this job has not seen, and keep its own beside them."""
        path = self.folder / LOG
        if not path.exists() or _length(path) == self._length:
            return
        kept = ""
        if unwritten:
            replace_file(self._unmerged, self._lines(unwritten))
            kept = (
                f" This job's last calls are in {self._unmerged.name} beside it. To use them, "
                "append that file to the log once no job is running."
            )
        raise RuntimeError(
            f"{path} has changed since this job last read or wrote it: another run is writing to "
            f"it, or it was edited. This job stops, and leaves the log as it is.{kept}"
        )

    def _lines(self, evaluations: Sequence[Evaluation]) -> Iterator[bytes]:
        return (log.encode(row, self.settings.space.names) for row in evaluations)
