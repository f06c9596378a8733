"""`outputs/`: what each call wrote, before any interpolation.

That keeps a call which ended just before its job was killed, and lets new data be compared with
old calls at other positions, or in other columns.
"""

from __future__ import annotations

import io
import json
import tempfile
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sale_botorch.evaluation.program import Program
from sale_botorch.evaluation.program_axes import Reading
from sale_botorch.evaluation.program_readings import Readings
from sale_botorch.evaluation.tables.dates import Axis
from sale_botorch.evaluation.tables.dialect import Column
from sale_botorch.storage.files import naming, sync

OUTPUTS = "outputs"


class Stored(NamedTuple):
    """What a call wrote of the outputs that are wanted now, and whether this program made it."""

    readings: Readings
    current: bool


def save(path: Path, program: Program, readings: Readings) -> None:
    arrays: dict[str, Any] = {}
    notes = {}
    for index, (source, reading) in enumerate(readings.found.items()):
        grid = reading.grid
        parts = {
            "values": reading.values,
            "grid": grid and grid.values,
            "counts": grid and grid.counts,
        }
        arrays |= {f"{key}{index}": part for key, part in parts.items() if part is not None}
        notes[ascii(source)] = index, grid and grid.kind, reading.falling, reading.closed
    for index, content in enumerate(readings.files.values()):
        arrays[f"file{index}"] = np.frombuffer(content, np.uint8)
    about = {"program": program.identity, "sources": notes, "files": list(readings.files)}
    np.savez_compressed(packed := io.BytesIO(), about=json.dumps(about), **arrays)
    path.parent.mkdir(exist_ok=True)
    # A file that a crash cuts short fails its checksum, and counts as missing.
    with naming(path), open(path, "wb") as file:
        file.write(packed.getvalue())
        sync(file)


def load(path: Path, program: Program, columns: Sequence[Column | None]) -> Stored | None:
    """`columns` are those that a file of the first releases holds, which does not name them."""
    try:
        with np.load(path, allow_pickle=False) as file:
            saved = dict(file)
        if "about" not in saved:
            return _old(saved, program, columns)
        about = json.loads(str(saved["about"]))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error):
        return None
    readings = Readings()
    for output in program.wanted:
        if note := about["sources"].get(ascii(output.source)):
            index, kind, falling, closed = note
            grid = kind and Axis(saved[f"grid{index}"], kind, saved.get(f"counts{index}"))
            readings.found[output.source] = Reading(saved[f"values{index}"], grid, falling, closed)
    for index, name in enumerate(about["files"]):
        outputs = [
            o for o in program.wanted if o.source.file == name and o.source not in readings.found
        ]
        if outputs:
            with tempfile.TemporaryDirectory() as folder:
                (copy := Path(folder, "output")).write_bytes(saved[f"file{index}"].tobytes())
                readings.read(copy, outputs)
    return Stored(readings, about["program"] == program.identity)


def _old(saved: Mapping[str, Any], program: Program, columns: Sequence[Column | None]) -> Stored:
    values, closed = saved["values"], bool(saved["closed"])
    grid = Axis(saved["grid"]) if "grid" in saved else None
    arrays = [values] if values.ndim == 0 else values.T
    readings = Readings()
    for column, array in zip(columns, arrays, strict=False):
        source = replace(program.source, column=column, single=values.ndim == 0)
        if (source.at is None) == (grid is None):
            readings.found[source] = Reading(array, grid, closed=closed)
    return Stored(readings, str(saved["identity"]) == program.first_identity)
