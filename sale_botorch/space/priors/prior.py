"""The prior of one parameter, from whatever the user holds."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats

from sale_botorch.space.pickling import Portable
from sale_botorch.space.priors import families, recipes
from sale_botorch.space.priors.laws import Law, Unusable
from sale_botorch.space.priors.recipes import Recipe

# A recipe must give the distribution's own log density at these quantiles, as far as float32 can.
CHECK_LEVELS, CHECK_TOLERANCE = (0.01, 0.2, 0.45, 0.7, 0.99), 1e-3
# Rounding matters once it can move a prior by this share of its central 68%: 0.1 sd of a normal.
ROUNDING_SHARE = 0.05
# How deep a distribution's numbers can lie: a mixture of transformed ones, in a module's buffers.
NESTING = 6


@dataclass(frozen=True)
class Prior(Law):
    """A law, and where it came from.

    Attributes:
        recipe: Plain data from which `build_distribution` makes it again, if there is any.
        distribution: The user's object, where there is no recipe.
        rounding: How far float32 may have moved it, where that matters, or else 0.
    """

    recipe: Recipe | None = None
    distribution: Any = None
    rounding: float = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        # Users pickle results. Its functions are closures, and many distributions do not load.
        if self.recipe is not None:
            return build_distribution, (self.recipe,)
        return read_prior, (Portable(self.distribution), "")


def read_prior(distribution: Any, name: str) -> Prior:
    """Read a SciPy, torch or GPyTorch distribution, or refuse it as the prior of `name`."""
    if isinstance(distribution, Prior):
        return distribution
    if isinstance(distribution, stats.rv_continuous) and distribution.numargs == 0:
        distribution = distribution()
    what = f"prior[{name!r}]"
    try:
        families.check_kind(distribution)
    except (Unusable, TypeError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{what} {error}") from None
    try:
        return _read(distribution)
    except Unusable as error:
        raise ValueError(f"{what} {error}") from None
    except Exception as error:
        raise ValueError(
            f"{what} is a {type(distribution).__name__} whose density or quantiles cannot be "
            f"computed ({type(error).__name__}: {error}). Add its log density inside log_density."
        ) from error


def build_distribution(recipe: Recipe) -> Prior:
    """Make the prior that a `Prior.recipe` describes."""
    rounding = float(recipe.get("rounding", 0.0))
    return Prior(**vars(recipes.build(recipe)), recipe=recipe, rounding=rounding)


def _read(distribution: Any) -> Prior:
    recipe: Recipe | None
    try:
        # Going through the recipe gives a loaded run the same numbers as the run that was saved.
        law = recipes.build(recipe := recipes.describe(distribution))
    except Unusable:
        raise
    except Exception:  # a class of the user's, or internals that a library has changed
        recipe = None
    if recipe is None or ("parts" in recipe and not _agrees(law, distribution)):
        law, recipe = families.wrap(distribution), None
        if not np.isfinite(law.log_prob(law.quantile(np.array(CHECK_LEVELS)))).any():
            raise Unusable(f"is a {type(distribution).__name__} with no density at its quantiles.")
    rounding = _rounding(law, distribution)
    if recipe is None:
        return Prior(**vars(law), distribution=distribution, rounding=rounding)
    recipe = recipe | {"rounding": rounding} if rounding else recipe
    return Prior(**vars(law), recipe=recipe, rounding=rounding)


def _agrees(law: Law, distribution: Any) -> bool:
    """Whether a law is that of the distribution, wherever the library can compute it."""
    x = law.quantile(np.array(CHECK_LEVELS))
    ours = law.log_prob(x)
    try:
        theirs = families.wrap(distribution).log_prob(x)
    except (RuntimeError, ValueError):  # not implemented, or older torch on a mixture of uniforms
        theirs = np.full_like(ours, -np.inf)
    known = np.isfinite(theirs)
    close = np.allclose(ours[known], theirs[known], rtol=CHECK_TOLERANCE, atol=CHECK_TOLERANCE)
    return bool(close and np.isfinite(ours).any())


def _rounding(law: Law, distribution: Any) -> float:
    """The most by which a float32 number that places the prior may be off, if that matters."""
    numbers = np.array(list(_single_precision(distribution, NESTING)), dtype=np.float32)
    if not numbers.size:
        return 0.0
    low, high = law.quantile(np.array([0.16, 0.84]))
    with np.errstate(all="ignore"):
        errors = np.abs(np.spacing(numbers)).astype(np.float64) / 2
    placing = np.abs(numbers - (low + high) / 2) <= 2 * (high - low)
    return float(errors[placing & (errors > ROUNDING_SHARE * (high - low))].max(initial=0.0))


def _single_precision(value: Any, depth: int) -> Iterator[float]:
    """The float32 numbers that an object holds."""
    if isinstance(value, torch.Tensor | np.ndarray | np.generic):
        if value.dtype in (torch.float32, np.float32):
            yield from value.reshape(-1).tolist()
    elif depth and not isinstance(value, type | stats.rv_continuous):
        inner = (
            value if isinstance(value, Mapping | list | tuple) else getattr(value, "__dict__", ())
        )
        for item in inner.values() if isinstance(inner, Mapping) else inner:
            yield from _single_precision(item, depth - 1)
