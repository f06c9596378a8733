"""`state.npz`: the pending points and the surrogate's state. The log can stand in for it."""

import io
import json
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sale_botorch.loop.record import Query
from sale_botorch.storage.log import decode_note, encode_note

ENGINE_PREFIX = "engine/"


@dataclass(frozen=True)
class Snapshot:
    """What a run knew when it last asked for a point.

    Attributes:
        evaluations: The length of the log at that time.
        pending: The points in flight.
        frame: The model's box and the config, without which `arrays` has no meaning.
        arrays: From `Algorithm.state_dict`.
    """

    evaluations: int = 0
    pending: list[Query] = field(default_factory=list)
    frame: str = ""
    arrays: dict[str, np.ndarray] = field(default_factory=dict)


def encode(state: Snapshot) -> bytes:
    header = {
        "evaluations": state.evaluations,
        "pending": [
            {"x": q.x, "branch": q.branch, "details": q.details, "seed": q.seed}
            | encode_note(q.note)
            for q in state.pending
        ],
        "frame": state.frame,
    }
    arrays = {ENGINE_PREFIX + key: array for key, array in state.arrays.items()}
    arrays["run"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def read(path: Path, dim: int) -> Snapshot:
    """The stored state, or an empty one if the file is missing or damaged."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return Snapshot()
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays.pop("run").tobytes())
        pending = [
            Query(
                tuple(np.array(entry["x"], dtype=float).reshape(dim).tolist()),
                str(entry["branch"]),
                {key: float(figure) for key, figure in entry["details"].items()},
                decode_note(entry),
                entry.get("seed"),
            )
            for entry in header["pending"]
        ]
        engine = {key.removeprefix(ENGINE_PREFIX): array for key, array in arrays.items()}
        return Snapshot(int(header["evaluations"]), pending, str(header["frame"]), engine)
    except Exception as error:  # zipfile and NumPy raise a dozen kinds for a damaged archive
        warnings.warn(
            f"{path} is damaged ({type(error).__name__}), so the surrogate is fitted again from "
            "the log. No evaluation is lost.",
            stacklevel=2,
        )
        return Snapshot()
