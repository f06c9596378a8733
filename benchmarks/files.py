"""Where data, caches and results live, and how they are written."""

import io
import os
from collections.abc import Callable
from importlib import metadata
from pathlib import Path

import numpy as np

RESULTS_DIR = Path(__file__).parent / "results"
# References and compiled models. It lies outside the clone, so that all checkouts share it.
CACHE_DIR = Path(os.environ.get("SALE_CACHE") or Path.home() / ".cache" / "sale-botorch")


def data_file(data_dir: str | Path | None, relative: str) -> Path:
    """Locate a third-party file under `data_dir`, or else under `$SALE_DATA`."""
    folder = data_dir or os.environ.get("SALE_DATA")
    if folder and (path := Path(folder) / relative).is_file():
        return path
    where = f"which is not in {str(folder)!r}" if folder else "and no data folder is set"
    raise FileNotFoundError(
        f"This problem needs {relative}, {where}. Name the folder with --data or SALE_DATA; "
        "benchmarks/problems.md says where each file comes from."
    )


def package_file(package: str, name: str) -> Path:
    """Locate a data file that a package from PyPI installs, without importing the package."""
    try:
        installed = metadata.files(package) or []
    except metadata.PackageNotFoundError:
        installed = []
    for file in installed:
        if file.name == name:
            return Path(str(file.locate()))
    raise FileNotFoundError(f"This problem needs {name}. Get it with: pip install {package}")


def cached_arrays(name: str, make: Callable[[], dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Named arrays, made on first use and then read from the cache."""
    path = CACHE_DIR / f"{name}.npz"
    if not path.exists():
        buffer = io.BytesIO()
        np.savez(buffer, **make())
        write_atomically(path, buffer.getvalue())
    with np.load(path) as stored:
        return dict(stored)


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file so that readers, and other writers, see all of it or none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
