"""BoTorch's pathwise sampling for our models.

BoTorch builds paths from `mean_module` and `covar_module` on the raw inputs, and ours work on the
unit cube with a trend. So the two halves of `draw_matheron_paths` are registered here.
"""

from collections.abc import Callable
from typing import Any

import torch
from botorch.exceptions import UnsupportedError
from botorch.sampling.pathwise import GeneralizedLinearPath
from botorch.sampling.pathwise.features import FeatureMap
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from torch import Size, Tensor

from sale_botorch._runtime import normal, on_device
from sale_botorch.models.frozen import FrozenGP
from sale_botorch.models.noise import JITTER, LogDensityLikelihood
from sale_botorch.models.paths import PathBasis
from sale_botorch.models.scalar.base import BoundedGP


class _PriorFeatures(FeatureMap):
    """The trend, the Fourier features and a constant, of points in a model's box."""

    def __init__(self, basis: PathBasis) -> None:
        super().__init__()
        self.basis = basis

    def forward(self, X: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.basis(self.basis.gp.to_unit(X)), (0, 1), value=1.0)


class _Sections(FeatureMap):
    """The prior covariance between points in a model's box and `points`."""

    def __init__(self, gp: FrozenGP, points: Tensor) -> None:
        super().__init__()
        self.gp, self.embedded = gp, gp.prior.embed(gp.to_unit(points))

    def forward(self, X: Tensor) -> Tensor:
        return self.gp.prior.covariance(self.gp.prior.embed(self.gp.to_unit(X)), self.embedded)


def _without_data(model: BoundedGP) -> FrozenGP:
    """The model's prior, which a later refit does not change."""
    bounds, noise = model.bounds.clone(), model.likelihood.noise_covar.law()
    X, y = bounds[:0], bounds[0, :0]
    return FrozenGP(model.prior(), noise, X, y, y, float(model.offset), bounds)


@DrawKernelFeaturePaths.register(BoundedGP)
@torch.no_grad()
def _draw_prior_paths(
    model: BoundedGP,
    sample_shape: Size,
    num_features: int = 1024,
    weight_generator: Callable[[Size], Tensor] | None = None,
    **options: Any,
) -> GeneralizedLinearPath:
    if options:
        raise UnsupportedError(f"The paths of a {type(model).__name__} take no {list(options)}.")
    gp = _without_data(model)
    generator = on_device(None, gp.X)
    basis = PathBasis(gp, num_features, generator)
    shape = Size([*sample_shape, *model.batch_shape, len(basis.mean_weights)])
    latent = weight_generator(shape) if weight_generator else normal(gp.X, generator, *shape)
    weights = basis.weights(latent.to(gp.X).reshape(-1, shape[-1])).view(shape)
    weights = torch.nn.functional.pad(weights, (0, 1), value=gp.offset)
    return GeneralizedLinearPath(_PriorFeatures(basis), weights)


@GaussianUpdate.register(BoundedGP, LogDensityLikelihood)
@torch.no_grad()
def _update_paths(
    model: BoundedGP,
    likelihood: LogDensityLikelihood,
    *,
    sample_values: Tensor,
    target_values: Tensor | None = None,
    **options: Any,
) -> GeneralizedLinearPath:
    if given := [name for name, value in options.items() if value is not None]:
        raise UnsupportedError(f"The paths of a {type(model).__name__} take no {given}.")
    points = model.train_inputs[0]
    sections = _Sections(_without_data(model), points)
    covariance = sections(points)
    noise = likelihood.noise_covar().diagonal() + JITTER * covariance.diagonal(dim1=-2, dim2=-1)
    targets = model.train_targets if target_values is None else target_values
    errors = targets - sample_values - noise.sqrt() * torch.randn_like(sample_values)
    factor = torch.linalg.cholesky(covariance + torch.diag_embed(noise))
    weights = torch.cholesky_solve(errors.unsqueeze(-1), factor).squeeze(-1)
    return GeneralizedLinearPath(sections, weights)
