"""What goes into a call's folder: the command, the templates and the other files."""

from __future__ import annotations

import hashlib
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from sale_botorch._spelling import did_you_mean
from sale_botorch.evaluation.outages import Outage
from sale_botorch.evaluation.program_process import STDERR, STDOUT
from sale_botorch.evaluation.program_templates import Template
from sale_botorch.evaluation.tables.text import MAX_BYTES, decode

SHELL_WORDS = {"<", ">", ">>", "2>", "2>&1", "&>", "|", "&&", "||"}
PathName = str | os.PathLike[str]


class Inputs:
    """Checks the arguments of a `Program`, and lays out each call from them.

    Templates are read once, so that an edit cannot mix two functions in one run.

    Attributes:
        arguments: The command.
        templates: The templates, by their place in a call's folder.
        files: The other files and folders, by their place in a call's folder.
    """

    # The files that the program writes besides `output`.
    _others: tuple[str, ...] = ()

    def __init__(
        self,
        command: Sequence[Any],
        templates: Iterable[PathName],
        files: Iterable[PathName],
        stdin: PathName | None,
        output: PathName | None,
        base: Path,
    ) -> None:
        self._base = base
        self.output = None if output is None else _inside("output", output)
        self.templates: dict[str, Template] = {}
        self._saved_as: dict[str, tuple[str, int]] = {}
        self.files: dict[str, Path] = {}
        for name in _paths("templates", templates):
            self._add_template(name)
        for name in _paths("files", files):
            if (place := self._place("files", name)) not in self.templates:
                self._add_file(place, base / name)
        self.stdin = None if stdin is None else self._place("stdin", stdin)
        if self.stdin is not None and not self._provides(self.stdin):
            self._add_file(self.stdin, base / str(stdin))
        self._outside: list[Path] = []
        self._mentioned: list[Path] = []
        first, *rest = _words(command)
        words = [self._executable(first), *map(self._argument, rest)]
        self.arguments = [Template("command", word) for word in words]
        self._stamps = self._stamp_all()

    def expect(self, output: PathName) -> str:
        """Note one more file that the program writes, and return its place in a call's folder."""
        self._others += (place := _inside("file", output),)
        self._check_is_no_template(place, self.templates)
        self._stamps = self._stamp_all()
        return place

    def fingerprint(self) -> str:
        """A hash of all that the program is given. It does not depend on where the files are."""
        words = [word.text for word in self.arguments]
        moved = [word.replace(str(self._base), "") for word in words]
        texts = {place: template.text for place, template in self.templates.items()}
        digest = hashlib.sha256(ascii((moved, texts, list(self.files), self.stdin)).encode())
        # A file that an argument only mentions may be a log, so it may change during a run.
        for path, size, time in (*self._stamps, *map(_stamp, self._mentioned)):
            if size > MAX_BYTES or not os.access(path, os.R_OK):
                digest.update(f"{size} {time}".encode())
            else:
                digest.update(hashlib.sha256(path.read_bytes()).digest())
        return digest.hexdigest()

    def lay_out(self, folder: Path, point: Mapping[str, Any]) -> list[str]:
        """Fill `folder` for a call at `point`, and return the command."""
        for place, source in self.files.items():
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
            if source.is_dir():
                shutil.copytree(source, folder / place, dirs_exist_ok=True)
            else:
                shutil.copy(source, folder / place)
        for place, template in self.templates.items():
            encoding, mode = self._saved_as[place]
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
            (folder / place).unlink(missing_ok=True)
            (folder / place).write_bytes(template.filled(point).encode(encoding))
            (folder / place).chmod(mode | 0o600)
        for place in self._written:
            # An old output may have come along with a folder of inputs.
            (folder / place).unlink(missing_ok=True)
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
        self._check_unchanged()
        first, *rest = (word.filled(point) for word in self.arguments)
        return [str(folder / first), *rest]

    @property
    def _written(self) -> tuple[str, ...]:
        return self._others if self.output is None else (self.output, *self._others)

    def _check_unchanged(self) -> None:
        now = {path: stamp for path, *stamp in self._stamp_all()}
        for path, *stamp in self._stamps:
            if now.get(path) != stamp:
                raise Outage(
                    f"{path} {'changed' if path in now else 'disappeared'} during the run, so "
                    "further calls might be of another model. Run again to go on."
                )

    def _stamp_all(self) -> list[tuple[Path, int, int]]:
        paths = [path for source in self.files.values() for path in _walk(source)]
        # Neither the templates nor an old output among the files reach a call as they are.
        ignored = {self._base / place for place in (*self.templates, *self._written)}
        return [_stamp(p) for p in (*paths, *self._outside) if p not in ignored and p.is_file()]

    def _place(self, key: str, name: PathName) -> str:
        """Where a file goes in a call's folder: at its relative path, or else at the top."""
        source = Path(os.path.normpath(self._base / name))
        if not source.exists():
            nearby = [p.name for p in source.parent.iterdir()] if source.parent.is_dir() else []
            raise FileNotFoundError(
                f"{key}: there is no {os.fspath(name)!r} in {self._base}."
                f"{did_you_mean(source.name, nearby)}"
            )
        relative = source.is_relative_to(self._base) and not os.path.isabs(name)
        place = source.relative_to(self._base).as_posix() if relative else source.name
        if place in (STDOUT, STDERR):
            raise ValueError(f"{key}: {place} is where the program's messages go. Rename the file.")
        return place

    def _add_template(self, name: PathName) -> None:
        place, source = self._place("templates", name), self._base / name
        if source.is_dir() or source.stat().st_size > MAX_BYTES:
            raise ValueError(
                f"templates: {place} is not a text file of at most {MAX_BYTES // 10**6} MB. "
                "What needs no filling in goes under files."
            )
        self._check_is_no_template(place, self._written)
        text, encoding = decode(source.read_bytes())
        template = Template(os.fspath(name), text)
        if self.templates.setdefault(place, template).text != text:
            raise ValueError(f"templates: two of them would be called {place}. Rename one.")
        self._saved_as[place] = (encoding, source.stat().st_mode & 0o777)

    def _check_is_no_template(self, place: str, others: Iterable[str]) -> None:
        if place in others:
            raise ValueError(
                f"output: {place} is also a template, which would pass for a result if the program "
                "wrote none. Have the program write another file."
            )

    def _add_file(self, place: str, source: Path) -> None:
        if not self.files.setdefault(place, source).samefile(source):
            raise ValueError(f"files: two of them would be called {place}. Rename one.")

    def _provides(self, name: str) -> bool:
        path = Path(os.path.normpath(name))
        if path.as_posix() in (*self.templates, *self.files):
            return True
        return not path.is_absolute() and any(
            path.is_relative_to(place) and (source / path.relative_to(place)).exists()
            for place, source in self.files.items()
        )

    def _executable(self, name: str) -> str:
        """The program's place in a call's folder, or else its absolute path."""
        path = self._base / os.path.expanduser(name)
        if not os.path.dirname(name) and not self._provides(name) and (found := shutil.which(name)):
            path = Path(found).absolute()
        elif not path.is_file():
            words = " Give each argument as an item of its own." * (" " in name)
            nearby = [p.name for p in self._base.iterdir() if p.is_file()]
            raise FileNotFoundError(
                f"command: the program {name!r} is neither on the PATH nor in {self._base}."
                f"{words or did_you_mean(name, nearby) or ' Install it, or give its path.'}"
            )
        elif not os.access(path, os.X_OK):
            raise PermissionError(
                f"command: {name} is not executable. Use chmod +x, or put its interpreter first."
            )
        if self._provides(name):
            return name
        self._outside.append(path)
        return str(path)

    def _argument(self, word: str) -> str:
        """An argument that names a file beside the templates must find it from a call's folder."""
        path, place = self._base / word, Path(os.path.normpath(word)).as_posix()
        if not os.path.isfile(path) or self._provides(word) or place == self.output:
            return word
        if os.path.isabs(word) or place.startswith("../"):
            self._mentioned.append(path)
            return str(path)
        self._add_file(place, path)
        return word


def _words(command: Any) -> list[str]:
    if isinstance(command, str) or not isinstance(command, Sequence) or not command:
        raise TypeError(f'command: {command!r} is not a list such as ["./model", "input.txt"].')
    words = [os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in command]
    if shell := SHELL_WORDS.intersection(words):
        raise ValueError(
            f"command: {shell.pop()!r} needs a shell, and there is none. Name the program's input "
            "as stdin, leave out output to read what it prints, or put the steps in a script."
        )
    return words


def _paths(key: str, names: Any) -> list[PathName]:
    names = [names] if isinstance(names, str | os.PathLike) else list(names)
    if not all(isinstance(name, str | os.PathLike) and os.fspath(name) for name in names):
        raise TypeError(f"{key}: {names!r} is not a list of file names.")
    return names


def _inside(key: str, name: PathName) -> str:
    place = Path(os.path.normpath(name))
    if place.is_absolute() or not place.parts or place.parts[0] == "..":
        raise ValueError(
            f"{key}: {os.fspath(name)!r} is not in the call's own folder, so calls would overwrite "
            "each other's. Have the program write to a relative path."
        )
    return place.as_posix()


def _stamp(path: Path) -> tuple[Path, int, int]:
    status = path.stat()
    return path, status.st_size, status.st_mtime_ns


def _walk(source: Path) -> Iterator[Path]:
    yield source
    if source.is_dir():
        yield from sorted(p for p in source.rglob("*") if "__pycache__" not in p.parts)
