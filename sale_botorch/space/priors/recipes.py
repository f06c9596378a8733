"""A distribution as strict JSON data, and the law that such data describe.

A recipe has a `library`, a `family` and its `parameters`. One that is made from others has the
library "composite", and their recipes as its `parts`.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import distributions as td

from sale_botorch.space.priors import families, laws
from sale_botorch.space.priors.families import SCIPY_FAMILIES, TORCH_FAMILIES
from sale_botorch.space.priors.laws import Law, as_tensor

Recipe = dict[str, Any]

# torch's monotone transforms, and the names of their parameters.
TRANSFORMS = {
    "AffineTransform": ("loc", "scale"),
    "ExpTransform": (),
    "PowerTransform": ("exponent",),
    "SigmoidTransform": (),
    "SoftplusTransform": (),
    "TanhTransform": (),
}
# A subclass from anywhere else may have a density of its own.
TORCH_LIBRARIES = ("torch", "gpytorch", "botorch")


class NoRecipe(Exception):
    """The distribution is of a kind that plain data cannot describe."""


def build(recipe: Recipe) -> Law:
    """The law that a recipe describes."""
    library, family = recipe["library"], recipe["family"]
    values: dict[str, Any] = {
        key: list(map(float, value)) if isinstance(value, list) else float(value)
        for key, value in recipe["parameters"].items()
    }
    if library == "scipy" and family in SCIPY_FAMILIES:
        return families.scipy_law(family, values)
    if library == "torch" and family in TORCH_FAMILIES:
        return families.torch_law(family, values)
    if (library, family) == ("scipy", "rv_histogram"):
        return families.wrap(stats.rv_histogram((values["pdf"], values["edges"]), density=True)())
    if library == "composite":
        parts = [build(part) for part in recipe["parts"]]
        if family == "mixture":
            return laws.mixture(parts, **values)
        if family in TRANSFORMS:
            inverse = values.pop("inverse", False)
            transform = getattr(td, family)(**{k: as_tensor(v) for k, v in values.items()})
            return laws.mapped(parts[0], transform.inv if inverse else transform)
        makers: dict[str, Callable[..., Law]] = {
            "truncated": laws.truncated,
            "folded": laws.folded,
            "ranked": laws.ranked,
        }
        if family in makers:
            return makers[family](*parts, **values)
    raise ValueError(f"Unknown prior {family!r} of {library!r}.")


def describe(distribution: Any) -> Recipe:
    """The recipe of a distribution. This reads the libraries' internals, so check the result."""
    if isinstance(distribution, td.Distribution):
        return _torch(distribution)
    return _frozen(distribution) if hasattr(distribution, "kwds") else _new_style(distribution)


def _plain(value: Any) -> Any:
    if isinstance(value, list):
        return [_plain(item) for item in value]
    number = float(value.item() if hasattr(value, "item") else np.asarray(value).item())
    return number if math.isfinite(number) else repr(number)


def _named(library: str, family: str, values: Mapping[str, Any]) -> Recipe:
    parameters = {key: _plain(value) for key, value in values.items()}
    return {"library": library, "family": family, "parameters": parameters}


def _composite(family: str, *parts: Recipe, **values: Any) -> Recipe:
    return _named("composite", family, values) | {"parts": list(parts)}


def _scipy_name(family: Any) -> str:
    """The name of one of SciPy's own families, but not of a class that borrows one."""
    known = SCIPY_FAMILIES.get(getattr(family, "name", ""))
    if known is None or type(known) is not type(family):
        raise NoRecipe
    return family.name


def _frozen(distribution: Any) -> Recipe:
    family = distribution.dist
    keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    values = dict(zip(keys, distribution.args, strict=False)) | distribution.kwds
    if type(family) is not stats.rv_histogram:
        return _named("scipy", _scipy_name(family), values)
    bins = {"pdf": list(family._hpdf[1:-1]), "edges": list(family._hbins)}
    recipe = _named("scipy", "rv_histogram", bins)
    return _composite("AffineTransform", recipe, **{"loc": 0, "scale": 1} | values)


def _new_style(X: Any) -> Recipe:
    kind = type(X).__name__
    if not type(X).__module__.startswith("scipy.stats"):
        raise NoRecipe
    if isinstance(X, stats.Normal):
        return _named("scipy", "norm", {"loc": X.mu, "scale": X.sigma})
    if isinstance(X, stats.Uniform):
        return _named("scipy", "uniform", {"loc": X.a, "scale": X.b - X.a})
    if isinstance(X, stats.Mixture):
        return _composite("mixture", *map(_new_style, X.components), weights=list(X.weights))
    if kind == "Logistic":
        return _named("scipy", "logistic", {})
    if kind == "CustomDistribution":
        # `make_distribution` borrows the bound methods of the family that it is given.
        method = getattr(X, "_pdf_formula", None) or X._logpdf_formula
        return _named("scipy", _scipy_name(method.__self__), X._original_parameters)
    base = _new_style(X._dist)
    if kind == "ShiftedScaledDistribution":
        return _composite("AffineTransform", base, loc=X.loc, scale=X.scale)
    if kind == "TruncatedDistribution":
        return _truncated(base, float(X.lb), float(X.ub))
    if kind == "FoldedDistribution":
        return _composite("folded", base)
    if kind == "OrderStatisticDistribution":
        return _composite("ranked", base, rank=X.r, count=X.n)
    if X._g in (np.exp, np.log):
        return _composite("ExpTransform", base, inverse=X._g is np.log)
    # What remains is X**p, c / X and b**X, whose constants SciPy keeps only in closures.
    one, two = X._g(np.array([1.0, 2.0]))
    if one == 1:
        return _composite("PowerTransform", base, exponent=math.log2(two))
    scaled = _composite("AffineTransform", base, loc=0, scale=math.log(one))
    return _composite("ExpTransform", scaled)


def _truncated(base: Recipe, low: float, high: float) -> Recipe:
    if base["family"] != "norm":
        return _composite("truncated", base, low=low, high=high)
    # This family keeps its digits far out in a tail.
    loc, scale = base["parameters"]["loc"], base["parameters"]["scale"]
    ends = {"a": (low - loc) / scale, "b": (high - loc) / scale}
    law = build(recipe := _named("scipy", "truncnorm", ends | base["parameters"]))
    return (
        recipe
        if law.support == (low, high)
        else _composite("truncated", recipe, low=low, high=high)
    )


def _torch(distribution: Any, index: int = 0) -> Recipe:
    """The recipe of one member of a batch."""

    def read(owner: Any, *keys: str) -> dict[str, Any]:
        flat = {
            key: torch.as_tensor(getattr(owner, key), dtype=torch.float64).reshape(-1)
            for key in keys
        }
        return {key: values[index % len(values)] for key, values in flat.items()}

    if type(distribution).__module__.partition(".")[0] not in TORCH_LIBRARIES:
        raise NoRecipe
    for kind in type(distribution).__mro__:
        name = kind.__name__
        if TORCH_FAMILIES.get(name) is kind:
            keys = [key for key in distribution.arg_constraints if key != "probs"]
            return _named("torch", name, read(distribution, *keys))
        if name in ("VonMises", "GeneralizedPareto"):
            family, shape = ("vonmises", "kappa") if name == "VonMises" else ("genpareto", "c")
            values = read(distribution, *distribution.arg_constraints)
            return _named("scipy", family, {shape: values.pop("concentration")} | values)
        if name == "LogitRelaxedBernoulli":
            logit, temperature = read(distribution, "logits", "temperature").values()
            values = {"loc": logit / temperature, "scale": 1 / temperature}
            return _named("scipy", "logistic", values)
        if name == "MultivariateNormal":
            loc, variance = read(distribution, "mean", "variance").values()
            return _named("scipy", "norm", {"loc": loc, "scale": variance.sqrt()})
        if kind is td.Independent:
            return _torch(distribution.base_dist, index)
        if kind is td.MixtureSameFamily:
            weights = distribution.mixture_distribution.probs.double().reshape(-1)
            parts = [_torch(distribution.component_distribution, i) for i in range(len(weights))]
            return _composite("mixture", *parts, weights=list(weights / weights.sum()))
        if kind is td.TransformedDistribution:
            recipe = _torch(distribution.base_dist, index)
            for transform in distribution.transforms:
                recipe = _transformed(recipe, transform, read)
            return recipe
    raise NoRecipe


def _transformed(recipe: Recipe, transform: Any, read: Callable[..., dict[str, Any]]) -> Recipe:
    if type(transform) is td.ComposeTransform:
        for part in transform.parts:
            recipe = _transformed(recipe, part, read)
        return recipe
    if type(transform) is td.AbsTransform:
        return _composite("folded", recipe)
    inverse = type(transform).__name__ == "_InverseTransform"
    forward = transform.inv if inverse else transform
    name = type(forward).__name__
    if name not in TRANSFORMS or type(forward) is not getattr(td, name):
        raise NoRecipe
    return _composite(name, recipe, inverse=inverse, **read(forward, *TRANSFORMS[name]))
