"""The frame in which the default surrogate works, read off the high points."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# The frame never gets thinner than this share of the box, or of its own longest axis.
_THINNEST = 1e-7
# A gap this many times that of the best d + 1 points is on another scale altogether.
_OUT_OF_SCALE = 1000
_MASS_RANKS = 12


class Frame(NamedTuple):
    """Where the high points lie, in the unit cube.

    Args:
        centre: `d`, their mean.
        spread: `d`, their standard deviations.
        axes: `d x d` eigenvectors of their correlation matrix.
        log_widths: `d`, half the log eigenvalues.
        reach: `d`, their range in standard deviations.
        fall: The c for which -c |z|² / 2 drops as their values do, z being whitened.
    """

    centre: Tensor
    spread: Tensor
    axes: Tensor
    log_widths: Tensor
    reach: Tensor
    fall: Tensor

    def whitening(self, share: Tensor | float = 1.0) -> Tensor:
        """The map that scales the axes and takes out this share of the correlation.

        It is the symmetric root, which of all whitenings stays closest to the user's axes.
        """
        root = (self.axes * (-share * self.log_widths).exp()) @ self.axes.mT
        return root / self.spread.unsqueeze(-1)


def high_depth(dim: int) -> float:
    """Nats below the best value that hold all but a sliver of a Gaussian's mass."""
    return 10.0 + 2 * dim


def _mass_rank(U: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The value about which the mass seems to lie, and by how many nats that beats the very top.

    As in nested sampling, the best k points stand for their lowest density times their volume.
    """
    (count, dim), (ranked, order) = U.shape, y.sort(descending=True, stable=True)
    if count <= 2 * dim + 2:
        return ranked[0], 0 * ranked[0]
    ranks = sorted({round(size) for size in np.geomspace(2 * dim + 2, count, _MASS_RANKS)})
    sizes, Z = torch.tensor(ranks, device=U.device), U[order] - U[order[0]]
    shares = (torch.arange(count, device=U.device) < sizes[:, None]).to(U) / sizes[:, None]
    means = (shares @ Z).unsqueeze(-1)
    scatter = (Z.mT * shares.unsqueeze(1)) @ Z - means * means.mT
    volumes = torch.linalg.eigvalsh(scatter).clamp_min(_THINNEST**2).log().sum(-1) / 2
    masses = ranked[sizes - 1] + volumes
    row = masses.argmax()
    return ranked[sizes[row] - 1] if row else ranked[0], masses[row] - masses[0]


def high_level(U: Tensor, y: Tensor) -> Tensor:
    """The value above which a point counts as high, among `n x d` points with `n` values.

    That is `high_depth` below the best. Until 3d + 3 points are that high, the best 3d + 3 stand
    in. In a funnel the best values hold no mass, so the level also lies well below those that do.
    """
    dim = U.shape[-1]
    ranked, depth = y.topk(min(3 * dim + 3, len(y))).values, high_depth(dim)
    gaps = ranked[0] - ranked
    # Values such as -1e10, which stand for "impossible", must not pass for high ones.
    plausible = gaps <= _OUT_OF_SCALE * gaps[: dim + 1].max().clamp_min(depth)
    level = ranked[0] - gaps[plausible].max().clamp_min(depth)
    return torch.minimum(level, _mass_rank(U, y)[0] - depth / 2)


def climbing(U: Tensor, y: Tensor) -> bool:
    """Whether these calls, in their order, have yet to arrive at the posterior."""
    (count, dim), best = U.shape, y.max()
    few = int((y > best - high_depth(dim)).sum()) < dim + 2
    rising = count > 4 * dim + 6 and bool(best - y[: -dim - 2].max() > 2 + dim / 2)
    return (few or rising) and bool(_mass_rank(U, y)[1] < 2 + dim / 2)


def read_frame(U: Tensor, y: Tensor) -> Frame:
    """The frame of the high points among `n x d` points with `n` values."""
    dim = U.shape[-1]
    high = y >= high_level(U, y)
    points, count = U[high], int(high.sum())
    centre = points.mean(0)
    spread = (points - centre).square().mean(0).sqrt()
    # A coordinate that never varied says nothing of the scale, so the box's stands in.
    spread = torch.where(spread > 1e-14, spread.clamp_min(_THINNEST), 0.3)
    scaled = (points - centre) / spread
    values, axes = torch.linalg.eigh(scaled.mT @ scaled / count)
    values = torch.where(values > 1e-14, values.clamp_min(_THINNEST**2), 1.0)
    reach = scaled.amax(0) - scaled.amin(0)
    fall = (2 * (y.max() - y[high]).mean() / dim).clamp_min(0.1)
    return Frame(centre, spread, axes, values.log() / 2, reach, fall)
