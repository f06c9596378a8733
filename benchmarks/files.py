"""Where data, caches and results live, and how they are written."""

import os
from pathlib import Path

RESULTS_DIR = Path(__file__).parent / "results"
CACHE_DIR = Path(__file__).parent / "cache"


def data_file(data_dir: str | Path | None, relative: str) -> Path:
    """Locate a third-party file under `data_dir`, or else under `$SALE_DATA`."""
    folder = data_dir or os.environ.get("SALE_DATA")
    if folder and (path := Path(folder) / relative).is_file():
        return path
    where = f"which is not in {str(folder)!r}" if folder else "and no data folder is set"
    raise FileNotFoundError(
        f"This problem needs {relative}, {where}. Name the folder with --data or SALE_DATA; "
        "docs/problems.md says where each file comes from."
    )


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file so that readers, and other writers, see all of it or none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
