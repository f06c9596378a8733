"""Reads John Rust's bus-engine files into mileage states and replacement decisions."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.files import data_file

# Rows per bus in each file: a header, then monthly odometer readings.
ROWS_PER_BUS = {"g870": 36, "rt50": 60, "t8h203": 81, "a530875": 128}
HEADER_ROWS = 11
# The header rows with the odometer at the first and second replacement, 0 if there was none.
REPLACEMENT_ROWS = [5, 8]
MILES_PER_STATE = 500


@dataclass(frozen=True)
class BusData:
    """Monthly transitions of a fleet. The arrays have one entry per transition.

    Attributes:
        buses: The number of buses.
        states: Mileage since the last replacement at the month's start, in 500-mile steps.
        replaced: Whether the engine was replaced during the month.
        increments: States advanced, counted from 0 after a replacement.
    """

    buses: int
    states: np.ndarray
    replaced: np.ndarray
    increments: np.ndarray


def _read_column(path: Path) -> np.ndarray:
    content = path.read_bytes()
    # The json module's sniffer tells UTF-8, -16 and -32 apart, with or without a byte-order mark.
    text = content.decode(json.detect_encoding(content), errors="replace")
    values = []
    # DOS ended a text file with Ctrl-Z.
    for number, line in enumerate(text.rstrip().removesuffix("\x1a").splitlines(), start=1):
        if not (entry := line.strip()):
            continue
        if not re.fullmatch(r"[0-9]{1,9}", entry):
            raise ValueError(
                f"{path}, line {number}: expected one whole number, got {entry[:40]!r}. "
                "Use the original file."
            )
        values.append(int(entry))
    return np.array(values, dtype=int)


def read_bus_file(path: Path, rows_per_bus: int) -> BusData:
    """Read one file: a single column of numbers, bus after bus."""
    column = _read_column(path)
    if column.size == 0 or column.size % rows_per_bus:
        raise ValueError(
            f"{path} holds {column.size} numbers, but each bus takes {rows_per_bus}. "
            "Use the original file."
        )
    table = column.reshape(-1, rows_per_bus)
    odometer = table[:, HEADER_ROWS:]
    if (backwards := (np.diff(odometer) < 0).any(axis=1)).any():
        raise ValueError(
            f"{path}: the odometer of bus {table[backwards, 0][0]} runs backwards. "
            "Use the original file, whose readings are not reset by a replacement."
        )
    marks = table[:, REPLACEMENT_ROWS, None]
    last_replacement = np.where(marks <= odometer[:, None], marks, 0).max(axis=1)
    states = (odometer - last_replacement) // MILES_PER_STATE
    replaced = np.diff(last_replacement) > 0
    increments = np.where(replaced, states[:, 1:], np.diff(states))
    return BusData(len(table), states[:, :-1].ravel(), replaced.ravel(), increments.ravel())


def read_bus_data(data_dir: str | Path | None = None) -> BusData:
    """Read the four groups of buses in the data folder's `rust_bus/`."""
    groups = [
        read_bus_file(data_file(data_dir, f"rust_bus/{name}.asc"), rows)
        for name, rows in ROWS_PER_BUS.items()
    ]
    return BusData(
        buses=sum(group.buses for group in groups),
        states=np.concatenate([group.states for group in groups]),
        replaced=np.concatenate([group.replaced for group in groups]),
        increments=np.concatenate([group.increments for group in groups]),
    )
