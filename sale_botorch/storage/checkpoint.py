"""A checkpoint folder. `docs/checkpoints.md` describes its format."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import torch

from sale_botorch.loop.record import Evaluation, Point
from sale_botorch.space import Space
from sale_botorch.storage import likelihood, log, manifest, state
from sale_botorch.storage.files import Lock, replace_file, sync
from sale_botorch.storage.manifest import Manifest
from sale_botorch.storage.settings import Settings
from sale_botorch.storage.state import Snapshot

MANIFEST, LOG, STATE, LOCK = "run.json", "evaluations.jsonl", "state.npz", "lock"
LIKELIHOOD = "likelihood.npz"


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


class Checkpoint:
    """The one writer of a folder. Nothing in it changes before `start`.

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
            self.evaluations, self._size = _read_log(folder, settings.space)
        except BaseException:
            self.close()
            raise
        self.written = len(self.evaluations)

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
        if settings.comparison is not None:
            known = evaluations[: self.written]
            if [repr(e.value) for e in known] != [repr(e.value) for e in self.evaluations]:
                # The fit goes first: it must never lie beside values that it did not see.
                self.write_state(replace(self.state, arrays={}))
                self.replace_log(known)
            content = likelihood.encode(settings.comparison.likelihood)
            replace_file(self.folder / LIKELIHOOD, content)
        replace_file(self.folder / MANIFEST, manifest.encode(settings))
        with open(self.folder / LOG, "a+b") as file:
            file.truncate(self._size)
            file.seek(max(self._size - 1, 0))
            if file.read(1) not in (b"", b"\n"):
                file.seek(self._size)
                self._size += file.write(b"\n")
            sync(file)

    def write_log(self, evaluations: Sequence[Evaluation]) -> None:
        """Append and sync those of the run's evaluations that the log lacks."""
        with open(self.folder / LOG, "r+b") as file:
            # Starting from the last good byte overwrites what a full disk left of a line.
            file.seek(self._size)
            file.writelines(self._lines(evaluations[self.written :]))
            size = file.tell()
            file.truncate()
            sync(file)
        self._size, self.written = size, len(evaluations)

    def replace_log(self, evaluations: Sequence[Evaluation]) -> None:
        """Make these the whole log."""
        replace_file(self.folder / LOG, self._lines(evaluations))
        self._size, self.written = (self.folder / LOG).stat().st_size, len(evaluations)

    def write_state(self, current: Snapshot) -> None:
        replace_file(self.folder / STATE, state.encode(current))

    def close(self) -> None:
        self._lock.release()

    def _lines(self, evaluations: Sequence[Evaluation]) -> Iterator[bytes]:
        return (log.encode(row, self.settings.space.names) for row in evaluations)
