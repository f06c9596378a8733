"""The Gaussian that a surrogate's curvature implies at its incumbent."""

import torch
from torch import Tensor

from sale_botorch.models.surrogate import SurrogateModel
from sale_botorch.sampling.mixture import Mixture

# The precision of a uniform law on the unit interval: no posterior in the cube is much wider.
_FLAT_PRECISION = 12.0


def stable_curvature(surrogate: SurrogateModel) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors of minus the Hessian at the incumbent, made positive."""
    values, vectors = torch.linalg.eigh(surrogate.curvature().nan_to_num(0, 0, 0))
    return values.abs().clamp_min(1e-8), vectors


def laplace_proposal(surrogate: SurrogateModel) -> Mixture:
    """A proposal at the incumbent, which lets a sampler find a narrow posterior at once."""
    values, vectors = stable_curvature(surrogate)
    root = vectors * (values + _FLAT_PRECISION).rsqrt()
    # QR gives the Cholesky factor of root @ root.T without squaring its condition number.
    upper = torch.linalg.qr(root.mT).R
    return Mixture.single(surrogate.incumbent, upper.mT * upper.diagonal().sign())
