"""The regressions of a `ChainLaw`: one for each output, all in one batch.

Features are `m x n x p`, and are 0 in the rows of calls that an output does not learn from.
"""

import torch
from torch import Tensor

_ITERATIONS, _SCORING_STEPS = 10, 3
# The range of a term's prior variance, as a multiple of the noise's.
_LEAST, _MOST = 1e-7, 1e6
# A variance's slope is dropped below this square of its standard score, and kept at twice that.
_CHANCE = 7.0


def fit_means(terms: list[Tensor], Z: Tensor, live: Tensor, least: Tensor) -> tuple[Tensor, Tensor]:
    """The root of each output's weights' covariance, and their means, by MacKay's iteration.

    Args:
        terms: The features of each kind, the constant last.
        Z, live: `m x n`, the outputs and the flags of those to learn from.
        least: `m x 1` lower limits of the variances.
    """
    features, Z = torch.cat(terms, -1) * live.unsqueeze(-1), (Z * live).unsqueeze(-1)
    owner = torch.block_diag(*(torch.ones_like(term[0, :1]) for term in terms))
    gram, moments = features.mT @ features, features.mT @ Z
    amplitudes, eye = Z.new_full((len(Z), len(terms)), 10.0), torch.diag(owner.sum(0))
    for _ in range(_ITERATIONS):
        amplitudes[:, -1] = _MOST
        prior = amplitudes @ owner
        factor = torch.linalg.cholesky_ex(gram + torch.diag_embed(1 / prior)).L
        root = torch.linalg.solve_triangular(factor, eye, upper=False).mT
        weights = root @ (root.mT @ moments)
        used, sizes = 1 - root.square().sum(-1) / prior, weights[..., 0].square()
        misfit = (Z - features @ weights).square().sum(1) + (sizes / prior).sum(-1, keepdim=True)
        sizes = sizes / torch.maximum(misfit / live.sum(-1, keepdim=True), least)
        # Each output's choice of terms counts as much as the mean of all the others'.
        sizes, used = (part @ owner.mT + part.mean(0) @ owner.mT for part in (sizes, used))
        amplitudes = (sizes / used.clamp_min(1e-12)).clamp(_LEAST, _MOST)
    return root, weights


def fit_variances(inputs: Tensor, squares: Tensor, live: Tensor) -> tuple[Tensor, Tensor]:
    """Gamma regressions of `m x n` squares, with the slopes that are sure: levels and slopes."""
    share = live / live.sum(-1, keepdim=True).to(squares)
    centred = (inputs - share.unsqueeze(1) @ inputs) * live.unsqueeze(-1)
    kept = torch.ones_like(inputs[:, :1])
    for _ in range(2):
        X, slopes = centred * kept, torch.zeros_like(kept).mT
        inverse = torch.linalg.inv(X.mT @ X + torch.diag(torch.ones_like(X[0, 0])))
        for _ in range(_SCORING_STEPS):
            ratios = squares * (-X @ slopes)[..., 0].exp()
            scores = ratios / (ratios * share).sum(-1, keepdim=True) - 1
            slopes = slopes + (inverse @ X.mT @ scores.unsqueeze(-1)).clamp(-0.5, 0.5)
        errors = (scores.square() * share).sum(-1, keepdim=True).clamp_min(2)
        evidence = slopes.square() / (_CHANCE * errors * inverse.diagonal(0, -2, -1)).unsqueeze(-1)
        kept = (evidence > 1).mT.to(inputs)
    slopes = slopes * (evidence - 1).clamp(0, 1)
    return (squares * (-inputs @ slopes)[..., 0].exp() * share).sum(-1, True).log(), slopes
