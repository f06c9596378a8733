"""The libraries' own distributions, as laws."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gpytorch.priors import HorseshoePrior, SmoothedBoxPrior
from scipy import stats
from torch import distributions

from sale_botorch.space.priors.laws import ArrayFunction, Law, Unusable, as_tensor, circular

# Quantiles only place the initial design, so where torch has none a sample will do.
QUANTILE_DRAWS = 20_000

# The families that a checkpoint can name. A name in a file is only ever looked up here.
SCIPY_FAMILIES = {
    name: family for name, family in vars(stats).items() if isinstance(family, stats.rv_continuous)
}
TORCH_FAMILIES: dict[str, Any] = {
    name: getattr(distributions, name)
    for name in (
        *("Beta", "Cauchy", "Chi2", "ContinuousBernoulli", "Exponential", "FisherSnedecor"),
        *("Gamma", "Gumbel", "HalfCauchy", "HalfNormal", "InverseGamma", "Kumaraswamy"),
        *("Laplace", "LogNormal", "Normal", "Pareto", "StudentT", "Uniform", "Weibull"),
    )
} | {"SmoothedBoxPrior": SmoothedBoxPrior}

DISCRETE = "is discrete, and parameters must be continuous. Sum over it inside log_density."
MULTIVARIATE = (
    "is multivariate. Give each parameter a univariate prior, or a tuple of names a multivariate "
    "normal: prior={('a', 'b'): ...}. Add any other joint log prior inside log_density."
)


def check_kind(distribution: Any) -> None:
    """Refuse what is not a normalised density of one real number."""
    if isinstance(distribution, distributions.Distribution):
        _check_torch(distribution)
        return
    kind = type(distribution)
    lineage = " ".join(f"{base.__module__}.{base.__name__}" for base in kind.__mro__).lower()
    # SciPy exports no base class for its frozen, new-style or multivariate distributions.
    if "scipy.stats" in lineage and "discrete" in lineage:
        raise Unusable(DISCRETE)
    if "scipy.stats._multivariate" in lineage:
        raise Unusable(MULTIVARIATE)
    if (
        not (hasattr(distribution, "ppf") or hasattr(distribution, "icdf"))
        or isinstance(distribution, type | stats.rv_continuous)
        or not all(hasattr(distribution, method) for method in ("logpdf", "cdf", "support"))
    ):
        raise TypeError(
            "must be a SciPy or torch distribution with its parameters set, such as "
            f"scipy.stats.gamma(2), not {distribution!r}."
        )
    _scipy_support(distribution)


def _check_torch(distribution: Any) -> None:
    name = type(distribution).__name__
    if (distribution.batch_shape + distribution.event_shape).numel() != 1:
        raise Unusable(MULTIVARIATE)
    if getattr(_constraint(distribution), "is_discrete", False):
        raise Unusable(DISCRETE)
    if isinstance(distribution, HorseshoePrior):
        raise Unusable(
            "is a HorseshoePrior, whose density is an approximation that does not integrate to 1. "
            "Give its local scale a parameter of its own, with a half-Cauchy prior."
        )
    if isinstance(distribution, torch.nn.Module) and getattr(distribution, "_transform", None):
        raise Unusable(
            f"is a {name} with a transform, for which GPyTorch adds no Jacobian, so it is not a "
            "density of the parameter. Use torch's TransformedDistribution."
        )


def wrap(distribution: Any) -> Law:
    """The law of a distribution that `check_kind` accepts, through its own methods."""
    if isinstance(distribution, distributions.Distribution):
        return _wrap_torch(distribution)
    quantile = getattr(distribution, "ppf", None) or distribution.icdf
    return Law(_scipy_support(distribution), distribution.logpdf, distribution.cdf, quantile)


def scipy_law(name: str, parameters: dict[str, float]) -> Law:
    """The law of one of `SCIPY_FAMILIES`."""
    law = wrap(SCIPY_FAMILIES[name](**parameters))
    loc, scale = parameters.get("loc", 0.0), parameters.get("scale", 1.0)
    period = math.tau * scale
    # Samplers ask for many small batches, of which SciPy's checks take nine tenths of the time.
    if name == "uniform":
        return replace(law, logpdf=lambda x: np.full(x.shape, -np.log(scale)))
    if name == "norm":
        log_root, log_scale = np.log(np.sqrt(math.tau)), np.log(scale)
        return replace(law, logpdf=lambda x: -(((x - loc) / scale) ** 2) / 2 - log_root - log_scale)
    if name == "wrapcauchy":
        return circular(law, loc, period, law.support)
    if name == "vonmises":
        # In radians, both libraries draw from -pi to pi wherever the mode is.
        centre = 0.0 if scale == 1 else loc
        return circular(law, loc - period / 2, period, (centre - period / 2, centre + period / 2))
    return law


def torch_law(name: str, parameters: dict[str, float]) -> Law:
    """The law of one of `TORCH_FAMILIES`, in float64."""
    tensors = {key: as_tensor(value) for key, value in parameters.items()}
    try:
        TORCH_FAMILIES[name](**tensors, validate_args=True)
    except ValueError:
        raise Unusable(f"is a {name} with invalid parameters, {parameters}.") from None
    # With validation, Gumbel's cdf refuses points in its own tails.
    return _wrap_torch(TORCH_FAMILIES[name](**tensors, validate_args=False))


def _scipy_support(distribution: Any) -> tuple[float, float]:
    with np.errstate(all="ignore"):
        low, high = (np.asarray(end, dtype=np.float64) for end in distribution.support())
    if low.size != 1:
        raise Unusable(MULTIVARIATE)
    if not low.item() < high.item():
        raise Unusable("has invalid parameters: SciPy gives it no support.")
    return low.item(), high.item()


def _constraint(distribution: Any) -> Any:
    try:
        support = distribution.support
    except NotImplementedError:
        return None
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return support


def _torch_support(distribution: Any) -> tuple[float, float]:
    support = _constraint(distribution)
    low = float(
        torch.as_tensor(getattr(support, "lower_bound", -math.inf), dtype=torch.float64).min()
    )
    high = float(
        torch.as_tensor(getattr(support, "upper_bound", math.inf), dtype=torch.float64).max()
    )
    # What a transformed distribution declares by default is only its last transform's codomain.
    if type(distribution).support is not distributions.TransformedDistribution.support:
        return low, high
    ends = as_tensor(_torch_support(distribution.base_dist))
    for transform in distribution.transforms:
        ends = transform(ends)
    if not ends.min() < ends.max():
        return low, high
    return max(low, ends.min().item()), min(high, ends.max().item())


def _wrap_torch(distribution: Any) -> Law:
    def on_arrays(method: Callable[[torch.Tensor], torch.Tensor]) -> ArrayFunction:
        def function(x: np.ndarray) -> np.ndarray:
            column = as_tensor(x).reshape(-1, *distribution.batch_shape, *distribution.event_shape)
            return method(column).detach().double().numpy().reshape(np.shape(x))

        return function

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
    return Law(_torch_support(distribution), logpdf, cdf, quantile)
