"""A problem's program as the function of a run, with what each call wrote kept on the disk.

That keeps a call which ended just before its job was killed, and lets new data be compared with
old calls at other positions.
"""

from __future__ import annotations

import hashlib
import io
import os
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sale_botorch.cli.problem import Problem
from sale_botorch.evaluation.program import ProgramError
from sale_botorch.evaluation.program_output import Mismatch, Reading
from sale_botorch.evaluation.program_templates import Formats
from sale_botorch.evaluation.tables.text import TableError

OUTPUTS = "outputs"


class Calls:
    """Makes a call, unless the same program has made it before.

    Attributes:
        stopped: Set it to end the calls that are running in this process.
    """

    def __init__(self, problem: Problem, stored: bool = True) -> None:
        self.program, self.stopped = problem.program, False
        self._folder = problem.folder / OUTPUTS if stored else None
        self._fixed = {p.name: p.fixed for p in problem.parameters if p.fixed is not None}
        data = problem.data
        self._expected = None if data is None else (len(data.series[0].observed), data.source)
        self._recorded: set[str] = set()
        self._failed: dict[str, ProgramError] = {}

    def __call__(self, point: Mapping[str, float]) -> Any:
        point = {name: self._fixed.get(name, point[name]) for name in self.program.names}
        key = self._key(point)
        if key in self._failed:
            raise self._failed.pop(key)
        if (known := self.stored(point)) and known[1] == self.program.identity:
            try:
                return self.outputs(known[0])
            except TableError:
                # The user may have mended something that the fingerprint cannot see.
                pass

        def finish(reading: Reading) -> Any:
            if key not in self._recorded:
                self._store(key, reading)
            return self.outputs(reading)

        return self.program.run(point, finish, self._expected is None, lambda: self.stopped)

    def fingerprint(self) -> str:
        return self.program.fingerprint()

    def number_formats(self) -> list[Formats]:
        return self.program.number_formats()

    def outputs(self, reading: Reading) -> Any:
        """What a call returns, from what it wrote."""
        self.check_rows(reading)
        return self.program.outputs(reading)

    def check_rows(self, reading: Reading) -> None:
        """Refuse an output that is compared row by row, and has more or fewer than the data."""
        if self._expected and reading.grid is None and len(reading.values) != self._expected[0]:
            raise Mismatch(
                self.program.source,
                None,
                f"it has {len(reading.values)} values, and {self._expected[1]} has "
                f"{self._expected[0]} rows. They are compared row by row, unless both "
                "[model] and [likelihood] have `at`.",
            )

    def protect(self, points: Sequence[Mapping[str, float]]) -> None:
        """Never replace what the calls of the run's record wrote, as a changed program might."""
        self._recorded = set(map(self._key, points))
        if points and (known := self.stored(points[0])) and known[1] == self.program.identity:
            # The program learns from an earlier call whether it ends its last line.
            with suppress(TableError):
                self.program.outputs(known[0])

    def remember_failure(self, point: Mapping[str, float], error: ProgramError) -> None:
        self._failed[self._key(point)] = error

    def stored(self, point: Mapping[str, float]) -> tuple[Reading, str] | None:
        """What the call at `point` wrote, and the identity of the program that made it."""
        if self._folder is None:
            return None
        try:
            with np.load(self._folder / f"{self._key(point)}.npz", allow_pickle=False) as saved:
                reading = Reading(saved["values"], saved.get("grid"), bool(saved["closed"]))
                return reading, str(saved["identity"])
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def _store(self, key: str, reading: Reading) -> None:
        if self._folder is None:
            return
        arrays: dict[str, Any] = {k: v for k, v in vars(reading).items() if v is not None}
        np.savez(content := io.BytesIO(), identity=self.program.identity, **arrays)
        self._folder.mkdir(exist_ok=True)
        _write(self._folder / f"{key}.npz", content.getvalue())

    def _key(self, point: Mapping[str, float]) -> str:
        values = [(name, float(point[name]).hex()) for name in sorted(self.program.names)]
        return hashlib.sha256(ascii(values).encode()).hexdigest()[:24]


def _write(path: Path, content: bytes) -> None:
    # A file that a crash cuts short fails its checksum, and counts as missing.
    with open(path, "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
