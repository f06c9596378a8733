"""Observation noise, in raw log-density units."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from gpytorch import Module
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.priors import NormalPrior
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

# Share of the prior variance added to the diagonal: a few hundred rounding errors of float64.
JITTER = 1e-13
# Mean and sd of the log noise variance when it is inferred: sd from about 0.03 to 10 nats.
INFERRED_LOG_NUGGET = (-1.0, 3.0)
# Parameters stay this many prior standard deviations from their prior mean, at most.
PRIOR_WIDTHS = 4.0


@dataclass(frozen=True)
class Noise:
    """The variance `nugget + known + (slope * max(level - y, 0))^2` of a value y.

    Values far below `level` then show the way uphill without bending the fit near the top.
    """

    nugget: Tensor
    slope: Tensor
    level: Tensor

    def __call__(self, y: Tensor, known: Tensor | float = 0.0) -> Tensor:
        return self.nugget + known + (self.slope * (self.level - y).clamp_min(0)).square()


class TrainingNoise(Module):
    """`Noise` at a model's training values, with its parameters on the log scale."""

    y: Tensor
    known: Tensor
    level: Tensor

    def __init__(self, y: Tensor, known: Tensor, level: Tensor) -> None:
        super().__init__()
        # The data are not part of a GPyTorch model's state dict.
        self.register_buffer("y", y, persistent=False)
        self.register_buffer("known", known, persistent=False)
        self.register_buffer("level", level)

    def law(self, values: Mapping[str, Any] | None = None) -> Noise:
        """The noise under these parameters, or its own. Without a `log_slope` it is constant."""
        values = self._parameters if values is None else values
        slope = values["log_slope"].exp() if "log_slope" in values else self.level.new_zeros(())
        return Noise(values["log_nugget"].exp(), slope, self.level)

    def typical_known(self) -> Tensor:
        """The `batch x 1` known variance to assume of a new value: the mean of those so far."""
        return self.known.mean(-1, keepdim=True)

    def forward(
        self, *params: Any, shape: Any = None, noise: Tensor | None = None, **kwargs: Any
    ) -> DiagLinearOperator:
        """`noise` if it is given, or else that of new values near the top in this `shape`.

        With neither, it is the noise of the training values.
        """
        if noise is None and shape is None:
            return DiagLinearOperator(self.law()(self.y, self.known))
        if noise is None:
            noise = self.law().nugget + self.typical_known()
        return DiagLinearOperator(noise.expand(torch.broadcast_shapes(noise.shape, shape or ())))


class TrainingPrior(MultivariateNormal):
    """A model's prior at its training points, to which the training values' noise belongs.

    A shape cannot tell it from a prediction at as many new points, so its type does.
    """


class LogDensityLikelihood(_GaussianLikelihoodBase):
    """A Gaussian likelihood over `TrainingNoise`, free of GPyTorch's noise floor.

    On a prediction it adds what `posterior(X, observation_noise=True)` adds.
    """

    def marginal(
        self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any
    ) -> MultivariateNormal:
        covariance = function_dist.lazy_covariance_matrix
        shape = None if isinstance(function_dist, TrainingPrior) else function_dist.mean.shape
        noise = self.noise_covar(shape=shape, noise=kwargs.get("noise")).diagonal()
        total = covariance.to_dense() + torch.diag_embed(noise + JITTER * covariance.diagonal())
        return MultivariateNormal(function_dist.mean, to_linear_operator(total))


def add_log_parameter(
    module: Module,
    name: str,
    mean: float,
    sd: float,
    *shape: int,
    like: Tensor,
    limits: tuple[float, float] | None = None,
) -> None:
    """Give `module` a parameter with a N(mean, sd²) prior, within `limits` or `PRIOR_WIDTHS`."""
    module.register_parameter(name, torch.nn.Parameter(like.new_full(shape, mean)))
    low, high = limits or (mean - PRIOR_WIDTHS * sd, mean + PRIOR_WIDTHS * sd)
    module.register_constraint(name, Interval(low, high, transform=None))
    prior = NormalPrior(like.new_tensor(mean), like.new_tensor(sd), validate_args=False)
    module.register_prior(f"{name}_prior", prior, partial(_get, name))


def _get(name: str, module: Module) -> Tensor:
    return getattr(module, name)
