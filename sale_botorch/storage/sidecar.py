"""`function.json`: what `infer` knows of the function. Without it, resuming costs one call."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from sale_botorch.storage.files import replace_file

NAME = "function.json"


@dataclass
class Sidecar:
    """Hashes of the function whose values the log holds, and the trouble that it has given.

    Attributes:
        code: Its fingerprints. Calls may change its state, so there can be several.
        inputs: A hash of each file that it names, by a hash of the name.
        outputs: The hashed names of the files that it writes.
        retried: The points being called again, after a job ended while they were in flight.
        ends_process: Whether a call is known to have ended its process.
        notes: Sentences for the summary.
    """

    code: list[str] = field(default_factory=list)
    inputs: dict[str, str] = field(default_factory=dict)
    outputs: list[str] = field(default_factory=list)
    retried: list[list[float]] = field(default_factory=list)
    ends_process: bool = False
    notes: list[str] = field(default_factory=list)


def read(folder: Path) -> Sidecar:
    """The stored sidecar, or an empty one if the file is missing or damaged."""
    try:
        data = json.loads((folder / NAME).read_bytes())
        return Sidecar(
            code=list(map(str, data["code"])),
            inputs=dict(data["inputs"]),
            outputs=list(map(str, data["outputs"])),
            retried=[list(map(float, x)) for x in data["retried"]],
            ends_process=data["ends_process"] is True,
            notes=list(map(str, data["notes"])),
        )
    except (OSError, ValueError, TypeError, KeyError):
        return Sidecar()


def write(folder: Path, sidecar: Sidecar) -> None:
    replace_file(folder / NAME, (json.dumps(asdict(sidecar), indent=1) + "\n").encode())
