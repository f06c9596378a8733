"""`evaluations.jsonl`: a line of JSON for each evaluation, in order of arrival."""

import codecs
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from sale_botorch.loop.record import Evaluation, Point
from sale_botorch.space import Space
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
        SD_COLUMN: evaluation.sd,
        "failure": evaluation.failure,
        "asked": evaluation.asked and dict(zip(names, evaluation.asked, strict=True)),
        "details": dict(evaluation.details) or None,
    }
    row.update((key, value) for key, value in optional.items() if value is not None)
    return (json.dumps(row, allow_nan=False) + "\n").encode()


def read(path: Path, space: Space) -> tuple[list[Evaluation], int]:
    """The evaluations, and the number of bytes that they take up without a torn last line."""
    content = path.read_bytes() if path.exists() else b""
    lines = content.splitlines(keepends=True)
    evaluations, size = [], len(content)
    for number, line in enumerate(lines, start=1):
        if not (text := line.removeprefix(codecs.BOM_UTF8).strip()):
            continue
        try:
            evaluations.append(_decode(json.loads(text.decode()), space.names))
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            unreadable = isinstance(error, json.JSONDecodeError | UnicodeDecodeError)
            if unreadable and number == len(lines) and _is_torn(line):
                size -= len(line)
                break
            raise ValueError(
                f"Line {number} of {path} is damaged ({type(error).__name__}: {error}). Repair or "
                "delete that line, and keep the file in UTF-8. Nothing was changed."
            ) from error
    X = torch.tensor([e.x for e in evaluations], dtype=torch.float64, device="cpu")
    if not (inside := space.contains(X.reshape(-1, space.dim))).all():
        raise ValueError(
            f"{path} has a point outside the bounds, {X[~inside][0].tolist()}. Delete its line."
        )
    return evaluations, size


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
    return Evaluation(
        x=point(row["x"]),
        value=value,
        sd=sd,
        branch=str(row["branch"]),
        failure=None if row.get("failure") is None else str(row["failure"]),
        asked=point(row["asked"]) if row.get("asked") else None,
        details={key: float(figure) for key, figure in (row.get("details") or {}).items()},
    )
