"""The posterior predictive of each data set, and its information, as plain data for plots."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sale_botorch.likelihoods.dataset import DataSet
from sale_botorch.likelihoods.labels import Labels
from sale_botorch.likelihoods.layout import Key, counted, describe, same_order
from sale_botorch.results.plots.fit_plot import LEVELS, Series
from sale_botorch.results.plots.information_plot import Panel
from sale_botorch.results.predictions import Predictor
from sale_botorch.space.arrays import as_array

# Draws times outputs that are held at once, and the fewest draws that still give a band.
MOST_NUMBERS, FEWEST_DRAWS = 10_000_000, 100
# A table with at most this many columns, or rows, holds that many curves.
MOST_CURVES = 6
MOST_PANELS = 24


def predictive_series(
    predictor: Predictor, draws: Tensor, x: Any, observed: Any, rng: np.random.Generator
) -> list[Series]:
    """A series for each built-in data set, and for each array that only the user's code reads."""
    layout, comparison = predictor.layout, predictor.comparison
    draws = draws[: max(MOST_NUMBERS // layout.size, FEWEST_DRAWS)]
    terms, sets = () if comparison is None else comparison.likelihood.terms, predictor.sets
    only_sets = len(sets) == len(terms) > 0 and not isinstance(observed, Mapping)
    mean, sd = predictor.compared(draws) if only_sets else predictor.predict(draws)
    F = mean.addcmul_(sd, torch.from_numpy(rng.standard_normal(mean.shape)))
    for name, given in (("x", x), ("observed", observed)):
        if isinstance(given, Mapping) and (unknown := [k for k in given if k not in layout.keys]):
            raise ValueError(f"{name} names {unknown}, but the outputs are {layout}.")
    found: list[Series] = []
    for term in sets:
        outputs = term.select(F[:, : term.layout.size])  # type: ignore[union-attr]
        new = term.draw(term.at_data(outputs), draws, rng)
        predictive = np.full((len(LEVELS), outputs.shape[-1]), np.nan)
        predictive[:, term.present] = np.quantile(new, LEVELS, axis=0)
        model = np.quantile(term.centre(outputs).numpy(), LEVELS, axis=0)
        shown = term.observed.ravel(), predictive
        found += _curves(
            _name(term),
            _shape(term),
            _for_output(x, term.key, "x", term),
            model,
            *shown,
            labels=term.labels,
        )
    others = [key for key in layout.keys if key not in {term.key for term in sets}]
    if isinstance(observed, Mapping):
        others = [key for key in others if key in observed]
    elif only_sets:
        others = []
    else:
        others = [key for key in others if key not in layout.scalars] or others
    for key in others:
        model = np.quantile(F[:, layout.columns[key]].numpy(), LEVELS, axis=0)
        data = _for_output(observed, key, "observed")
        if data is not None and not same_order(data.shape, layout.shape(key)):
            raise ValueError(
                f"observed has {counted(data.shape)}, but the {describe(key)} has "
                f"{counted(layout.shape(key))}. For several outputs, pass a dict."
            )
        positions, flat = _for_output(x, key, "x"), None if data is None else data.ravel()
        found += _curves(
            key or "output", layout.shape(key), positions, model, flat, labels=layout.axes(key)
        )
    return found[:MOST_PANELS]


def information_panels(
    sets: Sequence[DataSet], shares: Sequence[np.ndarray], x: Any
) -> list[Panel]:
    """The series of each data set, with the `c x k` shares of its data that are present."""
    panels = []
    for term, part in zip(sets, shares, strict=True):
        whole = np.zeros((len(part), term.observed.size))
        whole[:, term.present] = part
        positions = _for_output(x, term.key, "x", term)
        for series in _curves(
            _name(term), _shape(term), positions, whole, None, labels=term.labels
        ):
            at = np.arange(series.model.shape[1]) if series.x is None else series.x
            known = np.isfinite(at)
            panels.append(Panel(series.label, at[known], series.model[:, known], series.x is None))
    return panels


def _name(term: DataSet) -> str:
    return term.output or term.key or "output"


def _shape(term: DataSet) -> tuple[int, ...]:
    """That of the data, or that of the outputs if the data are the same table, flattened."""
    assert term.layout is not None
    theirs = term.layout.shape(term.key)
    flattened = math.prod(theirs) == term.observed.size and len(theirs) > term.observed.ndim
    return theirs if flattened and not term.labels else term.observed.shape


def _for_output(given: Any, key: Key, name: str, term: DataSet | None = None) -> np.ndarray | None:
    """What the user gave for an output, or else the positions of the data set `term`."""
    value = given.get(key) if isinstance(given, Mapping) else given
    if value is None and term is not None and "at" in term.arguments:
        positions = np.full(term.observed.size, np.nan)
        positions[term.present] = term.series.at
        return positions
    return None if value is None else as_array(value, name)


def _curves(
    label: str,
    shape: tuple[int, ...],
    positions: np.ndarray | None,
    model: np.ndarray,
    observed: np.ndarray | None,
    predictive: np.ndarray | None = None,
    labels: Labels = None,
) -> Iterator[Series]:
    """The series of one array: itself, or each of a narrow table's curves."""
    index = np.arange(model.shape[-1]).reshape(shape).squeeze()
    parts = {label: index.ravel()}
    if index.ndim == 2 and min(index.shape) <= MOST_CURVES:
        tall = index.shape[0] >= index.shape[1]
        pattern = "{}[:, {}]" if tall else "{}[{}, :]"
        parts = {pattern.format(label, i): row for i, row in enumerate(index.T if tall else index)}
        if labels and len(labels) == 2 and (names := labels[tall]) and len({*names}) == len(parts):
            prefix = f"{label}: " * (label != "output")
            parts = {
                f"{prefix}{name}": row for name, row in zip(names, parts.values(), strict=True)
            }
    for name, chosen in parts.items():
        if positions is None or (len(chosen) == 1 and positions.size > 1):
            at = None
        elif positions.size in (len(chosen), index.size):
            at = positions.ravel() if positions.size == len(chosen) else positions.ravel()[chosen]
        else:
            raise ValueError(
                f"x has {counted(positions.shape)}, but {name} has {len(chosen)}. Pass a position "
                "for each, or a dict of such arrays by output."
            )
        yield Series(
            name,
            at,
            model[:, chosen],
            None if observed is None else observed[chosen],
            None if predictive is None else predictive[:, chosen],
        )
