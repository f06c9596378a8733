"""Fitting a surrogate during a run: warm starts, and what to do when a fit fails."""

import warnings
from typing import Any, Protocol

import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning
from torch import Tensor

from sale_botorch.models.base import BoundedGP
from sale_botorch.models.observations import Observations

Hyperparameters = dict[str, Tensor]


class SurrogateSettings(Protocol):
    """What `Config.surrogate` does."""

    def build(
        self, X: Tensor, y: Tensor, known: Tensor, bounds: Tensor, infer_noise: bool
    ) -> BoundedGP:
        """The unfitted model."""

    def fit(self, model: Any, warm: bool) -> None:
        """Move the model's parameters to their MAP values."""


def build_model(
    surrogate: SurrogateSettings,
    observations: Observations,
    hyperparameters: Hyperparameters,
    infer_noise: bool,
    bounds: Tensor | None = None,
) -> BoundedGP:
    """The model of the finite observations, on the unit cube or stretched over `bounds`."""
    data = observations.finite()
    if bounds is None:
        bounds = torch.stack([torch.zeros_like(data.X[0]), torch.ones_like(data.X[0])])
    low, high = bounds.to(data.X)
    X = torch.lerp(low, high, data.X)
    model = surrogate.build(X, data.y, data.noise_var, bounds, infer_noise)
    _assign(model, hyperparameters)
    return model.eval()


def fit_model(
    surrogate: SurrogateSettings,
    observations: Observations,
    previous: Hyperparameters,
    infer_noise: bool,
) -> BoundedGP:
    """Fit from the `previous` hyperparameters, and keep those with a warning if that fails."""
    model = build_model(surrogate, observations, previous, infer_noise)
    start = read_hyperparameters(model)
    try:
        with torch.enable_grad():
            surrogate.fit(model, warm=bool(previous))
        if not all(parameter.isfinite().all() for parameter in model.parameters()):
            raise ModelFittingError("a hyperparameter is not finite")
    except (ModelFittingError, RuntimeError, ValueError, ArithmeticError) as error:
        warnings.warn(
            f"The GP fit failed ({error}), so the last good hyperparameters stay in use.",
            OptimizationWarning,
            stacklevel=2,
        )
        _assign(model, start)
    return model.eval()


def read_hyperparameters(model: BoundedGP) -> Hyperparameters:
    """A copy of the model's parameters, by name."""
    return {name: parameter.detach().clone() for name, parameter in model.named_parameters()}


def _assign(model: BoundedGP, hyperparameters: Hyperparameters) -> None:
    for name, parameter in model.named_parameters():
        if name in hyperparameters:
            parameter.data.copy_(hyperparameters[name])
