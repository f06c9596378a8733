"""What a call is to return, and what it wrote towards that."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sale_botorch.evaluation.program_axes import Mismatch, Reading, interpolated
from sale_botorch.evaluation.program_output import Source, read_output
from sale_botorch.evaluation.tables.cells import Row
from sale_botorch.evaluation.tables.dates import Axis
from sale_botorch.evaluation.tables.text import TableError


@dataclass(frozen=True, eq=False)
class Output:
    """One number or array that a call returns.

    Attributes:
        name: Its key in the dict, or None if it is returned by itself.
        onto: The positions to which it is interpolated.
        present: Which of its entries have a datum, if that is known. `data` names their file.
        optional: Whether it is only reported, so that a call can do without it.
    """

    name: str | None
    source: Source
    onto: Axis | None = None
    present: np.ndarray | None = None
    data: str = "the data"
    optional: bool = False

    def of(self, reading: Reading) -> np.ndarray:
        """Its values, from what a call wrote."""
        values, shown = reading.values, self.source.shown
        if self.onto is not None and reading.grid is not None:
            values = interpolated(reading, self.onto, shown, partly=self.optional)
        elif self.onto is not None and not self.optional:
            raise Mismatch(shown, None, f"{self.source.column!r} is one number, and has no axis.")
        if self.present is None:
            return values.copy()
        if values.squeeze().ndim > 1:
            cause = f"it holds an array of shape {values.shape}. Give the number of one column."
            raise Mismatch(shown, None, cause)
        if values.size != self.present.size:
            raise Mismatch(
                shown,
                None,
                f"it has {values.size} values, and {self.data} has {self.present.size} rows. They "
                "are compared row by row, unless both [model] and [likelihood] have `at`.",
            )
        if (bad := self.present & ~np.isfinite(values.ravel())).any():
            onto, row = self.onto, bad.argmax()
            place = f"in row {row + 1}" if onto is None else f"at {onto.shown(onto.values[row])}"
            raise TableError(shown, None, f"it is NaN or infinite {place}.")
        return values.flatten()


@dataclass
class Readings:
    """What one call wrote.

    Attributes:
        errors: Why each source that is not in `found` could not be read.
        left_out: By file, the lines that are neither header nor row.
        files: The content of the files, where it was asked for.
    """

    found: dict[Source, Reading] = field(default_factory=dict)
    errors: dict[Source, TableError] = field(default_factory=dict)
    left_out: dict[str, list[Row]] = field(default_factory=dict)
    files: dict[str | None, bytes] = field(default_factory=dict)

    def read(self, path: Path, outputs: Iterable[Output]) -> None:
        """Add those of `outputs`, which all come from the file `path`, that are not yet there."""
        tables: dict[object, dict[Source, None]] = {}
        for output in outputs:
            if (source := output.source) not in self.found:
                # A fault in what is only reported must not spoil the rest.
                tables.setdefault(source if output.optional else (source.table,), {})[source] = None
        for sources in map(list, tables.values()):
            try:
                readings, left_out = read_output(path, sources)
            except TableError as error:
                self.errors |= dict.fromkeys(sources, error)
            else:
                self.found |= zip(sources, readings, strict=True)
                self.left_out.setdefault(sources[0].shown, left_out)
