"""The Gaussian that a belief's curvature implies at its incumbent."""

import torch
from torch import Tensor

from sale_botorch.models.belief import Belief
from sale_botorch.sampling.mixture import Mixture

# The precision of a uniform law on the unit interval: no posterior in the cube is much wider.
_FLAT_PRECISION = 12.0


def stable_curvature(belief: Belief) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of minus the Hessian at the incumbent, made positive."""
    values, vectors = torch.linalg.eigh(belief.curvature().nan_to_num(0, 0, 0))
    return values.abs().clamp_min(1e-8), vectors


def laplace_proposal(belief: Belief) -> Mixture:
    """A proposal at the incumbent, which lets a sampler find a narrow posterior at once."""
    values, vectors = stable_curvature(belief)
    root = vectors * (values + _FLAT_PRECISION).rsqrt()
    # QR gives the Cholesky factor of root @ root.T without squaring its condition number.
    upper = torch.linalg.qr(root.mT).R
    return Mixture.single(belief.incumbent, upper.mT * upper.diagonal().sign())
