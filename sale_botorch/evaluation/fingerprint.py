"""A hash of a function and of what it refers to, by which a resumed run recognises it.

A hash that differs costs one call, while one that wrongly agrees would mix two functions' values.
So whatever cannot be read makes the whole hash unknown.
"""

import copyreg
import dis
import glob
import hashlib
import importlib.util
import io
import logging
import os
import re
import shutil
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from itertools import islice
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

from sale_botorch.evaluation.worker import is_generator, names_in

# Limits on the work: objects, strings that may name a file, and source files of a package.
MAX_OBJECTS, MAX_WORDS, MAX_SOURCES = 1_000_000, 1000, 2000
MAX_PATH_LENGTH, MAX_FOLDERS = 1000, 20
# A larger file is known by its size and the time of its last change.
MAX_FILE_BYTES = 2**26
# Classes whose objects hold no data of a model.
INERT = re.compile(
    r"(_thread|threading|multiprocessing|concurrent|tqdm)\b.*"
    r"([lL]ock|Event|Semaphore|Condition|Barrier|Queue|Connection|Synchronized|Executor|tqdm)"
)
# Code that mentions one of these may read any file of a folder.
LISTINGS = {"glob", "iglob", "iterdir", "listdir", "scandir"}
CLASS_MACHINERY = ("__dict__", "__weakref__", "__firstlineno__", "__slotnames__", "_abc_impl")


class Fingerprint:
    """A function as it is now.

    A callable with a method `fingerprint()` is known by what that returns, and by no more.

    Attributes:
        code: The hash of its code and of the values that it refers to, or None if it is unknown.
    """

    def __init__(self, function: Any) -> None:
        self._hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, Any]] = {}
        self._words: dict[str, None] = {}
        self._left, self._lists_folders = MAX_OBJECTS, False
        self.code: str | None = None
        with suppress(Exception):
            self._add(function)
            self._write([(word, os.environ[word]) for word in self._words if word in os.environ])
            self.code = self._hash.hexdigest()
        self._seen = {}

    def files(self) -> dict[str, str]:
        """The files and programs that its strings name at present, by a hash of each name."""
        words = list(self._words)
        folders = [word for word in words if os.path.isdir(word)]
        paths = list(words)
        if self._lists_folders:
            for pattern in words + [os.path.join(glob.escape(folder), "*") for folder in folders]:
                paths += islice(glob.iglob(pattern), MAX_WORDS)
        folders += [os.path.dirname(word) for word in words if os.path.isfile(word)]
        for folder in islice(dict.fromkeys(filter(None, folders)), MAX_FOLDERS):
            paths += [os.path.join(folder, word.lstrip("/")) for word in words]
        found = {path: path for path in paths if os.path.isfile(path)}
        for word in words:
            if word not in found and (program := shutil.which(word)):
                found[word] = program
        return {_digest(os.fsencode(name)): path for name, path in found.items()}

    def _write(self, *parts: Any) -> None:
        self._hash.update(ascii(parts).encode())

    def _add(self, *values: Any) -> None:
        for value in values:
            self._left -= 1
            if self._left < 0:
                raise OverflowError("too many objects")
            if value is None or type(value) in (bool, int, float, complex, type(...)):
                self._write(value)
            elif type(value) in (bytes, bytearray):
                self._write(_digest(value))
            elif isinstance(value, str | os.PathLike):
                self._add_text(os.fsdecode(value))
            elif id(value) in self._seen:
                self._write("again", self._seen[id(value)][0])
            else:
                # Holding the value keeps its id from being used again.
                self._seen[id(value)] = len(self._seen), value
                self._write(type(value).__qualname__)
                self._add_object(value)

    def _add_text(self, text: str) -> None:
        self._write(text)
        if len(text) < MAX_PATH_LENGTH and len(self._words) < MAX_WORDS and "\0" not in text:
            words = (os.path.expanduser(word) for word in (text, *text.split()) if word)
            self._words.update(dict.fromkeys(words))

    def _add_object(self, value: Any) -> None:
        kind = type(value)
        if isinstance(value, ModuleType):
            self._add_module(value.__name__, getattr(value, "__file__", None))
        elif isinstance(value, type):
            self._add_class(value)
        elif callable(value) and callable(getattr(value, "fingerprint", None)):
            self._add(value.fingerprint())
        elif isinstance(value, FunctionType):
            self._add_function(value)
        elif isinstance(value, CodeType):
            self._write(value.co_code, value.co_names, value.co_varnames)
            self._add(*value.co_consts)
        elif isinstance(value, MethodType):
            self._add(value.__func__, value.__self__)
        elif isinstance(value, property):
            self._add(value.fget)
        elif isinstance(value, staticmethod | classmethod):
            self._add(value.__func__)
        elif kind in (list, tuple, set, frozenset):
            self._write(len(value))
            self._add(*(value if kind in (list, tuple) else sorted(value, key=repr)))
        elif kind is dict or kind.__name__ == "mappingproxy":
            self._add_items(value)
        elif isinstance(value, torch.Tensor):
            self._write(value.dtype, value.shape)
            self._add(value.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy())
        elif isinstance(value, np.memmap) and value.nbytes > MAX_FILE_BYTES and value.filename:
            self._add(value.filename, value.offset, value.shape)
        elif kind in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            data = np.ascontiguousarray(value).reshape(-1).view(np.uint8)
            self._write(value.dtype, value.shape, _digest(data))
        elif isinstance(value, io.IOBase) and not isinstance(value, io.StringIO | io.BytesIO):
            self._add(str(getattr(value, "name", "")))
        elif not _is_inert(value):
            self._add_instance(value)

    def _add_items(self, mapping: Mapping[Any, Any]) -> None:
        self._write(len(mapping))
        for key, member in list(mapping.items()):
            self._add(key, member)

    def _add_instance(self, value: Any) -> None:
        if callable(value) and hasattr(value, "__wrapped__"):
            self._add(value.__wrapped__)
            if _is_installed(_file_of(type(value).__module__)):
                return  # A cache or a compiler, whose own state follows from the calls.
        reducer: Any = copyreg.dispatch_table.get(type(value))
        recipe = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(recipe, str):
            # A compiled function, which changes with the file of its module.
            self._write(recipe, _stamp_of_module(getattr(value, "__module__", None)))
            return
        self._add(*(list(part) if isinstance(part, Iterator) else part for part in recipe))

    def _add_function(self, function: FunctionType) -> None:
        code, cells = function.__code__, []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # a name that is not bound yet
                cells.append(cell.cell_contents)
        self._add(*cells)
        if _is_installed(code.co_filename):
            self._write(function.__qualname__, stamp_of(code.co_filename))
            return
        names = list(dict.fromkeys(names_in(code)))
        self._lists_folders |= not LISTINGS.isdisjoint(names)
        used = {name: function.__globals__[name] for name in names if name in function.__globals__}
        self._add(code, function.__defaults__, function.__kwdefaults__, vars(function))
        self._add(*used.values())
        for name in _imports(code, function.__globals__.get("__package__")):
            spec = None if name in sys.modules else importlib.util.find_spec(name)
            self._add_module(name, spec.origin if spec else _file_of(name))
        # A script may set `model.DATA`, which no source file shows.
        modules = [value for value in (*used.values(), *cells) if isinstance(value, ModuleType)]
        for module in modules:
            if not _is_installed(_file_of(module.__name__)):
                members = [vars(module)[name] for name in names if name in vars(module)]
                self._add(*members)
                modules += [m for m in members if isinstance(m, ModuleType) and m not in modules]

    def _add_class(self, kind: type) -> None:
        self._write(kind.__qualname__)
        if _is_installed(_file_of(kind.__module__)):
            self._write(_stamp_of_module(kind.__module__))
            return
        self._add(*kind.__bases__)
        for name, member in list(vars(kind).items()):
            described = name.startswith(("__dataclass", "__annotat", "__orig", "__param"))
            slot = type(member).__name__ in ("member_descriptor", "_tuplegetter")
            if name not in CLASS_MACHINERY and not described and not slot:
                self._write(name)
                self._add(member)

    def _add_module(self, name: str, file: str | None) -> None:
        self._write(name)
        if _is_installed(file):
            self._write(file and stamp_of(file))
        elif file and name != "__main__":
            path = Path(file)
            sources = path.parent.rglob("*.py") if path.name == "__init__.py" else [path]
            self._write(sorted(content_of(str(each)) for each in islice(sources, MAX_SOURCES)))


def stamp_of(path: str) -> tuple[int, int] | None:
    """What changes when a file is written."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def content_of(path: str) -> str:
    """A hash of a file."""
    with suppress(OSError):
        if os.path.getsize(path) <= MAX_FILE_BYTES:
            return _digest(Path(path).read_bytes())
    return str(stamp_of(path))


def _digest(data: Any) -> str:
    return hashlib.sha256(data).hexdigest()[:32]


def _is_inert(value: Any) -> bool:
    """Whether its state cannot change the function, beyond the noise."""
    listed = INERT.fullmatch(f"{type(value).__module__}.{type(value).__name__}")
    return bool(listed) or isinstance(value, logging.Logger) or is_generator(value)


def _imports(code: CodeType, package: str | None) -> Iterator[str]:
    """The top-level packages that some code imports as it runs."""
    steps = list(dis.get_instructions(code))
    for level, step in zip(steps, steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            yield (package if level.argval and package else step.argval).partition(".")[0]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _imports(constant, package)


def _file_of(module: str) -> str | None:
    """Where a module comes from: None if it is built in, and "" if it is a script or unknown."""
    if module == "__main__" or module not in sys.modules:
        return ""
    return getattr(sys.modules[module], "__file__", None)


def _stamp_of_module(module: str | None) -> tuple[int, int] | None:
    return stamp_of(_file_of(module or "") or "")


def _is_installed(file: str | None) -> bool:
    """Whether code belongs to Python or to a library, whose files all change when it does."""
    return file is None or file.startswith(_library_folders())


@cache
def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    folders.append(str(Path(__file__).parents[1]))
    return ("<frozen", "built-in", "frozen", *(os.path.join(folder, "") for folder in folders))
