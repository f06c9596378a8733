"""The frame in which the default surrogate works, read off the high points."""

from typing import NamedTuple

import torch
from torch import Tensor

# The frame never gets thinner than this share of the box, or of its own longest axis.
_THINNEST = 1e-7
# A gap this many times that of the best d + 1 points is on another scale altogether.
_OUT_OF_SCALE = 1000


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


def high_level(y: Tensor, dim: int) -> Tensor:
    """The value above which a point counts as high.

    10 + 2d nats below the best covers all but a sliver of a Gaussian's mass. Until 3d + 3 points
    are that high, the best 3d + 3 stand in.
    """
    ranked, depth = y.topk(min(3 * dim + 3, len(y))).values, 10 + 2 * dim
    gaps = ranked[0] - ranked
    # Values such as -1e10, which stand for "impossible", must not pass for high ones.
    plausible = gaps <= _OUT_OF_SCALE * gaps[: dim + 1].max().clamp_min(depth)
    return ranked[0] - gaps[plausible].max().clamp_min(depth)


def read_frame(U: Tensor, y: Tensor) -> Frame:
    """The frame of the high points among `n x d` points with `n` values."""
    dim = U.shape[-1]
    high = y >= high_level(y, dim)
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
