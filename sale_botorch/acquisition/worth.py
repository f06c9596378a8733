"""What a call is worth to each of SALE's branches, as smooth functions over the whole cube.

SALE ranks only points near its sample. An optimiser may ask about any, so each worth also falls
with the distance from the sample, where a GP's variance would make it grow. All points are on the
unit cube.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from sale_botorch.acquisition.views import View
from sale_botorch.sampling.mixture import covariance_factor

# Nats. A greater depth counts by its logarithm, since a GP is wild far from its data.
_DEEP = 20.0
# Two calls count as nearly the same within this share of the distance from a draw to the nearest
# twentieth of the others, which measures one mode even where there are several.
_NEAR, _NEIGHBOURS = 0.1, 0.05
# The share of the draws that marks the sample's depth. The others may be strays.
_BULK = 0.95
# The centre and the rim often teach alike. Each nat below the sample costs this much worth.
_INWARD = 0.3
# The least reduction that is told from none, as a share of the variance.
_NO_LESSON = 1e-9
# Added to a candidate's variance, as a share of it, so that a batch may repeat a point.
_RIDGE = 1e-9


class Cloud:
    """An `s x d` expected-posterior sample, and distances in its whitened frame."""

    def __init__(self, sample: Tensor) -> None:
        self.sample, self.centre, self.factor = sample, sample.mean(0), covariance_factor(sample)
        self._whitening, self.widths = self.factor.inverse().mT, self.factor.norm(dim=-1)
        Z = self._whitened(sample)
        self.radii = Z.norm(dim=-1)
        apart = torch.cdist(Z, Z).quantile(_NEIGHBOURS, dim=-1).median()
        self._near = (_NEAR * apart).clamp_min(1e-4)

    def _whitened(self, U: Tensor) -> Tensor:
        return (U - self.centre) @ self._whitening

    def beyond(self, U: Tensor, radius: Tensor) -> Tensor:
        """Half the squared distance by which `... x d` points lie outside this radius."""
        return (self._whitened(U).norm(dim=-1) - radius).relu().square() / 2

    def novelty(self, U: Tensor, taken: Tensor) -> Tensor:
        """`b x q`: 0 for a point away from `taken` and from those before it, far less on one."""
        Z, q = self._whitened(U), U.shape[-2]
        others = torch.cat([Z, self._whitened(taken).expand(len(Z), -1, -1)], -2)
        squares = (Z.unsqueeze(-2) - others.unsqueeze(-3)).square().sum(-1) / self._near**2
        terms = -1 / squares.clamp(1e-12, 100).expm1()
        return terms[..., :q].tril(-1).sum(-1) + terms[..., q:].sum(-1)


class PathHeight:
    """The BO branch's worth: a sample path's height, within the trimmed sample's reach.

    Heights are measured from the path's highest draw and compressed, which keeps their order.
    """

    def __init__(self, path: Callable[[Tensor], Tensor], cloud: Cloud, trim: float) -> None:
        self._path, self._cloud, self._radius = path, cloud, cloud.radii.quantile(1 - trim)
        self._top = path(cloud.sample[cloud.radii <= self._radius]).max()

    def __call__(self, U: Tensor) -> Tensor:
        """The worth of `b x d` points."""
        height = self._path(U) - self._top
        above, below = height.clamp_min(0), (-height).clamp_min(0)
        return above.log1p() - _compressed(below) - self._cloud.beyond(U, self._radius)


class ReductionScore:
    """The UR branch's worth: the log of what a call teaches, given the calls before it.

    Args:
        view: The surrogate, with pending points taken as evaluated.
        cloud: The sample.
        stretch: Points may lie this many times further out than the draws do.
        gain: Takes `b x q` means and sds, and the `b x q x s` changes in the draws' means that a
            surprise of one sd would cause. Gives the `b x q` logs.
    """

    def __init__(
        self,
        view: View,
        cloud: Cloud,
        stretch: float,
        gain: Callable[[Tensor, Tensor, Tensor], Tensor],
    ) -> None:
        self._view, self._cloud, self._gain = view, cloud, gain
        self._draws, self._felt = (
            view.gp.project(view.inputs(cloud.sample)),
            view.sensitivity(cloud.sample),
        )
        means = view.mean_and_noise(cloud.sample, self._draws)[0]
        self._floor = means.max() - stretch**2 * (means.max() - means).quantile(_BULK)
        self._rim, self._radius = means.quantile(1 - _BULK), stretch * cloud.radii.max()

    def __call__(self, U: Tensor) -> Tensor:
        """The `b x q` worths of `b x q x d` points."""
        view, gp = self._view, self._view.gp
        projected = gp.project(view.inputs(U))
        (mean, noise), variance = view.mean_and_noise(U, projected), gp.variance(projected)
        factor = torch.linalg.cholesky(gp.joint_covariance(projected, noise + _RIDGE * variance))
        cross = gp.covariance(projected, self._draws) * self._felt
        shifts = torch.linalg.solve_triangular(factor, cross, upper=False)
        left = (variance - factor.tril(-1).square().sum(-1)).maximum(_RIDGE * variance)
        depth, below = (self._floor - mean).relu(), (self._rim - mean).relu()
        fall = _compressed(_rounded(depth)) + self._cloud.beyond(U, self._radius)
        return self._gain(mean, left.sqrt(), shifts) - fall - _INWARD * _compressed(_rounded(below))


def reduction(
    weights: Tensor, variance: Tensor, centred: bool
) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """The gain log(Δ / V): the share of the draws' weighted variance V that a call removes."""

    def gain(mean: Tensor, sd: Tensor, shifts: Tensor) -> Tensor:
        if centred:
            shifts = shifts - (shifts @ weights).unsqueeze(-1)
        return (shifts.square() @ weights / (variance @ weights) + _NO_LESSON).log()

    return gain


def _rounded(depth: Tensor) -> Tensor:
    """Without the corner at zero, which an optimiser's line search cannot take."""
    return depth.square() / (1 + depth)


def _compressed(depth: Tensor) -> Tensor:
    return _DEEP * (depth / _DEEP).log1p()
