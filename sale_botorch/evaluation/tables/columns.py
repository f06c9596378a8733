"""What every kind of file offers: columns of numbers or dates, by name or by number."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from sale_botorch._fill_values import is_among
from sale_botorch.evaluation.tables import cells
from sale_botorch.evaluation.tables.dates import SINCE, Axis, DateError, counted_from, read_dates
from sale_botorch.evaluation.tables.dialect import Column, Dialect
from sale_botorch.evaluation.tables.text import ColumnError, TableError


class Columns(ABC):
    """A text's table, a sheet, or a file of arrays. `source` is what messages call it."""

    source: str
    dialect: Dialect

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Those of the columns, of which some or all may be empty."""

    @property
    @abstractmethod
    def width(self) -> int: ...

    @abstractmethod
    def label(self, column: Column) -> str:
        """The name of a column as the file spells it."""

    @abstractmethod
    def only_column(self, besides: Column | None) -> Column | None:
        """The column that is left, if just one is."""

    @abstractmethod
    def column(self, column: Column) -> np.ndarray:
        """The numbers of a column, with NaN for a missing one."""

    @abstractmethod
    def error(self, row: int, cause: str, kind: type[TableError] = TableError) -> TableError:
        """An error that says where the row with this index is."""

    @abstractmethod
    def _dates(self, column: Column) -> Axis | None:
        """The column's dates, or None if it holds numbers."""

    def has(self, name: str) -> bool:
        return cells.folded(name) in map(cells.folded, self.names)

    def is_set_apart(self, row: int) -> bool:
        """Whether other lines stand between the row with this index and the one before."""
        return False

    def censored(self, column: Column) -> tuple[np.ndarray, np.ndarray]:
        """A column's numbers, and -1 or 1 for each that is a limit, as `<0.2` or `>5` is."""
        values = self.column(column)
        return values, np.zeros(values.shape)

    def positions(self, column: Column) -> Axis:
        """A column of numbers or of dates."""
        if (dates := self._dates(column)) is not None:
            return dates
        values = self.column(column)
        return counted_from(values, self._units) if self._units else Axis(values)

    @property
    def _units(self) -> str | None:
        return self.dialect.dates if SINCE.fullmatch(self.dialect.dates or "") else None

    def _spelt_dates(self, texts: list[str]) -> Axis:
        try:
            return read_dates(texts, None if self._units else self.dialect.dates)
        except DateError as error:
            raise self.error(error.index, error.cause, ColumnError) from None

    def _without_codes(self, values: np.ndarray) -> np.ndarray:
        codes = [cells.number(c) if isinstance(c, str) else c for c in self.dialect.missing]
        return np.where(is_among(values, codes), np.nan, values) if codes else values
