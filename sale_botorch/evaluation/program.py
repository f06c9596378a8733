"""A program in any language, as a function of its parameters."""

from __future__ import annotations

import hashlib
import math
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from sale_botorch._spelling import did_you_mean
from sale_botorch.evaluation.outages import Outage
from sale_botorch.evaluation.program_inputs import Inputs, PathName
from sale_botorch.evaluation.program_output import Mismatch, Reading, interpolated, read_output
from sale_botorch.evaluation.program_process import STDERR, STDOUT, check_disk, execute, tail
from sale_botorch.evaluation.program_templates import FORMAT_HINT, Formats, spelled
from sale_botorch.evaluation.tables.table import Column
from sale_botorch.evaluation.tables.text import ColumnError, TableError

# A call's folder is named for its state.
RUNNING, FAILED, GOOD = "running-", "failed-", "good-"
# What a failed call's folder says of it.
FAILURE = "failure.txt"
# A checkpoint keeps 500 characters of a cause, and the folder's path must be among them.
SAID_LENGTH = 160


class ProgramError(RuntimeError):
    """A failed call. With `mismatch`, the program ran, but wrote something else than expected."""

    def __init__(self, cause: str, folder: Path, mismatch: bool = False) -> None:
        super().__init__(cause, folder, mismatch)
        self.cause, self.folder, self.mismatch = cause, folder, mismatch

    def __str__(self) -> str:
        return f"{self.cause} [kept in {self.folder}]"


class Program:
    r"""Runs a command for each point, in a folder of its own, and reads what it wrote.

    Call it with a dict, as `infer(..., pass_as="dict")` does. It returns one number if no column
    is asked for, and otherwise an array, or a dict of arrays for a list of columns. A non-zero
    exit, a timeout or a bad output raises an error that names the call's folder, which is kept.

    Args:
        command: The program and its arguments, run with no shell. They may hold `{{name}}`.
        templates: Text files, copied to the call's folder with each `{{name}}` filled in.
        files: Files and folders that are copied there unchanged.
        stdin: The file that the program gets as its standard input.
        output: The file that the program writes. The default is its standard output.
        column: The column to read, by name or counted from 1, or a list of them.
        at: The column along which to interpolate, linearly, to the positions `onto`.
        onto: The data's positions.
        decimal: "." or ",", for an output that can be read in both ways.
        timeout: Seconds after which the program and its children are killed.
        keep: Whether to keep the folders of good calls too.
        folder: Where the calls' folders go. The default is the system's temporary folder.
        base: What the paths are relative to. The default is the present working directory.

    Example:
        >>> model = Program(["./decay", "in.txt"], templates=["in.txt"], output="out.txt", column=2)
        >>> infer(Simulator(model, likelihood), {"rate": (0.1, 5)}, pass_as="dict", workers=4)
    """

    def __init__(
        self,
        command: Sequence[Any],
        *,
        templates: Iterable[PathName] = (),
        files: Iterable[PathName] = (),
        stdin: PathName | None = None,
        output: PathName | None = None,
        column: Column | Sequence[Column] | None = None,
        at: Column | None = None,
        onto: Any = None,
        decimal: str | None = None,
        timeout: float | None = None,
        keep: bool = False,
        folder: PathName | None = None,
        base: PathName = ".",
    ) -> None:
        base = Path(os.path.abspath(base))
        self.inputs = Inputs(command, templates, files, stdin, output, base)
        self.folder = Path(os.path.abspath(base / (folder or tempfile.gettempdir())))
        for place, source in self.inputs.files.items():
            if self.folder.resolve().is_relative_to(source.resolve()):
                raise ValueError(
                    f"files: {place!r} holds the calls' folders. List its files instead."
                )
        self._by_name = isinstance(column, list | tuple)
        listed: Any = column if self._by_name else [] if column is None else [column]
        self.columns = [_read_column("column", item) for item in listed]
        if self._by_name and len(set(self.columns)) < max(len(self.columns), 1):
            raise ValueError(f"column: {column!r} must list each column once.")
        self._at = None if at is None else _read_column("at", at)
        self.onto = _read_positions(onto, needed=at is not None)
        if decimal not in (None, ".", ","):
            raise ValueError(f'decimal: {decimal!r} is neither "." nor ",".')
        if timeout is not None and not (isinstance(timeout, Real) and 0 < timeout <= math.inf):
            raise ValueError(f"timeout: {timeout!r} is not a positive number of seconds.")
        self._decimal, self._timeout, self._keep = decimal, timeout, keep
        self.source = self.inputs.output or "its standard output"
        how = (self.inputs.fingerprint(), self.inputs.output, self.columns, self._at, decimal)
        self.identity = hashlib.sha256(ascii(how).encode()).hexdigest()
        self._closes_lines = False

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that the command and the templates use."""
        texts = (*self.inputs.arguments, *self.inputs.templates.values())
        return tuple(dict.fromkeys(name for text in texts for name in text.places()))

    def number_formats(self) -> list[Formats]:
        """Those of the parameters that have any. A run rounds its points by them."""
        texts = (*self.inputs.arguments, *self.inputs.templates.values())
        found: dict[str, dict[str, None]] = {}
        for name, form, _ in (field for text in texts for field in text.fields()):
            if form:
                found.setdefault(name, {})[form] = None
        return [Formats(name, tuple(forms)) for name, forms in found.items()]

    def __call__(self, point: Mapping[str, Any]) -> Any:
        return self.run(point, self.outputs, single=not self.columns and self._at is None)

    def fingerprint(self) -> str:
        """A hash that changes with anything that is known to change the outputs."""
        onto = b"" if self.onto is None else self.onto.tobytes()
        return hashlib.sha256(self.identity.encode() + onto).hexdigest()

    def outputs(self, reading: Reading) -> Any:
        """What a call returns, from what it wrote."""
        self._closes_lines |= reading.closed
        if reading.values.ndim == 0:
            return float(reading.values)
        values = reading.values
        if self.onto is not None:
            values = interpolated(reading, self.onto, self.source)
        if self._by_name:
            return {str(column): values[:, i].copy() for i, column in enumerate(self.columns)}
        return values[:, 0].copy()

    def run(
        self,
        point: Mapping[str, Any],
        finish: Callable[[Reading], Any],
        single: bool,
        unwanted: Callable[[], bool] = bool,
    ) -> Any:
        """One call, for callers that store readings.

        Args:
            finish: Makes the result of the reading, while a `TableError` can still fail the call.
            single: Whether the output is one number.
            unwanted: Asked often. True ends the call.
        """
        self._check_point(point)
        formats = self.number_formats()
        point = {**point, **{one.name: one.seen(point[one.name]) for one in formats}}
        for one in formats:
            if cause := one.overflow(point[one.name]):
                raise ValueError(cause)
        folder = None
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            prefix = f"{RUNNING}{time.strftime('%Y%m%d-%H%M%S')}-"
            folder = Path(tempfile.mkdtemp(prefix=prefix, dir=self.folder))
            cause = execute(
                self.inputs.lay_out(folder, point),
                folder,
                stdin=self.inputs.stdin,
                output=self.inputs.output,
                timeout=self._timeout,
                unwanted=unwanted,
            )
            path = folder / (self.inputs.output or STDOUT)
            if cause is None and not path.is_file():
                made = [entry.name for entry in path.parent.glob("*")]
                made = [
                    name for name in made if name not in (STDOUT, STDERR, *self.inputs.templates)
                ]
                cause = f"it wrote no {self.inputs.output}.{did_you_mean(path.name, made)}"
            if cause is not None:
                raise _failure(folder, point, cause, mismatch=False)
            try:
                result = finish(self._read(path, single))
            except TableError as error:
                mismatch = isinstance(error, ColumnError | Mismatch)
                raise _failure(folder, point, str(error), mismatch) from None
            if self._keep:
                _renamed(folder, GOOD)
            return result
        except OSError as error:
            raise Outage(f"A call could not be made in {self.folder}: {error}") from error
        finally:
            if folder is not None:
                shutil.rmtree(folder, ignore_errors=True)

    def _read(self, path: Path, single: bool) -> Reading:
        reading = read_output(path, self.source, self.columns, self._at, self._decimal, single)
        if self._closes_lines and not reading.closed:
            cause = "the file is half written: its last line has no end, unlike other calls'."
            raise TableError(self.source, None, cause)
        if single and np.isnan(reading.values):
            raise TableError(self.source, None, "the number is NaN.")
        return reading

    def _check_point(self, point: Any) -> None:
        if not isinstance(point, Mapping):
            raise TypeError('A Program needs its parameters by name. Pass pass_as="dict".')
        for name in self.names:
            if name not in point:
                hint = FORMAT_HINT if ":" in name else did_you_mean(name, point)
                raise NameError(f"{{{{{name}}}}} is no parameter.{hint}")

    def __repr__(self) -> str:
        return f"Program({[word.text for word in self.inputs.arguments]})"


def _failure(folder: Path, point: Mapping[str, Any], cause: str, mismatch: bool) -> ProgramError:
    """Keep the folder of a failed call, with a note of the point and the cause."""
    check_disk(folder)
    values = ", ".join(f"{name} = {spelled(value)}" for name, value in point.items())
    with suppress(OSError):
        (folder / FAILURE).write_text(f"{cause}\n{values}\n", encoding="utf-8", errors="replace")
    if not mismatch and (said := " ".join(tail(folder / STDERR, SAID_LENGTH).split())):
        cause = f"{cause.rstrip('.')}; stderr: {said}"
    return ProgramError(cause, _renamed(folder, FAILED), mismatch)


def _renamed(folder: Path, state: str) -> Path:
    return folder.rename(folder.with_name(state + folder.name.removeprefix(RUNNING)))


def _read_column(key: str, column: Any) -> Column:
    if isinstance(column, str) and column.strip():
        return column
    if isinstance(column, int | np.integer) and not isinstance(column, bool) and column >= 1:
        return int(column)
    raise ValueError(
        f"{key}: {column!r} is neither a column's name nor its number, counted from 1."
    )


def _read_positions(onto: Any, needed: bool) -> np.ndarray | None:
    if (onto is not None) != needed:
        raise ValueError("at and onto go together: the output's column, and the data's positions.")
    if onto is None:
        return None
    positions = np.array(onto, dtype=np.float64).ravel()
    if not (positions.size and np.isfinite(positions).all()):
        raise ValueError("onto must hold finite numbers.")
    return positions
