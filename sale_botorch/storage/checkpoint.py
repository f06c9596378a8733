"""A checkpoint folder. `docs/checkpoints.md` describes its format."""

from collections.abc import Sequence
from pathlib import Path

from sale_botorch.loop.record import Evaluation
from sale_botorch.loop.settings import Settings
from sale_botorch.space import Space
from sale_botorch.storage import log, manifest, state
from sale_botorch.storage.files import Lock, replace_file, sync
from sale_botorch.storage.manifest import Manifest
from sale_botorch.storage.state import Snapshot

MANIFEST, LOG, STATE, LOCK = "run.json", "evaluations.jsonl", "state.npz", "lock"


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
    return log.read(folder / LOG, space)[0], stored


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
            self.evaluations, self._size = log.read(folder / LOG, settings.space)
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

    def start(self, settings: Settings) -> None:
        """Write the settings, and mend the end of the log."""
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
        lines = self._lines(evaluations[self.written :])
        with open(self.folder / LOG, "r+b") as file:
            # Starting from the last good byte overwrites what a full disk left of a line.
            file.seek(self._size)
            file.write(lines)
            file.truncate()
            sync(file)
        self._size, self.written = self._size + len(lines), len(evaluations)

    def replace_log(self, evaluations: Sequence[Evaluation]) -> None:
        """Make these the whole log."""
        lines = self._lines(evaluations)
        replace_file(self.folder / LOG, lines)
        self._size, self.written = len(lines), len(evaluations)

    def write_state(self, current: Snapshot) -> None:
        replace_file(self.folder / STATE, state.encode(current))

    def close(self) -> None:
        self._lock.release()

    def _lines(self, evaluations: Sequence[Evaluation]) -> bytes:
        return b"".join(log.encode(row, self.settings.space.names) for row in evaluations)
