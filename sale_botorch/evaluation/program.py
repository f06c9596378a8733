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
from dataclasses import replace
from itertools import chain, repeat
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from sale_botorch._spelling import did_you_mean
from sale_botorch.evaluation.outages import Outage
from sale_botorch.evaluation.program_axes import Mismatch, read_positions
from sale_botorch.evaluation.program_inputs import Inputs, PathName
from sale_botorch.evaluation.program_output import Source
from sale_botorch.evaluation.program_process import STDERR, STDOUT, check_disk, execute, tail
from sale_botorch.evaluation.program_readings import Output, Readings
from sale_botorch.evaluation.program_templates import FORMAT_HINT, Formats, spelled
from sale_botorch.evaluation.tables.dates import Axis
from sale_botorch.evaluation.tables.dialect import Column, Dialect
from sale_botorch.evaluation.tables.text import ColumnError, TableError

# A call's folder is named for its state.
RUNNING, FAILED, GOOD = "running-", "failed-", "good-"
# What a failed call's folder says of it.
FAILURE = "failure.txt"
SEED = "seed"
# A checkpoint keeps 500 characters of a cause, and the folder's path must be among them.
SAID_LENGTH = 160
# An output file of up to this size is stored whole, so that more can be read from it later.
STORED_BYTES = 1_000_000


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
    NaN in an array is returned as it is, and fails a run's call only if a likelihood reads it.

    Args:
        command: The program and its arguments, run with no shell. They may hold `{{name}}`.
        templates: Text files, copied to the call's folder with each `{{name}}` filled in.
            `{{name:10.4f}}` gives a number format, and a run then records the rounded value.
            `{{seed}}` is the seed of a stochastic `Simulator`.
        files: Files and folders that are copied there unchanged.
        stdin: The file that the program gets as its standard input.
        output: The file that the program writes: text, JSON, `.npy`, `.npz`, HDF5 or NetCDF. The
            default is its standard output.
        column: The column to read, by name or counted from 1, or a list of them.
        at: The column along which to interpolate, linearly, to the positions `onto`.
        onto: The data's positions: numbers or dates.
        key: The place of a number, an array or a table in a file of arrays, such as "fit.logl".
        pattern: A regular expression whose groups are the numbers in a text.
        skip: A regular expression, or a list of them, for lines of a table that are no rows.
        table: Which of several tables with one header to read, counted from 1, or -1 for the last.
        dates: The format of the dates in `at`, or its units, as in "days since 2024-01-01".
        missing: A number or word that the program writes for NaN, or a list of them.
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
        key: str | None = None,
        pattern: str | None = None,
        skip: str | Sequence[str] | None = None,
        table: int | None = None,
        dates: str | None = None,
        missing: float | str | Sequence[float | str] | None = None,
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
        by_name = isinstance(column, list | tuple)
        listed: Any = column if by_name else [] if column is None else [column]
        self.columns = [_read_column("column", item) for item in listed]
        if by_name and len(set(self.columns)) < max(len(self.columns), 1):
            raise ValueError(f"column: {column!r} must list each column once.")
        at = None if at is None else _read_column("at", at)
        if (onto is None) != (at is None):
            raise ValueError(
                "at and onto go together: the output's column, and the data's positions."
            )
        positions = None if onto is None else read_positions(onto)
        told = {"key": key, "pattern": pattern, "skip": skip, "table": table, "dates": dates}
        dialect = Dialect.checked(**told, missing=missing, decimal=decimal)
        if timeout is not None and not (isinstance(timeout, Real) and 0 < timeout <= math.inf):
            raise ValueError(f"timeout: {timeout!r} is not a positive number of seconds.")
        self._timeout, self._keep = timeout, keep
        self._ask(by_name, at, positions, dialect)

    def _ask(self, by_name: bool, at: Column | None, onto: Axis | None, dialect: Dialect) -> None:
        self.source = Source(self.inputs.output, None, at, dialect, not self.columns and at is None)
        # The files that earlier calls have ended with a line end.
        self._closed: set[str | None] = set()
        self.identity = self.inputs.fingerprint()
        each: Sequence[Column | None] = self.columns or (None,)
        self.wanted = [
            Output(str(one) if by_name else None, replace(self.source, column=one), onto)
            for one in each
        ]

    @property
    def first_identity(self) -> str:
        """A hash of the inputs and the columns, by which the first releases stored readings."""
        source = self.source
        how = (self.identity, source.file, self.columns, source.at, source.dialect.decimal)
        return hashlib.sha256(ascii(how).encode()).hexdigest()

    def want(self, outputs: Sequence[Output]) -> None:
        """Have calls return these, which may come from several files, in place of `column`."""
        places = {file: self.inputs.expect(file) for o in outputs if (file := o.source.file)}
        self.wanted = [
            replace(one, source=replace(one.source, file=places.get(one.source.file or "")))
            for one in outputs
        ]
        if set(places.values()) - {self.inputs.output}:
            self.identity = self.inputs.fingerprint()

    def expand(self, blocks: Mapping[str, Sequence[str]]) -> None:
        """Let the placeholder of each block stand for those of all its parameters."""
        inputs = self.inputs
        inputs.templates = {at: text.expanded(blocks) for at, text in inputs.templates.items()}
        inputs.arguments = [word for text in inputs.arguments for word in text.words(blocks)]
        self.identity = inputs.fingerprint()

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

    def __call__(self, point: Mapping[str, Any], seed: int | None = None) -> Any:
        return self.run(self.seeded(point, seed), self.outputs)

    def seeded(self, point: Mapping[str, Any], seed: int | None) -> Mapping[str, Any]:
        """`point`, with the seed that a stochastic `Simulator` gives each call."""
        if seed is None or not isinstance(point, Mapping):
            return point
        if SEED in point:
            raise NameError("A stochastic Program fills in {{seed}} itself. Rename that parameter.")
        if SEED not in self.names:
            raise NameError("A stochastic Program needs {{seed}} in its command or a template.")
        return {**point, SEED: int(seed)}

    def fingerprint(self) -> str:
        """A hash that changes with anything that is known to change the outputs."""
        digest, first = hashlib.sha256(self.first_identity.encode()), self.wanted[0].onto
        digest.update(b"" if first is None else first.values.tobytes())
        # What earlier releases could ask for keeps the hash that their checkpoints have.
        plain = replace(self.source, dialect=Dialect(decimal=self.source.dialect.decimal))
        for output, column in zip(self.wanted, chain(self.columns, repeat(None)), strict=False):
            usual = replace(plain, column=column, single=output.source.single)
            if output.source != usual or output.onto is not first:
                digest.update(ascii((output.name, output.source)).encode())
                digest.update(b"" if output.onto is None else output.onto.values.tobytes())
        return digest.hexdigest()

    def outputs(self, readings: Readings) -> Any:
        """What a call returns, from what it wrote. What it lacks is left out."""
        values = {}
        for output in self.wanted:
            if (reading := readings.found.get(output.source)) is not None:
                self._closed |= {output.source.file} if reading.closed else set()
                try:
                    array = output.of(reading)
                except TableError:
                    if not output.optional:
                        raise
                else:
                    values[output.name] = array if array.ndim else float(array)
        needed = [
            values[one.name] for one in self.wanted if one.name in values and not one.optional
        ]
        if needed and all(np.isnan(value).all() for value in needed):
            what = "all its numbers are" if np.size(needed[0]) > 1 else "the number is"
            raise TableError(self.wanted[0].source.shown, None, f"{what} NaN.")
        return values.get(None, values)

    def run(
        self,
        point: Mapping[str, Any],
        finish: Callable[[Readings], Any],
        with_files: bool = False,
        unwanted: Callable[[], bool] = bool,
    ) -> Any:
        """One call, for callers that store readings.

        Args:
            finish: Makes the result of the readings, while a `TableError` can still fail the call.
            with_files: Whether the readings are to hold the content of small output files.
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
            cause = cause or self._unwritten(folder)
            if cause is not None:
                raise _failure(folder, point, cause, mismatch=False)
            try:
                result = finish(self._read(folder, with_files))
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

    def _unwritten(self, folder: Path) -> str | None:
        for output in self.wanted:
            if not (output.optional or (path := folder / (output.source.file or STDOUT)).is_file()):
                own = (STDOUT, STDERR, *self.inputs.templates)
                made = [entry.name for entry in path.parent.glob("*") if entry.name not in own]
                return f"it wrote no {output.source.file}.{did_you_mean(path.name, made)}"
        return None

    def _read(self, folder: Path, with_files: bool) -> Readings:
        readings = Readings()
        for file in dict.fromkeys(output.source.file for output in self.wanted):
            outputs = [output for output in self.wanted if output.source.file == file]
            if not (path := folder / (file or STDOUT)).is_file():
                error = ColumnError(str(file), None, "the program wrote no such file.")
                readings.errors |= {output.source: error for output in outputs}
                continue
            readings.read(path, outputs)
            if with_files and path.stat().st_size <= STORED_BYTES:
                readings.files[file] = path.read_bytes()
        for output in self.wanted:
            source = output.source
            if (
                source.file in self._closed
                and getattr(readings.found.get(source), "closed", None) is False
            ):
                cause = "the file is half written: its last line has no end, unlike other calls'."
                readings.errors[source] = TableError(source.shown, None, cause)
                del readings.found[source]
            if source in readings.errors and not output.optional:
                raise readings.errors[source]
        return readings

    def _check_point(self, point: Any) -> None:
        if not isinstance(point, Mapping):
            raise TypeError('A Program needs its parameters by name. Pass pass_as="dict".')
        for name in self.names:
            if name not in point:
                hint = FORMAT_HINT if ":" in name else did_you_mean(name, point)
                hint = " For a seed, pass Simulator stochastic=True." if name == SEED else hint
                raise NameError(f"{{{{{name}}}}} is no parameter.{hint}")

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "wanted" not in state:
            # The first releases pickled the arguments as they were given.
            onto = None if state["onto"] is None else Axis(state["onto"])
            self._ask(state["_by_name"], state["_at"], onto, Dialect(decimal=state["_decimal"]))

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
