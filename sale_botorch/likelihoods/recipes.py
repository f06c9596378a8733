"""A built-in likelihood as plain data and arrays, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from sale_botorch.likelihoods.base import Likelihood
from sale_botorch.likelihoods.continuous import Gaussian, LogNormal, StudentT
from sale_botorch.likelihoods.counts import Binomial, NegativeBinomial, Poisson
from sale_botorch.likelihoods.dataset import DataSet
from sale_botorch.likelihoods.labels import from_json
from sale_botorch.likelihoods.synthetic import Synthetic

KINDS = {
    kind.__name__: kind
    for kind in (Gaussian, LogNormal, StudentT, Poisson, NegativeBinomial, Binomial, Synthetic)
}

Recipe = list[dict[str, Any]]


def encode(likelihood: Likelihood) -> tuple[Recipe, dict[str, np.ndarray]] | None:
    """JSON data for each term and the arrays that it names, or None for the user's own code."""
    recipe: Recipe = []
    arrays = {}
    for index, term in enumerate(likelihood.terms):
        if not isinstance(term, DataSet) or KINDS.get(term.kind) is not type(term):
            return None
        arguments = {"observed": term.observed, **term.arguments, "output": term.output}
        for name, value in arguments.items():
            if isinstance(value, np.ndarray):
                arrays[f"{index}/{name}"] = value
                arguments[name] = {"array": f"{index}/{name}"}
        recipe.append({"kind": term.kind, "arguments": arguments})
        if term.labels is not None:
            recipe[-1]["labels"] = term.labels
    return recipe, arrays


def decode(recipe: Recipe, arrays: Mapping[str, np.ndarray]) -> Likelihood:
    """The inverse of `encode`."""

    def read(value: Any) -> Any:
        return arrays[value["array"]] if isinstance(value, dict) else value

    def build(term: dict[str, Any]) -> Likelihood:
        arguments = {name: read(value) for name, value in term["arguments"].items()}
        # Declared fill values are stored as NaN, so every number that is left is a datum.
        built = KINDS[term["kind"]](**arguments, missing=())
        built.labels = from_json(term.get("labels"))
        return built

    first, *others = map(build, recipe)
    return sum(others, first)
