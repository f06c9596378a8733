"""One interface to the univariate distributions of SciPy and torch."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import distributions

ArrayFunction = Callable[[np.ndarray], np.ndarray]

# Quantiles only place the initial design, so where torch has none a sample will do.
QUANTILE_DRAWS = 20_000

# The families that a checkpoint can name. A name in a file is only ever looked up here.
SCIPY_FAMILIES = {
    name: family for name, family in vars(stats).items() if isinstance(family, stats.rv_continuous)
}
TORCH_FAMILIES: dict[str, Any] = {
    family.__name__: family
    for family in (
        distributions.Beta,
        distributions.Cauchy,
        distributions.Chi2,
        distributions.Exponential,
        distributions.FisherSnedecor,
        distributions.Gamma,
        distributions.Gumbel,
        distributions.HalfCauchy,
        distributions.HalfNormal,
        distributions.InverseGamma,
        distributions.Kumaraswamy,
        distributions.Laplace,
        distributions.LogNormal,
        distributions.Normal,
        distributions.Pareto,
        distributions.StudentT,
        distributions.Uniform,
        distributions.Weibull,
    )
}


@dataclass(frozen=True)
class Prior:
    """The prior of one parameter.

    Attributes:
        distribution: The object that it wraps.
        support: The ends of its support.
        logpdf: Its log density, valid inside the support.
        cdf: Its distribution function, valid inside the support.
        quantile: The inverse of `cdf`.
        recipe: Plain data from which `build_distribution` makes it again, if there is any.
    """

    distribution: Any
    support: tuple[float, float]
    logpdf: ArrayFunction
    cdf: ArrayFunction
    quantile: ArrayFunction
    recipe: dict[str, Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        # Its functions may be closures, and users pickle results.
        return read_prior, (self.distribution, "")

    def log_prob(self, x: np.ndarray) -> np.ndarray:
        """The log density at any `x`: -inf outside the support and wherever it is undefined."""
        inside = (x >= self.support[0]) & (x <= self.support[1]) & np.isfinite(x)
        values = np.full(x.shape, -np.inf)
        if inside.any():
            with np.errstate(all="ignore"):
                values[inside] = self.logpdf(x[inside])
        return np.where(np.isnan(values), -np.inf, values)


def read_prior(distribution: Any, name: str) -> Prior:
    """Wrap a SciPy distribution, frozen or new-style, or a torch one, for the parameter `name`."""
    what = f"prior[{name!r}]"
    if isinstance(distribution, stats.rv_continuous) and distribution.numargs == 0:
        distribution = distribution()
    prior = _wrap(distribution, what)
    if (recipe := _recipe(distribution)) is None:
        return prior
    # Going through the recipe gives a loaded run the same numbers as the run that was saved.
    return replace(_wrap(build_distribution(recipe), what), recipe=recipe)


def build_distribution(recipe: dict[str, Any]) -> Any:
    """Make the distribution that a `Prior.recipe` describes."""
    families = {"scipy": SCIPY_FAMILIES, "torch": TORCH_FAMILIES}.get(recipe["library"], {})
    if recipe["family"] not in families:
        raise ValueError(f"Unknown prior {recipe['family']!r} of {recipe['library']!r}.")
    parameters: dict[str, Any] = {key: float(value) for key, value in recipe["parameters"].items()}
    if recipe["library"] == "torch":
        parameters = {key: _tensor(value) for key, value in parameters.items()}
    return families[recipe["family"]](**parameters)


def _tensor(values: Any) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def _is_scipy_family(family: Any) -> bool:
    """Whether this is one of SciPy's own families, and not a class that borrows a name."""
    known = SCIPY_FAMILIES.get(getattr(family, "name", ""))
    return known is not None and type(known) is type(family)


def _recipe(distribution: Any) -> dict[str, Any] | None:
    kind, library = type(distribution), "scipy"
    family: Any = getattr(distribution, "dist", None)
    if TORCH_FAMILIES.get(kind.__name__) is kind:
        library, name = "torch", kind.__name__
        values = {key: getattr(distribution, key).item() for key in distribution.arg_constraints}
    elif isinstance(distribution, stats.Normal):
        name, values = "norm", {"loc": distribution.mu, "scale": distribution.sigma}
    elif isinstance(distribution, stats.Uniform):
        name, values = "uniform", {"loc": distribution.a, "scale": distribution.b - distribution.a}
    elif _is_scipy_family(family):
        keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        name, values = family.name, dict(zip(keys, distribution.args, strict=False))
        values.update(distribution.kwds)
    else:
        return None
    parameters = {key: float(np.asarray(value).item()) for key, value in values.items()}
    return {"library": library, "family": name, "parameters": parameters}


def _wrap(distribution: Any, what: str) -> Prior:
    kind = type(distribution)
    lineage = " ".join(f"{base.__module__}.{base.__name__}" for base in kind.__mro__).lower()
    if isinstance(distribution, distributions.Distribution):
        return _wrap_torch(distribution, what)
    # SciPy exports no base class for its frozen, new-style or multivariate distributions.
    if "scipy.stats" in lineage and "discrete" in lineage:
        raise _discrete(what)
    if "scipy.stats._multivariate" in lineage:
        raise _multivariate(what)
    quantile = getattr(distribution, "ppf", None) or getattr(distribution, "icdf", None)
    if (
        quantile is None
        or isinstance(distribution, type | stats.rv_continuous)
        or not all(hasattr(distribution, method) for method in ("logpdf", "cdf", "support"))
    ):
        raise TypeError(
            f"{what} must be a SciPy or torch distribution with its parameters set, such as "
            f"scipy.stats.gamma(2), not {distribution!r}."
        )
    with np.errstate(all="ignore"):
        low, high = (np.asarray(end, dtype=np.float64) for end in distribution.support())
    if low.size != 1:
        raise _multivariate(what)
    if not low.item() < high.item():
        raise ValueError(f"{what} has invalid parameters: SciPy gives it no support.")
    support = (low.item(), high.item())
    return Prior(distribution, support, distribution.logpdf, distribution.cdf, quantile)


def _wrap_torch(distribution: Any, what: str) -> Prior:
    if distribution.batch_shape.numel() != 1 or distribution.event_shape != ():
        raise _multivariate(what)
    support = distribution.support
    if support.is_discrete:
        raise _discrete(what)
    support = getattr(support, "base_constraint", support)
    low = float(getattr(support, "lower_bound", -math.inf))
    high = float(getattr(support, "upper_bound", math.inf))

    def on_arrays(method: Callable[[torch.Tensor], torch.Tensor]) -> ArrayFunction:
        return lambda x: method(_tensor(x)).detach().double().numpy().reshape(np.shape(x))

    def logpdf(x: np.ndarray) -> np.ndarray:
        try:
            return on_arrays(distribution.log_prob)(x)
        except ValueError:
            # torch refuses a whole batch for one point at an open end of the support, and the
            # support that a transformed distribution declares can be wider than its true one.
            if len(x) == 1:
                return np.array([-np.inf])
            return np.concatenate([logpdf(half) for half in np.array_split(x, 2)])

    cdf, quantile = on_arrays(distribution.cdf), on_arrays(distribution.icdf)
    try:
        cdf(quantile(np.array([0.5])))
    except NotImplementedError:
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            torch.default_generator.manual_seed(0)
            draws = np.sort(distribution.sample((QUANTILE_DRAWS,)).double().numpy().ravel())
        levels = (np.arange(QUANTILE_DRAWS) + 0.5) / QUANTILE_DRAWS
        cdf, quantile = lambda x: np.interp(x, draws, levels), lambda p: np.interp(p, levels, draws)
    if isinstance(distribution, distributions.TransformedDistribution):
        low, high = _transformed_support(distribution, low, high)
    return Prior(distribution, (low, high), logpdf, cdf, quantile)


def _transformed_support(distribution: Any, low: float, high: float) -> tuple[float, float]:
    """Narrow the declared support, which is only the codomain of the last transform."""
    if TORCH_FAMILIES.get(type(distribution).__name__) is type(distribution):
        return low, high
    base = distribution.base_dist.support
    ends = _tensor(
        [
            float(getattr(base, "lower_bound", -math.inf)),
            float(getattr(base, "upper_bound", math.inf)),
        ]
    )
    for transform in distribution.transforms:
        ends = transform(ends)
    if ends.isnan().any():
        return low, high
    return max(low, ends.min().item()), min(high, ends.max().item())


def _discrete(what: str) -> ValueError:
    return ValueError(
        f"{what} is discrete, and parameters must be continuous. Sum over it inside log_density."
    )


def _multivariate(what: str) -> ValueError:
    return ValueError(
        f"{what} is multivariate. Give each parameter a univariate prior, or add the joint log "
        "prior inside log_density."
    )
