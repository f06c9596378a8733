"""Reading a BoTorch model into a `ScalarSurrogate`."""

import math
import warnings
from dataclasses import replace
from typing import Any, NoReturn

import torch
from botorch.exceptions import BotorchWarning, UnsupportedError
from botorch.models.model import Model
from botorch.models.transforms import Normalize, Standardize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, ZeroMean
from gpytorch.models import ExactGP
from torch import Tensor

from sale_botorch.models.noise import Noise
from sale_botorch.models.prior import Prior, Stationary
from sale_botorch.models.scalar.base import BoundedGP, check_bounds
from sale_botorch.models.scalar.surrogate import ScalarSurrogate

# A noise floor above this many nats blurs the posterior's bulk, which spans only a few.
_BLURRING_NOISE_SD = 0.5


def freeze(model: Model, bounds: Tensor | None = None) -> ScalarSurrogate:
    """Read a model's current hyperparameters and data, in float64.

    Args:
        model: One of ours, or a single-output exact GP with an RBF or Matérn kernel.
        bounds: `2 x d`, the box for the unit cube. By default the model's own inputs.
    """
    if isinstance(model, ScalarSurrogate):
        if bounds is None or bounds is model.bounds or torch.equal(bounds, model.bounds):
            return model
        _unsupported("a frozen model with other bounds than its own")
    if not isinstance(model, ExactGP) or not isinstance(model, Model) or not model.train_inputs:
        _unsupported(f"a {type(model).__name__}")
    if model.num_outputs != 1 or len(model.batch_shape) > 0:
        _unsupported("a model with several outputs or a batch shape")
    with torch.no_grad():
        gp = _read_ours(model) if isinstance(model, BoundedGP) else _read_stock(model)
        return gp if bounds is None else _on_box(gp, check_bounds(bounds, gp.X))


def _unsupported(what: str) -> NoReturn:
    raise UnsupportedError(
        f"SALE cannot use {what}. It supports LogDensityGP, and any unbatched single-output exact "
        "GP such as SingleTaskGP with an RBF or Matérn kernel (scaled or not), a constant mean and "
        "Gaussian noise, with or without Normalize and Standardize."
    )


def _on_box(gp: ScalarSurrogate, bounds: Tensor) -> ScalarSurrogate:
    if torch.equal(bounds, gp.bounds):
        return gp
    low, high = gp.to_unit(bounds)
    prior, X = gp.prior.pulled_back(low, high - low), (gp.X - low) / (high - low)
    return ScalarSurrogate(prior, gp.noise, X, gp.y, gp.variances, gp.offset, bounds, gp.factor)


def _read_ours(model: BoundedGP) -> ScalarSurrogate:
    if model.train_targets.dtype != torch.float64:
        _unsupported(f"a {type(model).__name__} in {model.train_targets.dtype} instead of float64")
    module, offset = model.likelihood.noise_covar, model.offset
    noise = replace(module.law(), level=module.level - offset)
    y = model.train_targets - offset
    X, bounds = model.to_unit(model.train_inputs[0]), model.bounds.clone()
    return ScalarSurrogate(
        model.prior(), noise, X, y, noise(y, module.known), float(offset), bounds
    )


def _read_stock(model: Any) -> ScalarSurrogate:
    X, y = model.train_inputs[0].double(), model.train_targets.double()
    bounds = torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])])
    transform = getattr(model, "input_transform", None)
    if transform is not None:
        if type(transform) is not Normalize or transform.reverse:
            _unsupported(f"the input transform {type(transform).__name__}")
        # In eval mode BoTorch stores the inputs transformed.
        model.eval()
        X = model.train_inputs[0].double()
        bounds = transform.untransform(bounds).double()
    shift, scale = _outcome_scaling(model, y)
    if type(model.mean_module) not in (ConstantMean, ZeroMean):
        _unsupported(f"the mean {type(model.mean_module).__name__}")
    constant = getattr(model.mean_module, "constant", y.new_zeros(())).double().reshape(())
    kernel = read_kernel(model.covar_module, X)
    prior = Prior.stationary(X.mean(0), replace(kernel, variance=kernel.variance * scale**2))
    variances = _stock_noise(model.likelihood, scale).expand(len(y)).clone()
    noise = Noise(variances.min(), y.new_zeros(()), y.new_zeros(()))
    offset = float(shift + scale * constant)
    return ScalarSurrogate(
        prior, noise, X.clone(), scale * (y - constant), variances, offset, bounds
    )


def _outcome_scaling(model: Any, y: Tensor) -> tuple[Tensor, Tensor]:
    transform = getattr(model, "outcome_transform", None)
    if transform is None:
        return y.new_zeros(()), y.new_ones(())
    if type(transform) is not Standardize:
        _unsupported(f"the outcome transform {type(transform).__name__}")
    return transform.means.double().reshape(()), transform.stdvs.double().reshape(())


def _stock_noise(likelihood: Any, scale: Tensor) -> Tensor:
    if type(likelihood) not in (GaussianLikelihood, FixedNoiseGaussianLikelihood):
        _unsupported(f"the likelihood {type(likelihood).__name__}")
    variances = likelihood.noise.double()
    constraint = getattr(likelihood.noise_covar, "raw_noise_constraint", None)
    if constraint is not None:
        floor = float(constraint.lower_bound)
    else:
        # GPyTorch raises known variances to its own floor, so only those at it are suspect.
        floor = float(variances.min()) if variances.min() < 1.001e-6 else 0.0
    if math.sqrt(max(floor, 0.0)) * scale > _BLURRING_NOISE_SD:
        warnings.warn(
            "This model's noise floor is set on the standardised scale, and here amounts to more "
            f"than {_BLURRING_NOISE_SD} nats of log density, which blurs the posterior. Use "
            "sale_botorch.models.LogDensityGP, whose noise is in raw units.",
            BotorchWarning,
            stacklevel=2,
        )
    return variances * scale**2


def read_kernel(kernel: Any, X: Tensor) -> Stationary:
    """A GPyTorch RBF or Matérn kernel, scaled or not, on inputs like `X`."""
    variance = X.new_ones(())
    while type(kernel) is ScaleKernel and kernel.active_dims is None:
        variance, kernel = variance * kernel.outputscale.to(X).reshape(()), kernel.base_kernel
    if type(kernel) not in (RBFKernel, MaternKernel):
        _unsupported(f"the kernel {type(kernel).__name__}")
    if kernel.active_dims is not None and kernel.active_dims.tolist() != list(range(X.shape[-1])):
        _unsupported("a kernel on only some of the inputs")
    inverse = kernel.lengthscale.to(X).reshape(-1).reciprocal().expand(X.shape[-1])
    return Stationary(variance, torch.diag(inverse), getattr(kernel, "nu", math.inf))


class ModelReader:
    """The one cache between a model and a BoTorch piece.

    It compares the model's parameters, buffers and data by value on each read, so a refit, a
    reload or a move to another device is always seen.
    """

    def __init__(self) -> None:
        self._seen: list[Tensor] = []
        self._gp: ScalarSurrogate | None = None

    def __call__(self, model: Model, bounds: Tensor | None = None) -> ScalarSurrogate:
        """The model frozen: the same object for as long as nothing has changed."""
        if isinstance(model, ScalarSurrogate) or not isinstance(model, ExactGP):
            return freeze(model, bounds)
        if self._gp is None or not same_tensors(self._seen, _contents(model, bounds)):
            self._gp = freeze(model, bounds)
            self._seen = [tensor.detach().clone() for tensor in _contents(model, bounds)]
        return self._gp


def _contents(model: Any, bounds: Tensor | None) -> list[Tensor]:
    noise = getattr(getattr(model.likelihood, "noise_covar", None), "noise", None)
    data = [*(model.train_inputs or ()), model.train_targets, noise, bounds]
    return [*model.parameters(), *model.buffers(), *(t for t in data if isinstance(t, Tensor))]


def same_tensors(first: list[Tensor], second: list[Tensor]) -> bool:
    """Whether two lists hold the same values on the same devices."""
    return len(first) == len(second) and all(
        a.device == b.device and a.dtype == b.dtype and torch.equal(a, b)
        for a, b in zip(first, second, strict=True)
    )
