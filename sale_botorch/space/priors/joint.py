"""A joint Gaussian prior on several parameters.

Each of them gets its marginal as a prior of its own, whose recipe also holds its correlations with
those before it. Whatever stores or pickles the parameters' priors therefore keeps the joint one.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats

from sale_botorch.space.arrays import as_array
from sale_botorch.space.priors.prior import Prior, build_distribution

# Below this ratio of eigenvalues, rounding in the parameters shows in the prior's density.
SINGULAR = 1e-11
_SCIPY_NORMAL = type(stats.multivariate_normal())


@dataclass(frozen=True)
class Joint:
    """x = mean + sd * (z @ root) for standard normal z, in the given `columns` of a point.

    The rows of `root` are the principal axes of the correlations, and `variances` their sizes.
    """

    columns: list[int]
    mean: np.ndarray
    sd: np.ndarray
    root: np.ndarray
    variances: np.ndarray

    def whitened(self, X: np.ndarray) -> np.ndarray:
        """The z of `n x d` points."""
        return (X[:, self.columns] - self.mean) / self.sd @ self.root.T / self.variances

    def log_dependence(self, X: np.ndarray) -> np.ndarray:
        """The joint log density at `n x d` points, less the sum of the marginal ones."""
        with np.errstate(all="ignore"):
            squares = ((X[:, self.columns] - self.mean) / self.sd) ** 2 - self.whitened(X) ** 2
            # The marginals already give -inf to a point that is not finite.
            return np.nan_to_num((squares - np.log(self.variances)).sum(1) / 2, posinf=0)


def with_marginals(prior: Mapping[Any, Any]) -> dict[Any, Any]:
    """The user's `prior`, with an entry for each name of a key that is a tuple."""
    pairs = [
        pair
        for key, entry in prior.items()
        for pair in (_marginals(key, entry) if isinstance(key, tuple) else [(key, entry)])
    ]
    if twice := [name for name, count in Counter(name for name, _ in pairs).items() if count > 1]:
        raise ValueError(f"prior names {twice[:5]} more than once. A parameter has one prior.")
    return dict(pairs)


def membership(prior: Prior | None) -> dict[str, Any] | None:
    """The `first` name of the joint prior of which this is a marginal, and its `correlations`."""
    return None if prior is None or prior.recipe is None else prior.recipe.get("joint")


def same_membership(recipe: dict[str, Any] | None, prior: Prior, tolerance: float) -> bool:
    """Whether a stored recipe and a prior have the same place in the same joint prior, if any."""
    stored, given = (recipe or {}).get("joint"), membership(prior)
    if stored is None or given is None:
        return stored is given
    old, new = stored["correlations"], given["correlations"]
    placed = (stored["first"], len(old)) == (given["first"], len(new))
    return placed and np.allclose(old, new, rtol=0, atol=tolerance)


def gather(priors: Sequence[Prior | None]) -> tuple[Joint, ...]:
    """The joint priors among those of all the parameters."""
    groups: dict[str, list[tuple[list[float], int, dict[str, float]]]] = {}
    for column, prior in enumerate(priors):
        if prior is not None and prior.recipe is not None and (member := membership(prior)):
            entry = member["correlations"], column, prior.recipe["parameters"]
            groups.setdefault(member["first"], []).append(entry)
    joints = []
    for members in groups.values():
        rows, columns, marginals = zip(*sorted(members, key=lambda m: len(m[0])), strict=True)
        lower = np.eye(len(rows))
        for place, row in enumerate(rows):
            lower[place, :place] = row
        variances, axes = np.linalg.eigh(lower)
        mean, sd = (np.array([m[key] for m in marginals]) for key in ("loc", "scale"))
        joints.append(Joint(list(columns), mean, sd, (axes * np.sqrt(variances)).T, variances))
    return tuple(joints)


def _marginals(names: tuple[Any, ...], distribution: Any) -> list[tuple[Any, Prior]]:
    shown = repr(names) if len(names) < 4 else f"({names[0]!r}, ..., {names[-1]!r})"
    mean, covariance = _moments(distribution, what := f"prior[{shown}]")
    if mean.shape != (len(names),):
        raise ValueError(f"{what} names {len(names)} parameters, but its mean is {mean.shape}.")
    with np.errstate(all="ignore"):
        sd = np.sqrt(covariance.diagonal())
        correlations = covariance / np.outer(sd, sd)
    if not (np.isfinite(mean).all() and np.isfinite(correlations).all()):
        raise ValueError(f"{what} needs a finite mean, and a finite, positive variance for each.")
    if not np.allclose(correlations, correlations.T, rtol=0, atol=1e-5):
        raise ValueError(f"The covariance of {what} is not symmetric. Is it a Cholesky factor?")
    variances = np.linalg.eigvalsh(correlations)
    if variances[0] < SINGULAR * variances[-1]:
        raise ValueError(
            f"The covariance of {what} is singular, or nearly so. Add a millionth of the variances "
            "to its diagonal, or infer the coefficients of its leading eigenvectors."
        )
    recipes = (
        {
            "library": "scipy",
            "family": "norm",
            "parameters": {"loc": float(mean[i]), "scale": float(sd[i])},
            "joint": {"first": str(names[0]), "correlations": correlations[i, :i].tolist()},
        }
        for i in range(len(names))
    )
    return list(zip(names, map(build_distribution, recipes), strict=True))


def _moments(distribution: Any, what: str) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(distribution, _SCIPY_NORMAL):
        return as_array(distribution.mean, what), as_array(distribution.cov, what)
    if isinstance(distribution, torch.distributions.MultivariateNormal):
        return as_array(distribution.mean, what), as_array(distribution.covariance_matrix, what)
    raise TypeError(
        f"{what} is a {type(distribution).__name__}, but a joint prior must be "
        "scipy.stats.multivariate_normal(mean, cov) or torch's MultivariateNormal. For "
        "independent parameters, use dict.fromkeys(names, distribution)."
    )
