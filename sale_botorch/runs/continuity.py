"""What one job leaves for the next about the function: which it is, and where it ended the job."""

from contextlib import suppress
from copy import deepcopy
from pathlib import Path

from sale_botorch.evaluation.calls import Evaluator
from sale_botorch.evaluation.fingerprint import Fingerprint, content_of, stamp_of
from sale_botorch.loop.record import Query
from sale_botorch.runs.changes import check_unchanged
from sale_botorch.runs.run import Run
from sale_botorch.storage import sidecar
from sale_botorch.storage.checkpoint import Checkpoint
from sale_botorch.storage.sidecar import Sidecar

# Fingerprints to keep: that of the function before any call, and those after the latest jobs.
MAX_FINGERPRINTS = 4
NOISY_FUNCTION = (
    "If it is the same but noisy, declare noise= in a new folder, where data=(old.X, old.Y) reuses "
    "the values of old = SALE.load(path)."
)
NOISY_SIMULATOR = (
    "If it draws random numbers, pass stochastic=True, and take them all from the seed that it is "
    "then given."
)


class Changed(ValueError):
    """The function is not the one whose values a checkpoint holds.

    Attributes:
        difference: What a call at a stored point has shown.
    """

    difference = ""


class Continuity:
    """Keeps a checkpoint's sidecar. Without a checkpoint it does nothing.

    Attributes:
        known: What the sidecar is to hold.
    """

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self.known = evaluator, Sidecar()
        self._folder: Path | None = None
        self._written = Sidecar()
        self._watched: tuple[Fingerprint, dict[str, object]] | None = None

    def vet(self, run: Run, checkpoint: Checkpoint) -> None:
        """Refuse to go on with another function than the one whose values are stored."""
        self._written = sidecar.read(checkpoint.folder)
        known = deepcopy(self._written) if checkpoint.written or run.record.pending else Sidecar()
        now = Fingerprint(self._evaluator.function)
        files = now.files()
        stamps: dict[str, object] = {name: stamp_of(path) for name, path in files.items()}
        inputs = {
            name: content_of(path) for name, path in files.items() if name not in known.outputs
        }
        if now.code not in known.code or inputs != known.inputs:
            stored = run.record.evaluations[: checkpoint.written]
            try:
                if difference := check_unchanged(run, self._evaluator, stored):
                    raise _changed(run, checkpoint.folder, difference)
            except BaseException:
                self._evaluator.close()
                raise
            known.code = [] if now.code is None else [now.code]
            known.inputs, known.ends_process = inputs, False
        pending = [list(query.x) for query in run.record.pending]
        known.retried = [x for x in known.retried if x in pending]
        run.notes += known.notes
        known.notes = run.notes
        self.known, self._folder, self._watched = known, checkpoint.folder, (now, stamps)

    def is_marked(self, query: Query) -> bool:
        return list(query.x) in self.known.retried

    def mark(self, query: Query) -> None:
        """Note a call that may end the process, before it does."""
        if not self.is_marked(query):
            self.known.retried.append(list(query.x))
        self.save()

    def unmark(self, query: Query) -> None:
        self.known.retried = [x for x in self.known.retried if x != list(query.x)]

    def call_ended(self) -> None:
        """Take the files that changed in the first call for the function's own, not its data."""
        if self._watched is None:
            return
        (fingerprint, stamps), self._watched = self._watched, None
        for name, path in fingerprint.files().items():
            if stamps.get(name) != stamp_of(path) and name not in self.known.outputs:
                self.known.outputs.append(name)
                self.known.inputs.pop(name, None)

    def close(self) -> None:
        """Remember the function as the calls have left it, with its counters and caches."""
        if self._folder is not None:
            code, known = Fingerprint(self._evaluator.function).code, self.known.code
            if known and code is not None and code not in known:
                self.known.code = [known[0], *known[1:][2 - MAX_FINGERPRINTS :], code]
        self.save()

    def save(self) -> None:
        # A sidecar that is out of date costs one call, which is less than a run that ends.
        if self._folder is not None and self.known != self._written:
            with suppress(OSError):
                sidecar.write(self._folder, self.known)
                self._written = deepcopy(self.known)


def _changed(run: Run, folder: Path, difference: str) -> Changed:
    advice = NOISY_FUNCTION if run.settings.comparison is None else NOISY_SIMULATOR
    error = Changed(
        f"The function or its data has changed since the checkpoint {folder} was written. "
        f"{difference}. Nothing was changed. Use a new folder, or restore the function. {advice}"
    )
    error.difference = difference
    return error
