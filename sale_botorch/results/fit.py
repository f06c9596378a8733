"""The posterior predictive of each data set, as plain data for the fit plot."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sale_botorch.likelihoods.dataset import DataSet
from sale_botorch.likelihoods.layout import Key, counted, describe, same_order
from sale_botorch.results.plots.fit_plot import LEVELS, Series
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
    mean, sd = predictor.predict(draws)
    F = mean.addcmul_(sd, torch.from_numpy(rng.standard_normal(mean.shape)))
    terms = () if comparison is None else comparison.likelihood.terms
    sets = [term for term in terms if isinstance(term, DataSet)]
    for name, given in (("x", x), ("observed", observed)):
        if isinstance(given, Mapping) and (unknown := [k for k in given if k not in layout.keys]):
            raise ValueError(f"{name} names {unknown}, but the outputs are {layout}.")
    found: list[Series] = []
    for term in sets:
        outputs = term.select(F)
        new = term.draw(term.at_data(outputs), draws, rng)
        predictive = np.full((len(LEVELS), outputs.shape[-1]), np.nan)
        predictive[:, term.present] = np.quantile(new, LEVELS, axis=0)
        model = np.quantile(term.centre(outputs).numpy(), LEVELS, axis=0)
        shape = max(layout.shape(term.key), term.observed.shape, key=len)
        found += _curves(term.key, shape, x, model, term.observed.ravel(), predictive)
    others = [key for key in layout.keys if key not in {term.key for term in sets}]
    if isinstance(observed, Mapping):
        others = [key for key in others if key in observed]
    elif sets and len(sets) == len(terms):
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
        found += _curves(key, layout.shape(key), x, model, None if data is None else data.ravel())
    return found[:MOST_PANELS]


def _for_output(given: Any, key: Key, name: str) -> np.ndarray | None:
    value = given.get(key) if isinstance(given, Mapping) else given
    return None if value is None else as_array(value, name)


def _curves(
    key: Key,
    shape: tuple[int, ...],
    x: Any,
    model: np.ndarray,
    observed: np.ndarray | None,
    predictive: np.ndarray | None = None,
) -> Iterator[Series]:
    """The series of one array: itself, or each of a narrow table's curves."""
    label = "output" if key is None else key
    index = np.arange(model.shape[-1]).reshape(shape).squeeze()
    parts = {label: index.ravel()}
    if index.ndim == 2 and min(index.shape) <= MOST_CURVES:
        tall = index.shape[0] >= index.shape[1]
        pattern = "{}[:, {}]" if tall else "{}[{}, :]"
        parts = {pattern.format(label, i): row for i, row in enumerate(index.T if tall else index)}
    positions = _for_output(x, key, "x")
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
