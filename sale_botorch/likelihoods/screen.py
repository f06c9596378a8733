"""Which of a call's outputs matter, and what follows if they are NaN, fill values or blow-ups.

Only an output that a likelihood reads can decide a call's fate. If it is not finite, the call has
failed. If it is a fill value or has blown up, the point has zero density. The emulator learns from
neither. Any other such entry is replaced, so that the call serves like the rest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from sale_botorch.likelihoods.base import Likelihood
from sale_botorch.likelihoods.dataset import DataSet
from sale_botorch.likelihoods.fills import BLOWN_UP, is_code, is_fill, is_marker, is_ordinary
from sale_botorch.likelihoods.layout import Key, Layout, Outputs
from sale_botorch.space.values import RETURNED_NAN, STAND_IN

# A first call is tried as a batch of this size, which shows a sum over the wrong axis at once.
TRIAL_ROWS = 3
# The user's own code does not read an entry if its value is the same with each of these in it.
PROBES = (0.5, -1e6, 1e6)
# Its data are unknown, so a fill value is one only if it also puts the log likelihood below this.
HOPELESS = -1e6


class Score(NamedTuple):
    """The log likelihood of a call, or NaN and the cause of its failure."""

    value: float
    failure: str | None = None


class Screen:
    """A likelihood, bound to the layout of its first outputs, and the columns that it reads."""

    def __init__(self, likelihood: Likelihood, first: Outputs) -> None:
        self.layout = first.layout
        self.likelihood = likelihood.bind(outputs=self.layout)
        terms = self.likelihood.terms
        self._sets = [(term, term.columns) for term in terms if isinstance(term, DataSet)]
        self._own = [term for term in terms if not isinstance(term, DataSet)]
        self._needed: set[Key] = {term.key for term, _ in self._sets}
        self._compared = np.zeros(self.layout.size, bool)
        for _, columns in self._sets:
            self._compared[columns] = True
        # A real output disturbs the emulator less than a zero would.
        real = np.where(is_ordinary(first.flat), first.flat, 0.0)
        self._stand_in = np.where(is_marker(real) & (real < 0), 0.0, real)

    def score(self, x: Sequence[float], outputs: Outputs, trial: bool) -> Score:
        """The call's value. With `trial`, the likelihood is also tried on a batch."""
        self._check_order(outputs.layout)
        row, decided = self.read(x, outputs)
        if decided is not None:
            return decided
        if trial:
            _values(self.likelihood, np.tile(row, (TRIAL_ROWS, 1)), x)
        return Score(float(_values(self.likelihood, row[None], x)[0]))

    def read(self, x: Sequence[float], outputs: Outputs) -> tuple[np.ndarray, Score | None]:
        """A finite row of outputs, or a row of NaN and the score that they alone have decided."""
        flat = self.layout.arrange(*outputs, needed=self._needed)
        nothing, broken = np.full(len(flat), np.nan), ~np.isfinite(flat)
        if (lacking := broken & self._compared).any():
            return nothing, self._failure(flat, lacking)
        if self._own and broken.any() and self._own_code_reads(x, flat, broken):
            # An array that is absent, or of another size, is an error and not a failure.
            if np.isfinite(outputs.flat).all():
                self.layout.arrange(*outputs)
            return nothing, self._failure(flat, broken)
        if any(term.filled(flat[columns]).any() for term, columns in self._sets):
            return nothing, Score(-math.inf)
        row = np.where(broken, self._stand_in, flat)
        spare = is_fill(row, self._stand_in, self._stand_in)
        spare = (spare | (is_marker(row) & (row < 0))) & ~self._compared
        if self._own and spare.any() and self._own_code_reads(x, row, spare):
            # A round positive number may well be a constant of the model.
            marked = ((row < 0) | (row >= BLOWN_UP))[spare].any()
            hopeless = marked and self._own_value(x, row) < HOPELESS
            return (nothing, Score(-math.inf)) if hopeless else (row, None)
        return np.where(spare, self._stand_in, row), None

    def _own_value(self, x: Sequence[float], row: np.ndarray) -> float:
        return sum(_values(term, row[None], x)[0] for term in self._own)

    def _own_code_reads(self, x: Sequence[float], flat: np.ndarray, entries: np.ndarray) -> bool:
        rows = np.where(entries, np.array(PROBES)[:, None], flat)
        # One row at a time, since equal rows of a batch may differ in their last bit.
        values = [self._own_value(x, row) for row in rows]
        return not (math.isfinite(values[0]) and len(set(values)) == 1)

    def _failure(self, flat: np.ndarray, entries: np.ndarray) -> Score:
        column = int(entries.argmax())
        cause = RETURNED_NAN if np.isnan(flat[column]) else "returned an infinite output"
        return Score(math.nan, f"{cause} in {self.layout.entry(column)}")

    def _check_order(self, layout: Layout) -> None:
        """Refuse labels which show that earlier outputs, without any, were paired wrongly."""
        for term, _ in self._sets:
            key = term.key
            if (
                term.labels
                and key in layout.keys
                and layout.axes(key)
                and not self.layout.axes(key)
            ):
                again = term.bind(outputs=layout)
                start, before = layout.columns[key].start, self.layout.columns[key].start
                if not np.array_equal(again.columns - start, term.columns - before):
                    raise ValueError(
                        f"The simulator's labels are in another order than those of `observed` of "
                        f"{term.kind}, but earlier outputs had none and were paired by position. "
                        "Put the data in the simulator's order."
                    )


def failure_despite(outputs: Outputs, error: Exception) -> str | None:
    """The cause of failure of a call that the likelihood cannot read, if the call itself says so.

    A simulator that gives up seldom keeps to its layout: it returns a lone NaN or -9999.
    """
    if outputs.failure is not None:
        return f"{outputs.failure}, in outputs that cannot be compared ({error})"
    if is_code(outputs.flat).all():
        return f"returned the fill value {outputs.flat[0]:.7g}"
    return None


def _values(likelihood: Likelihood, rows: np.ndarray, x: Sequence[float]) -> list[float]:
    F = torch.from_numpy(rows.copy())
    values = likelihood.forward(F, F.new_tensor([x]).repeat(len(F), 1)).detach()
    if (values >= -STAND_IN).any():
        raise ValueError(
            f"The likelihood gave {float(values.max()):+}, and a density of +inf cannot be "
            "normalised. Check the sign: impossible outputs have log likelihood -inf."
        )
    return values.masked_fill(values.isnan(), -math.inf).tolist()
