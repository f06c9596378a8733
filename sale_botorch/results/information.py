"""What the data say about parameters and their combinations: the posterior beside the prior."""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import integrate
from torch import Tensor

from sale_botorch.likelihoods.dataset import DataSet
from sale_botorch.space import Space

# Points at which a prior is tabulated, in each of three ranges, and the draws that are made of it.
KNOTS, PRIOR_DRAWS = 2049, 8000
# With fewer draws left by a constraint, the prior is taken without it.
FEWEST_ALLOWED = 200
# A combination is named if its variance is below this share of what independence would give, which
# for two parameters is a correlation of 0.9.
TIED = 0.1
# A parameter whose part in a combination is below this share of the largest part is left out.
MINOR = 0.25
COMBINATIONS_NAMED = 3


def prior_draws(space: Space, draws: Tensor, rng: np.random.Generator) -> Tensor:
    """Prior draws in the unit cube, given the posterior's. An improper one's column is NaN."""
    U, columns = space.to_unit(draws), []
    levels = (np.arange(PRIOR_DRAWS) + 0.5) / PRIOR_DRAWS
    for axis, column in enumerate(space.free):
        parameter = space.parameters[column]
        # A prior far narrower than its bounds lies near one of the other two ranges.
        ranges = [
            (0.0, 1.0),
            space.start_box[:, axis].tolist(),
            (U[:, axis].min(), U[:, axis].max()),
        ]
        wide = [np.linspace(float(2 * a - b), float(2 * b - a), KNOTS) for a, b in ranges]
        knots = np.unique(np.clip(wide, 0, 1))
        points = U[:1].repeat(len(knots), 1)
        points[:, axis] = torch.from_numpy(knots)
        x = space.from_unit(points)[:, column]
        log_density = parameter.warp.log_slope(x).numpy()
        if parameter.prior is not None:
            log_density = log_density + parameter.prior.log_prob(x.numpy())
        log_density = np.where(np.isfinite(log_density), log_density, -np.inf)
        mass = integrate.cumulative_trapezoid(
            np.exp(log_density - log_density.max()), knots, initial=0
        )
        columns.append(rng.permutation(np.interp(levels, mass / mass[-1], knots)))
    for joint in space.joints:
        # The same values, in the order of draws that have the joint prior's correlations.
        scores = rng.standard_normal((PRIOR_DRAWS, len(joint.root))) @ joint.root
        for axis, own in zip(np.searchsorted(space.free, joint.columns), scores.T, strict=True):
            columns[axis] = np.sort(columns[axis])[own.argsort().argsort()]
    prior = torch.from_numpy(np.stack(columns, -1))
    improper = [axis for axis, i in enumerate(space.free) if _width(space, i) == math.inf]
    # A constraint cannot be tried on draws of an improper prior, which has none.
    if not improper and (allowed := space.allows(space.from_unit(prior))).sum() >= FEWEST_ALLOWED:
        prior = prior[allowed]
    prior[:, improper] = math.nan
    return prior


def contraction(space: Space, draws: Tensor, prior: Tensor) -> dict[str, float]:
    """Each free parameter's posterior sd over its prior sd, which is 0 under an improper prior."""
    ratios = (space.to_unit(draws).std(0) / prior.std(0)).nan_to_num(0)
    return {space.names[i]: ratio for i, ratio in zip(space.free, ratios.tolist(), strict=True)}


def volume_remark(space: Space, normalised: bool) -> str:
    """What the log evidence leaves out without `prior`, given a likelihood that is `normalised`."""
    log_volume = sum(math.log(_width(space, i)) for i in space.free)
    unless = "" if normalised else ", unless your function includes a prior"
    if log_volume == math.inf:
        return f"With no prior on an infinite range, the evidence cannot compare models{unless}."
    change = f"{'subtract' if log_volume > 0 else 'add'} {abs(log_volume):.2f}"
    return (
        "The log evidence leaves out the volume of the box. To compare models under a uniform "
        f"prior, {change}{unless}."
    ) * (log_volume != 0)


def _width(space: Space, column: int) -> float:
    """The volume that a parameter adds if it has no prior."""
    parameter = space.parameters[column]
    return 1.0 if parameter.prior is not None else parameter.bounds[1] - parameter.bounds[0]


class Coordinates(NamedTuple):
    """Posterior and prior draws of the free parameters, or of their logs, and what to call them."""

    labels: list[str]
    posterior: np.ndarray
    prior: np.ndarray

    def only(self, axes: list[int]) -> "Coordinates":
        """These columns alone."""
        return Coordinates(
            [self.labels[i] for i in axes], self.posterior[:, axes], self.prior[:, axes]
        )

    @property
    def ties(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of the posterior's correlations, tightest first."""
        return np.linalg.eigh(np.nan_to_num(np.corrcoef(self.posterior, rowvar=False)))


def combinations(
    space: Space, draws: Tensor, prior: Tensor, skip: Collection[str] = ()
) -> list[str]:
    """A sentence for each combination that the data fix far better than its parameters."""
    axes = [
        a for a, i in enumerate(space.free) if space.names[i] not in skip and draws[:, i].std() > 0
    ]
    if len(axes) < 2:
        return []
    # A product of parameters is a straight ridge only in their logs.
    plain, logs = (_coordinates(space, draws, prior, every).only(axes) for every in (False, True))
    chosen = logs if logs.ties[0][0] < plain.ties[0][0] / 2 else plain
    sentences, sd = [], chosen.posterior.std(0)
    values, vectors = chosen.ties
    for vector in vectors.T[values < TIED][:COMBINATIONS_NAMED]:
        parts = np.flatnonzero(np.abs(vector) >= MINOR * np.abs(vector).max())
        among = chosen.only(parts.tolist())
        if len(parts) < 2 or (ties := among.ties)[0][0] >= TIED:
            continue
        well, badly = (_described(among, ties[1][:, i] / sd[parts]) for i in (0, -1))
        sentences.append(f"Well determined: {well}. Badly determined beside it: {badly}.")
    return list(dict.fromkeys(sentences))


def _coordinates(space: Space, draws: Tensor, prior: Tensor, every_log: bool) -> Coordinates:
    free = list(space.free)
    posterior, before = (
        space.unwrap(draws)[:, free].numpy(),
        space.from_unit(prior)[:, free].numpy(),
    )
    labels = [space.names[i] for i in free]
    for axis, parameter in enumerate(space.parameters[i] for i in free):
        positive = (
            parameter.bounds[0] >= 0 and not parameter.periodic and posterior[:, axis].min() > 0
        )
        if positive and (every_log or parameter.log_scale):
            labels[axis] = f"log({labels[axis]})"
            with np.errstate(divide="ignore"):
                posterior[:, axis], before[:, axis] = (
                    np.log(posterior[:, axis]),
                    np.log(before[:, axis]),
                )
    return Coordinates(labels, posterior, before)


def _described(among: Coordinates, weights: np.ndarray) -> str:
    """A weighted sum, with its sd and its contraction."""
    weights = weights / weights[0]
    text = among.labels[0]
    for label, weight in zip(among.labels[1:], weights[1:], strict=True):
        size = f"{abs(weight):.3g} ".removeprefix("1 ")
        text += f" {'+' if weight > 0 else '-'} {size}{label}"
    sd, before = (float((draws @ weights).std()) for draws in (among.posterior, among.prior))
    ratio = f", contraction {sd / before:.2g}" if math.isfinite(before) else ""
    return f"{text} (sd {sd:.2g}{ratio})"


def shares(
    sets: Sequence[DataSet], F: Tensor, X: Tensor, U: Tensor, contractions: np.ndarray
) -> list[np.ndarray]:
    """For each data set, `c x k`: the share of each parameter's precision that each datum gives.

    The data's share, 1 - contraction², is divided in proportion to cov(u, z)² over the posterior,
    for a parameter u and a datum's residual z. That is exact in a linear Gaussian model.

    Args:
        sets: Bound likelihoods.
        F, X: The `n x m` outputs at `n x d` posterior draws.
        U: The `n x c` parameters of interest, on the scale on which they are modelled.
        contractions: Their `c` posterior sds over their prior sds.
    """
    # The errors' own parameters are held still, so that only the outputs move the residuals.
    typical, centred = X.median(0).values.expand_as(X), (U - U.mean(0)).numpy()
    residuals = (term.residuals(term.at_data(term.select(F)), typical, None) for term in sets)
    parts = [np.square(centred.T @ np.nan_to_num(Z, posinf=0, neginf=0)) for Z in residuals]
    total = np.maximum(sum(part.sum(1) for part in parts), np.finfo(float).tiny)
    return [part / total[:, None] * np.maximum(1 - contractions**2, 0)[:, None] for part in parts]
