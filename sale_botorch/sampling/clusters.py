"""The separate modes of a sample."""

import torch
from torch import Generator, Tensor

from sale_botorch.sampling.mixture import Mixture, covariance_factor

_COMPONENTS, _EM_STEPS = 16, 15
# Two groups are separate if the density between them falls below this share of the lower peak, as
# it does between equal Gaussians about 4 sds apart.
_DIP = 0.35
# The density is smoothed over this many of the narrower group's sds, on a grid of so many points.
_BANDWIDTH, _GRID = 0.35, 32
# A smaller group is a few stray draws, and counts with the mode that it overlaps most.
_LEAST_MASS = 0.01


def mode_labels(X: Tensor, generator: Generator) -> Tensor:
    """For each of `n x d` draws the number of its mode, with 0 for the one with the most mass.

    The components of a fitted mixture are merged unless their draws have a dip between them, as in
    ISO-SPLIT (Magland and Barnett, 2015). A curved ridge is then one mode.
    """
    shares = Mixture.fit(X, _COMPONENTS, generator, _EM_STEPS).log_joint(X).softmax(-1)
    labels, apart = shares.argmax(-1), set[tuple[int, int]]()
    while len(groups := labels.unique()) > 1:
        sizes = labels.bincount()[groups]
        overlap = shares[:, groups].mT @ shares[:, groups] / torch.minimum(sizes, sizes[:, None])
        pairs = torch.triu_indices(len(groups), len(groups), 1, device=X.device)
        pairs = pairs[:, overlap[pairs[0], pairs[1]].argsort(descending=True, stable=True)]
        for first, second in groups[pairs].mT.tolist():
            if (first, second) not in apart:
                parts = X[labels == first], X[labels == second]
                if min(map(len, parts)) < _LEAST_MASS * len(X) or not _has_dip(*parts):
                    break
                apart.add((first, second))
        else:
            break
        labels = labels.masked_fill(labels == second, first)
        shares[:, first] += shares[:, second]
        apart = {pair for pair in apart if first not in pair}
    return labels.bincount().argsort(descending=True, stable=True).argsort()[labels]


def _has_dip(first: Tensor, second: Tensor) -> bool:
    """Whether two groups of draws are bimodal along Fisher's discriminant."""
    within = covariance_factor(torch.cat([first - first.mean(0), second - second.mean(0)]))
    direction = torch.cholesky_solve((second.mean(0) - first.mean(0)).unsqueeze(-1), within)
    low, high = (first @ direction)[:, 0], (second @ direction)[:, 0]
    shares = torch.linspace(0, 1, _GRID, dtype=low.dtype, device=low.device)
    grid = low.quantile(0.25).lerp(high.quantile(0.75), shares).unsqueeze(-1)
    width = _BANDWIDTH * torch.minimum(low.std(), high.std())
    density = (-((torch.cat([low, high]) - grid) / width).square() / 2).exp().sum(-1)
    peaks = torch.minimum(density.cummax(0).values, density.flip(0).cummax(0).values.flip(0))
    # Between narrow modes far apart the grid's two ends are the peaks.
    return bool((density < _DIP * peaks).any())
