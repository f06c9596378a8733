"""An experiment's results, as one JSON Lines file."""

import json
import math
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

Record = dict[str, Any]


@dataclass(frozen=True)
class Store:
    """A file with a record on each line. Of two with the same key, the later one counts.

    Several processes may add to it at once. One that is killed tears at most its own line, which
    readers skip, so that its run is done again.

    Attributes:
        path: The file, which need not exist.
        key: The fields that identify a record.
        decimals: Numbers are rounded to this many.

    Example:
        >>> store = Store(RESULTS_DIR / "example.jsonl", key=("problem", "seed"))
        >>> if store.get("funnel4", 1) is None:
        ...     store.add({"problem": "funnel4", "seed": 1, "tv": 0.03})
    """

    path: Path
    key: tuple[str, ...]
    decimals: int = 4

    def records(self) -> dict[tuple[Any, ...], Record]:
        """The records by key, in the order in which the keys first appear. Do not alter them."""
        lines = _parse(self.path.read_bytes()) if self.path.exists() else []
        return {tuple(record[field] for field in self.key): record for record in lines}

    def get(self, *key: Any) -> Record | None:
        """The record with this key, if there is one."""
        return self.records().get(key)

    def select(self, **fields: Any) -> list[Record]:
        """The records whose fields have these values."""
        found = self.records().values()
        return [r for r in found if all(r.get(name) == value for name, value in fields.items())]

    def add(self, record: Record) -> Record:
        """Append a record, and return it as it is stored."""
        record = _plain(record, self.decimals)
        if missing := [field for field in self.key if field not in record]:
            raise ValueError(f"A record of {self.path.name} needs the fields {missing}.")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        # One unbuffered write in append mode, which the system does not mix with another's.
        with self.path.open("a+b", buffering=0) as file:
            file.seek(max(file.tell() - 1, 0))
            torn = file.read(1) not in (b"", b"\n")
            file.write(b"\n" * torn + json.dumps(record, separators=(",", ":")).encode() + b"\n")
        return record


@lru_cache(maxsize=32)
def _parse(content: bytes) -> list[Record]:
    records = []
    for line in content.splitlines():
        try:
            records.append(json.loads(line))
        except ValueError:
            continue
    return records


def _plain(value: Any, decimals: int) -> Any:
    """Strict JSON data: arrays and tensors unwrapped, and null for a number that is not finite."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item, decimals) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, decimals) for item in value]
    if isinstance(value, float):
        return round(value, decimals) if math.isfinite(value) else None
    return value
