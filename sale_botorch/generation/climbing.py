"""Values and gradients of acquisition functions, in closed form where we know it."""

from collections.abc import Callable
from functools import partial

import torch
from botorch.acquisition import AcquisitionFunction, UpperConfidenceBound
from botorch.utils.transforms import t_batch_mode_transform
from torch import Generator, Tensor

from sale_botorch.acquisition.lognormal import LogNormalVariance
from sale_botorch.acquisition.uncertainty import UncertaintyReduction
from sale_botorch.models.frozen import FrozenGP
from sale_botorch.models.paths import PathBasis

# From `m x d` points of the unit cube to `m` values, up to a constant, and `m x d` gradients.
Slope = Callable[[Tensor], tuple[Tensor, Tensor]]
# A score is w μ + h(σ²). This gives h and its derivative.
_OfVariance = Callable[[Tensor], tuple[Tensor, Tensor]]


class SamplePath(AcquisitionFunction):
    """One path of the GP. BoTorch's own cannot take a generator, nor our kernels."""

    def __init__(self, model: FrozenGP, features: int, generator: Generator) -> None:
        super().__init__(model)
        self.basis = PathBasis(model, features, generator)
        self.weights = self.basis.weights(self.basis.latent(1, generator))[0]

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        return self.basis.value(self.basis.gp.to_unit(X.squeeze(-2)), self.weights)


def slope_of(acquisition: AcquisitionFunction, gp: FrozenGP) -> Slope:
    """The quickest way to climb an acquisition function. A subclass always gets autograd."""
    plain = acquisition.model is gp and getattr(acquisition, "X_pending", None) is None
    if plain and type(acquisition) is SamplePath:
        return partial(acquisition.basis.value_and_gradient, weights=acquisition.weights)
    # The closed form below takes the kernel's variance to be the same everywhere.
    plain = plain and gp.prior.gain is None
    if plain and type(acquisition) is UncertaintyReduction:
        return partial(_of_moments, PathBasis(gp), acquisition.bo_probability, _log_sd)
    if plain and type(acquisition) is LogNormalVariance:
        return partial(_of_moments, PathBasis(gp), 2.0, _log_normal)
    if (
        plain
        and type(acquisition) is UpperConfidenceBound
        and acquisition.maximize
        and acquisition.posterior_transform is None
    ):
        width = partial(_width, acquisition.get_buffer("beta"))
        return partial(_of_moments, PathBasis(gp), 1.0, width)
    return partial(by_autograd, acquisition, gp)


def by_autograd(acquisition: AcquisitionFunction, gp: FrozenGP, U: Tensor) -> tuple[Tensor, Tensor]:
    """The `Slope` of any acquisition function."""
    with torch.enable_grad():
        U = U.detach().requires_grad_()
        values = acquisition(gp.from_unit(U).unsqueeze(-2))
        return values.detach(), torch.autograd.grad(values.sum(), U)[0]


def _log_sd(variance: Tensor) -> tuple[Tensor, Tensor]:
    return variance.log() / 2, 0.5 / variance


def _log_normal(variance: Tensor) -> tuple[Tensor, Tensor]:
    return 2 * variance + (-(-variance).expm1()).log(), 2 + 1 / variance.expm1()


def _width(beta: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    width = (beta * variance).sqrt()
    return width, width / (2 * variance)


def _of_moments(
    basis: PathBasis, tilt: float, of_variance: _OfVariance, U: Tensor
) -> tuple[Tensor, Tensor]:
    """σ² has the gradient of a sum of basis functions, as μ has, so one pass serves both."""
    gp, prior, terms = basis.gp, basis.gp.prior, basis.terms(U)
    cross, scaled = terms.correlation * prior.kernel.variance, terms.trend * prior.trend_variance
    trend, sections = gp.mean_weights
    mean = torch.addmv(terms.trend @ trend, cross, sections)
    cross = cross.addmm_(scaled, gp.embedded[1].mT)
    half = torch.linalg.solve_triangular(gp.factor, cross.mT, upper=False)
    value, rate = of_variance(gp.variance(((terms.coordinates, terms.trend), half.mT)))
    solved = torch.linalg.solve_triangular(gp.factor.mT, half, upper=True).mT
    unexplained = scaled - solved @ gp.embedded[1] * prior.trend_variance
    weights = basis.join(unexplained, scaled[:, :0], -solved)
    weights = torch.addcmul(tilt * basis.mean_weights, rate.unsqueeze(-1), weights, value=2)
    return value.add_(mean, alpha=tilt), basis.gradient(U, weights, terms)
