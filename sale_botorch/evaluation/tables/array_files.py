"""Opening JSON, NumPy, HDF5 and NetCDF files as trees of named arrays."""

from __future__ import annotations

import json
import math
import re
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from sale_botorch._extras import require
from sale_botorch.evaluation.tables import text
from sale_botorch.evaluation.tables.text import MAX_BYTES, TableError, too_large

JSON, NPY, NPZ, HDF5, NETCDF = "JSON", ".npy", ".npz", "HDF5", "NetCDF"
SIGNATURES = {b"\x93NUMPY": NPY, b"\x89HDF\r\n\x1a\n": HDF5}
SIGNATURES |= dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05"), NETCDF)
# MATLAB's HDF5 files begin with a text of this length.
USER_BLOCK = 512
# A list of numbers, or one such list a line, is left to the reader of text.
JSON_START = re.compile(r'\s*(?:\[\s*)?\{\s*"')
# A program that echoes its settings on one line, and goes on to print text.
ECHO = re.compile(r'(?:\s*\{[^\n]*\}[ \t\r]*\n)++\s*[^\s{"]')


def format_of(path: Path, keyed: bool) -> str | None:
    """By the file's content, or None for a table. A text in which a key is sought is JSON."""
    with open(path, "rb") as file:
        head = file.read(4 * USER_BLOCK)
    for signature, name in SIGNATURES.items():
        if head.startswith(signature) or (name == HDF5 and head.startswith(signature, USER_BLOCK)):
            return name
    if head.startswith(b"PK\x03\x04"):
        # A workbook is a zip file too. The name of the first member starts at byte 30.
        return (
            NPZ if head[30 : 30 + int.from_bytes(head[26:28], "little")].endswith(b".npy") else None
        )
    start = text.decode(head)[0].lstrip(text.BOM)
    # A matrix with a row to a line is a table of text, as NumPy prints it.
    nested = re.match(r"\s*\[\s*\[", start) and re.search(r"\], *\[|\[ *\r?\n *[-\d]", start)
    return JSON if keyed or nested or (JSON_START.match(start) and not ECHO.match(start)) else None


@contextmanager
def opened(path: Path, source: str, kind: str) -> Iterator[Any]:
    """The file's root: a mapping, a list, or an array, which may not have been loaded yet."""
    try:
        if kind == JSON:
            yield _json(path, source)
        elif kind == NPY:
            yield np.load(path, mmap_mode="r", allow_pickle=False)
        elif kind == NPZ:
            with zipfile.ZipFile(path) as archive, np.load(path, allow_pickle=False) as arrays:
                sizes = {e.filename.removesuffix(".npy"): e.file_size for e in archive.infolist()}
                yield {name: _Packed(arrays, name, sizes[name], source) for name in arrays.files}
        elif kind == HDF5:
            with require("h5py", extra="hdf5").File(path, "r", locking=False) as file:
                yield file
        else:
            from scipy.io import netcdf_file

            with open(path, "rb") as raw:
                if raw.read(4) == b"CDF\x05":
                    cause = "NetCDF's 64-bit data format is not read. Write NetCDF-4 or classic."
                    raise TableError(source, None, cause)
            if path.stat().st_size > 10 * MAX_BYTES:
                raise too_large(source, f"{path.stat().st_size / 1e6:,.0f} MB")
            with netcdf_file(path, mmap=False) as file:
                yield dict(file.variables)
    except (TableError, ImportError):
        raise
    except Exception as error:
        # Each library has errors of its own for a file that is cut short.
        cause = f"it cannot be read as {kind} ({type(error).__name__}: {error})."
        raise TableError(source, None, cause) from None


def loaded(node: Any, source: str) -> Any:
    """A leaf of the tree as an array or as JSON has it. One past the limit is refused unread."""
    if isinstance(node, _Packed):
        return node.load()
    if not hasattr(node, "shape"):
        return node
    if (size := 8 * math.prod(node.shape or ())) > MAX_BYTES:
        raise too_large(source, f"an array of {size / 1e6:,.0f} MB")
    return np.array(node.data if hasattr(node, "typecode") else node[()])


def attributes(node: Any) -> dict[str, Any]:
    """Those of a NetCDF variable or an HDF5 data set that bear on its values."""
    names = ("_FillValue", "missing_value", "scale_factor", "add_offset", "units", "calendar")
    held = getattr(node, "attrs", None) or {n: getattr(node, n) for n in names if hasattr(node, n)}
    found = {name: held[name] for name in names if name in held}
    return {k: v.decode(errors="replace") if isinstance(v, bytes) else v for k, v in found.items()}


class _Packed:
    """An array of an .npz file, which is unpacked only if it is asked for."""

    def __init__(self, arrays: Mapping[str, np.ndarray], name: str, size: int, source: str) -> None:
        self._arrays, self._name, self._size, self._source = arrays, name, size, source

    def load(self) -> np.ndarray:
        if self._size > MAX_BYTES:
            raise too_large(self._source, f"an array of {self._size / 1e6:,.0f} MB")
        return self._arrays[self._name]


def _json(path: Path, source: str) -> Any:
    """The one document, or the list of several. A program's messages may stand around them."""

    def once(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(mapping := dict(pairs)) < len(pairs):
            twice = next(key for i, (key, _) in enumerate(pairs) if key in dict(pairs[:i]))
            raise TableError(source, None, f"an object has the key {twice!r} twice.")
        return mapping

    content = "\n".join(text.lines_of(text.read_bytes(path, source), source))
    decoder, documents, end = json.JSONDecoder(object_pairs_hook=once), [], 0
    for start in re.finditer(r'^[ \t]*(?=\{|\[\s*[\[{"]|\[[-+\d\s.,eE]*\]\s*$)', content, re.M):
        if start.end() < end:
            continue
        _check_no_record(content, end, start.start(), source)
        try:
            document, end = decoder.raw_decode(content, start.end())
        except json.JSONDecodeError as error:
            raise TableError(source, error.lineno, f"this is not JSON: {error.msg}.") from None
        documents.append(document)
    _check_no_record(content, end, len(content), source)
    if not documents:
        raise TableError(source, None, "it holds no JSON. In other text, pattern finds a number.")
    return documents[0] if len(documents) == 1 else documents


def _check_no_record(content: str, start: int, end: int, source: str) -> None:
    """Refuse text between the documents that is what is left of one."""
    if remains := re.compile(r'"\s*:|[}\]][ \t,]*$(?<!\w\])', re.M).search(content, start, end):
        line = content.count("\n", 0, remains.start()) + 1
        raise TableError(source, line, "this looks like JSON, but is no part of a whole document.")
