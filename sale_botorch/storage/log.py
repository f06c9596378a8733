"""`evaluations.jsonl`: a line of JSON for each evaluation, in order of arrival."""

import codecs
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sale_botorch.likelihoods.layout import Outputs, read_outputs
from sale_botorch.loop.record import Evaluation, Point
from sale_botorch.models.observations import Note
from sale_botorch.space.space import SD_COLUMN, VALUE_COLUMN
from sale_botorch.space.values import STAND_IN
from sale_botorch.storage.manifest import plain


def encode(evaluation: Evaluation, names: Sequence[str]) -> bytes:
    """One line. Python prints a float so that reading it gives the same bits."""
    row: dict[str, Any] = {
        "x": dict(zip(names, evaluation.x, strict=True)),
        VALUE_COLUMN: plain(evaluation.value),
        "branch": evaluation.branch,
    }
    optional = {
        **encode_note(evaluation.note),
        "seed": evaluation.seed,
        SD_COLUMN: evaluation.sd,
        "failure": evaluation.failure,
        "asked": evaluation.asked and dict(zip(names, evaluation.asked, strict=True)),
        "details": dict(evaluation.details) or None,
        "derived": evaluation.derived and _encode_outputs(evaluation.derived),
        "outputs": evaluation.outputs and _encode_outputs(evaluation.outputs),
        "labels": evaluation.outputs and evaluation.outputs.layout.labels,
    }
    row.update((key, value) for key, value in optional.items() if value is not None)
    return (json.dumps(row, allow_nan=False) + "\n").encode()


def encode_note(note: Note | None) -> dict[str, Any]:
    """The keys that hold a call's note, None for each that is unknown."""
    if note is None:
        return {}
    predicted = {"mean": plain(note.mean), "sd": plain(note.sd)}
    return {
        "purpose": note.purpose,
        "group": note.group,
        "predicted": None if math.isnan(note.mean) else predicted,
        "radius": plain(note.radius),
    }


def decode_note(row: Mapping[str, Any]) -> Note | None:
    """The inverse of `encode_note`. Formats 1 and 2 have no notes."""
    if row.get("purpose") is None:
        return None
    predicted, group = row.get("predicted") or {}, row.get("group")
    figures = predicted.get("mean"), predicted.get("sd"), row.get("radius")
    known = (math.nan if figure is None else float(figure) for figure in figures)
    return Note(str(row["purpose"]), None if group is None else int(group), *known)


def read(path: Path, names: Sequence[str]) -> tuple[list[Evaluation], int]:
    """The evaluations, and the number of bytes that they take up without a torn last line."""
    evaluations: list[Evaluation] = []
    size = 0
    for number, (line, last) in enumerate(_lines(path), start=1):
        try:
            if text := line.removeprefix(codecs.BOM_UTF8).strip():
                evaluations.append(_decode(json.loads(text.decode()), names))
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            unreadable = isinstance(error, json.JSONDecodeError | UnicodeDecodeError)
            if unreadable and last and _is_torn(line):
                break
            raise ValueError(
                f"Line {number} of {path} is damaged ({type(error).__name__}: {error}). Repair or "
                "delete that line, and keep the file in UTF-8. Nothing was changed."
            ) from error
        size += len(line)
    return evaluations, size


def _lines(path: Path) -> Iterator[tuple[bytes, bool]]:
    """Each line, and whether it is the last. Outputs can make the file too large to read whole."""
    if not path.exists():
        return
    with open(path, "rb") as file:
        previous = None
        for piece in file:
            for line in piece.splitlines(keepends=True):
                if previous is not None:
                    yield previous, False
                previous = line
            # A job that is still writing may finish this line, whose rest would look like another.
            if not piece.endswith(b"\n"):
                break
        if previous is not None:
            yield previous, True


def _encode_outputs(outputs: Outputs) -> Any:
    """Nested lists, or a dict of them."""
    flat = outputs.flat
    if not np.isfinite(flat).all():
        flat = np.array(list(map(plain, flat.tolist())), dtype=object)
    parts = outputs.layout.unflatten(flat)
    return {k: v.tolist() for k, v in parts.items()} if outputs.layout.named else parts.tolist()


def _decode_outputs(data: Any) -> Outputs | None:
    if isinstance(data, dict):
        return read_outputs({key: np.array(part, dtype=float) for key, part in data.items()})
    return None if data is None else read_outputs(np.array(data, dtype=float))


def _is_torn(line: bytes) -> bool:
    """Whether a crash can have left this line, as against an edit of a whole one."""
    unfinished = not line.endswith(b"\n") or line.count(b"{") > line.count(b"}") or b"\0" in line
    return unfinished and line.count(b'{"x":') <= 1


def _decode(row: dict[str, Any], names: Sequence[str]) -> Evaluation:
    def point(coordinates: Mapping[str, Any]) -> Point:
        return tuple(float(coordinates[name]) for name in names)

    value = math.nan if row[VALUE_COLUMN] is None else float(row[VALUE_COLUMN])
    sd = None if row.get(SD_COLUMN) is None else float(row[SD_COLUMN])
    if value >= -STAND_IN or not 0 <= (sd or 0) < math.inf:
        raise ValueError(f"the value {value} or its sd {sd} is out of range")
    outputs = _decode_outputs(row.get("outputs"))
    return Evaluation(
        x=point(row["x"]),
        value=value,
        sd=sd,
        branch=str(row["branch"]),
        failure=None if row.get("failure") is None else str(row["failure"]),
        asked=point(row["asked"]) if row.get("asked") else None,
        details={key: float(figure) for key, figure in (row.get("details") or {}).items()},
        outputs=outputs and outputs._replace(layout=outputs.layout.labelled(row.get("labels"))),
        derived=_decode_outputs(row.get("derived")),
        note=decode_note(row),
        seed=None if row.get("seed") is None else int(row["seed"]),
    )
