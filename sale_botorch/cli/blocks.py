"""A block of parameters in `[parameters]`: one for each row of a table, such as a field's cells."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sale_botorch._spelling import did_you_mean
from sale_botorch.cli.sections import Section, is_number, is_text, one_or_more
from sale_botorch.evaluation.tables.columns import Columns
from sale_botorch.evaluation.tables.table import open_columns
from sale_botorch.evaluation.tables.text import TableError

KEYS = ("table", "mean", "sd", "bounds", "at", "length", "missing", "decimal", "sheet")
# As `space.declaration` has it, which is too slow to import here.
MOST_ROWS = 1000
VALUE = "a number, or the name of a column"


@dataclass(frozen=True, eq=False)
class Block:
    """The parameters `name[1]`, `name[2]`, ..., with a value of each array for each.

    Without `mean` and `sd` they are uniform. Without `correlations` they are independent.
    """

    name: str
    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray | None = None
    sd: np.ndarray | None = None
    correlations: np.ndarray | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{self.name}[{row}]" for row in range(1, len(self.low) + 1))

    def marginal(self, row: int) -> Any:
        from scipy import stats

        return (
            None
            if self.mean is None or self.sd is None
            else stats.norm(self.mean[row], self.sd[row])
        )

    def joint(self) -> Any:
        from scipy import stats

        assert self.sd is not None
        covariance = np.outer(self.sd, self.sd) * self.correlations
        return stats.multivariate_normal(self.mean, covariance, allow_singular=True)


def read_block(section: Section, name: str, base: Path) -> Block:
    """`section` is the block's own line."""

    def is_value(value: Any) -> bool:
        return is_number(value) or is_text(value)

    def is_pair(value: Any) -> bool:
        return isinstance(value, list) and len(value) == 2 and all(map(is_value, value))

    section.allow(KEYS)
    file = section.need("table", is_text, "the name of a file with a row for each parameter")
    if not (path := base / file).is_file():
        hint = did_you_mean(path.name, (other.name for other in path.parent.glob("*")))
        raise section.mistake("table", f"there is no file {file!r} in {base}.{hint}")
    normal = "bounds" not in section or any(key in section for key in ("mean", "sd", "at"))
    moments = [section.need(key, is_value, VALUE) for key in ("mean", "sd") if normal]
    ends = section.get("bounds", is_pair, f"[low, high], each {VALUE}", [-math.inf, math.inf])
    at = []
    if "at" in section or "length" in section:
        at = section.need("at", one_or_more(is_text), "the columns of the rows' coordinates")
        at = at if isinstance(at, list) else [at]
    given = [*ends, *moments, *at]
    try:
        columns = list(dict.fromkeys(filter(is_text, given)))
        dialect = section.dialect(("missing", "decimal", "sheet"))
        with open_columns(path, file, columns or [1], None, dialect) as table:
            low, high, *rest = _arrays(table, given)
            _require(table, low < high, "the lower bound must be below the upper.")
            if normal:
                _require(table, np.isfinite(np.sum(rest, 0)), "a number is missing, or infinite.")
                _require(table, rest[1] > 0, "the sd must be positive.")
            correlations = _correlations(section, table, np.transpose(rest[2:])) if at else None
    except TableError as error:
        raise section.mistake(None, str(error)) from None
    mean, sd = rest[:2] if normal else (None, None)
    return Block(name, low, high, mean, sd, correlations)


def _arrays(table: Columns, given: list[Any]) -> list[np.ndarray]:
    read = {value: table.column(value).ravel() for value in filter(is_text, given)}
    sizes = {len(column) for column in read.values()} or {table.column(1).size}
    if len(sizes) > 1:
        raise TableError(table.source, None, f"the columns {list(read)} differ in length.")
    if (count := sizes.pop()) > MOST_ROWS:
        cause = f"it has {count:,} rows, and a run may have {MOST_ROWS:,} parameters."
        raise TableError(table.source, None, cause)
    return [read[value] if is_text(value) else np.full(count, float(value)) for value in given]


def _require(table: Columns, good: np.ndarray, cause: str) -> None:
    if not good.all():
        raise table.error(int(good.argmin()), cause)


def _correlations(section: Section, table: Columns, places: np.ndarray) -> np.ndarray:
    """The exponential model of geostatistics, between `n x c` places."""

    def fits(value: Any) -> bool:
        positive = one_or_more(lambda one: is_number(one) and 0 < one < math.inf)(value)
        return positive and np.size(value) in (1, places.shape[1])

    scaled = places / section.need("length", fits, "a positive number, or one for each of `at`")
    distances = np.linalg.norm(scaled[:, None] - scaled, axis=-1)
    repeated = np.tril(distances == 0, -1).any(1)
    _require(table, ~repeated, "an earlier row has the same place. Name every coordinate in `at`.")
    return np.exp(-distances)
