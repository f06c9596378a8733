"""The geometry of a set of draws. It is shared by the policy, the search and the checks."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from sale_botorch.sampling.mixture import covariance_factor


@dataclass(frozen=True)
class Whitening:
    """The affine map that gives `s x d` draws zero mean and unit covariance."""

    sample: Tensor

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        return self.sample.mean(0), covariance_factor(self.sample)

    def __call__(self, U: Tensor) -> Tensor:
        centre, factor = self._moments
        return torch.linalg.solve_triangular(factor.mT, U - centre, upper=True, left=False)

    def inverse(self, Z: Tensor) -> Tensor:
        centre, factor = self._moments
        return centre + Z @ factor.mT


def side_scores(U: Tensor, sample: Tensor) -> Tensor:
    """`m x 2d`: by how many sds each point lies above the mean in each column, then below it."""
    scores = (U - sample.mean(0)) / sample.std(0).clamp_min(1e-300)
    return torch.cat([scores, -scores], -1)


def gaps(Z: Tensor, calls: Tensor, mass: float, most: int) -> list[int]:
    """The rows of whitened draws amid balls that hold no call and more than `mass`."""
    radii, rows = torch.cdist(Z, calls).amin(-1), list[int]()
    distances = torch.cdist(Z, Z)
    while len(rows) < most:
        inside = distances < radii.unsqueeze(-1)
        count, row = inside.sum(-1).max(0)
        if count <= mass * len(Z):
            break
        rows.append(middle_row(Z, inside[row]))
        radii = torch.minimum(radii, distances[rows[-1]])
    return rows


def middle_row(Z: Tensor, flags: Tensor) -> int:
    """The flagged row that is nearest to their mean."""
    return int((Z - Z[flags].mean(0)).norm(dim=-1).masked_fill(~flags, torch.inf).argmin())


def ks_distance(first: Tensor, second: Tensor) -> float:
    """The largest Kolmogorov–Smirnov distance between the columns of two samples."""
    both = torch.cat([first, second]).mT.contiguous()
    ours, theirs = (
        torch.searchsorted(part.mT.sort().values.contiguous(), both, right=True) / len(part)
        for part in (first, second)
    )
    return float((ours - theirs).abs().max())
