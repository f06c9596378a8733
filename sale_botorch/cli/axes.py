"""`axes.json`: what a run's folder knows of the data beyond the likelihood's numbers."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from sale_botorch.cli.console import Mistake
from sale_botorch.cli.problem import Problem

FILE = "axes.json"


@dataclass(frozen=True)
class Axes:
    """The data's positions and the names of their columns, for the report.

    Attributes:
        interpolated: Whether the checkpoint's outputs were interpolated to `positions`.
    """

    axis: str
    labels: list[str]
    positions: list[float] | None
    interpolated: bool

    @classmethod
    def of(cls, problem: Problem) -> Axes | None:
        if (data := problem.data) is None:
            return None
        known = data.positions is not None and all(abs(data.positions) < float("inf"))
        return cls(
            data.axis if known else "row",
            [series.label for series in data.series],
            data.positions.tolist() if data.positions is not None and known else None,
            problem.program.onto is not None,
        )

    @classmethod
    def read(cls, folder: Path) -> Axes | None:
        """Those of the run in `folder`, or None if it has none, as a run from Python has not."""
        try:
            stored = json.loads((folder / FILE).read_bytes())
            return cls(**{key: stored[key] for key in cls.__dataclass_fields__})
        except FileNotFoundError:
            return None
        except (ValueError, TypeError, KeyError) as error:
            raise Mistake(
                f"{folder / FILE} is damaged ({error}). Delete it, and run again."
            ) from None

    @property
    def onto(self) -> list[float] | None:
        return self.positions if self.interpolated else None

    def encoded(self) -> bytes:
        return json.dumps(asdict(self)).encode()
