"""Each datum's log likelihood and new data at posterior draws, as ArviZ wants them."""

import warnings
from typing import NamedTuple

import numpy as np
from torch import Tensor

from sale_botorch.results.predictions import BATCH, Predictor

# The most draws times data. Each of two groups then takes 200 MB.
MOST_NUMBERS = 25_000_000


class Pointwise(NamedTuple):
    """One data set at `n` draws.

    Attributes:
        name: That of its output.
        places: The places, in the flattened data, of the `k` that are present.
        observed: Their values.
        new: `n x k` draws from the posterior predictive.
        log_likelihood: `n x k` terms that sum to the log likelihood.
    """

    name: str
    places: np.ndarray
    observed: np.ndarray
    new: np.ndarray
    log_likelihood: np.ndarray


def pointwise(predictor: Predictor, draws: Tensor, rng: np.random.Generator) -> list[Pointwise]:
    """The built-in data sets at `n x d` draws, or none with a warning if they are too large."""
    sets = predictor.sets
    if (count := sum(int(term.present.sum()) for term in sets)) * len(draws) > MOST_NUMBERS:
        warnings.warn(
            f"{len(draws):,} draws of {count:,} data are too many to hold, so only the posterior "
            f"is exported. For the log likelihood too, use to_arviz({MOST_NUMBERS // count}).",
            stacklevel=3,
        )
        return []
    new: list[list[np.ndarray]] = [[] for _ in sets]
    terms: list[list[np.ndarray]] = [[] for _ in sets]
    for X in draws.split(max(BATCH // predictor.layout.size, 1)) if sets else ():
        F = predictor.at_draws(X)
        for i, term in enumerate(sets):
            outputs = term.at_data(term.select(F))
            new[i].append(term.draw(outputs, X, rng))
            terms[i].append(term.pointwise(outputs, X).numpy())
    return [
        Pointwise(
            term.output or term.key or "observed",
            np.flatnonzero(term.present),
            term.observed.ravel()[term.present],
            np.concatenate(new[i]),
            np.concatenate(terms[i]),
        )
        for i, term in enumerate(sets)
    ]
