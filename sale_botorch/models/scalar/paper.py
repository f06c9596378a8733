"""The paper's surrogate: a stationary ARD kernel with its MAP priors."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior, NormalPrior
from torch import Tensor

from sale_botorch._checks import check_range
from sale_botorch.models.noise import INFERRED_LOG_NUGGET, add_log_parameter
from sale_botorch.models.prior import Prior
from sale_botorch.models.scalar.base import BoundedGP, read_training_data
from sale_botorch.models.scalar.freezing import read_kernel
from sale_botorch.models.scalar.map_fit import mll_closure


@dataclass(frozen=True)
class PaperSurrogate:
    """The paper's model and priors, on the unit cube.

    Args:
        nu: None for the squared exponential, or a Matérn smoothness of 1.5 or 2.5.
        log_signal_sd: log σ_f ~ N(0, this²), with σ_f in standard deviations of the values.
        log_signal_limit: |log σ_f| is at most this.
        lengthscale: log ℓ ~ N(log(this √d), `log_lengthscale_sd`²).
        min_lengthscale: The least ℓ.
        nugget_shape, nugget_scale: The nugget's inverse gamma prior, in raw log-density units.
        min_nugget, max_nugget: Its range, in the same units.
    """

    nu: float | None = None
    log_signal_sd: float = 0.5
    log_signal_limit: float = 10.0
    lengthscale: float = 0.25
    log_lengthscale_sd: float = 0.25
    min_lengthscale: float = 0.01
    nugget_shape: float = 2.0
    nugget_scale: float = 1e-3
    min_nugget: float = 1e-4
    max_nugget: float = 1e-2

    def __post_init__(self) -> None:
        if self.nu not in (None, 1.5, 2.5):
            raise ValueError(f"PaperSurrogate.nu must be None, 1.5 or 2.5, not {self.nu!r}.")
        check_range(self, 1e-12, 1e12, *(name for name in vars(self) if name != "nu"))
        check_range(self, 1.001 * self.min_nugget, 1e12, "max_nugget")
        check_range(self, 1.001 * self.min_lengthscale, 1e12, "lengthscale")

    def build(
        self, X: Tensor, y: Tensor, known: Tensor, bounds: Tensor, infer_noise: bool
    ) -> "PaperGP":
        return PaperGP(X, y, bounds, known, infer_noise=infer_noise, settings=self)

    def fit(self, model: Any, warm: bool) -> None:
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        options = {"options": {"maxiter": 50, "ftol": 1e-6}}
        fit_gpytorch_mll(mll, closure=mll_closure(mll), optimizer_kwargs=options)


class PaperGP(BoundedGP):
    """The paper's GP: ARD on the unit cube, about the mean of the values.

    Args:
        train_X: `n x d` points.
        train_Y: `n x 1` log densities.
        bounds: `2 x d`.
        train_Yvar: `n x 1` known noise variances.
        infer_noise: Give the nugget a wide prior in place of the paper's.
        settings: The priors and the kernel's smoothness.
    """

    spread: Tensor

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        bounds: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        infer_noise: bool = False,
        settings: PaperSurrogate | None = None,
    ) -> None:
        X, y, known = read_training_data(train_X, train_Y, train_Yvar)
        super().__init__(X, y, known, bounds, offset=y.mean(), level=y.min())
        s, dim = settings or PaperSurrogate(), X.shape[-1]
        self.register_buffer("spread", y.std(correction=min(1, len(y) - 1)).clamp_min(1e-3))
        options = {
            "ard_num_dims": dim,
            "lengthscale_constraint": GreaterThan(s.min_lengthscale, torch.exp, torch.log),
        }
        kernel = RBFKernel(**options) if s.nu is None else MaternKernel(nu=s.nu, **options)
        centre = math.log(s.lengthscale * math.sqrt(dim))
        kernel.register_prior(
            "log_lengthscale_prior", NormalPrior(centre, s.log_lengthscale_sd), _log_lengthscale
        )
        limit = math.exp(2 * s.log_signal_limit)
        self.covar_module = ScaleKernel(kernel, outputscale_constraint=Interval(1 / limit, limit))
        self.covar_module.register_prior(
            "log_signal_prior", NormalPrior(0.0, s.log_signal_sd), _log_signal
        )
        noise = self.likelihood.noise_covar
        if infer_noise:
            add_log_parameter(noise, "log_nugget", *INFERRED_LOG_NUGGET, like=X)
        else:
            low, high = math.log(s.min_nugget), math.log(s.max_nugget)
            noise.register_parameter("log_nugget", torch.nn.Parameter(X.new_tensor(low + high) / 2))
            noise.register_constraint("log_nugget", Interval(low, high, transform=None))
            # As a function of v, the InvGamma(a, b) density is Gamma(a + 2, b)'s at 1 / v.
            prior = GammaPrior(s.nugget_shape + 2, s.nugget_scale)
            noise.register_prior("nugget_prior", prior, _precision)
        self.to(X)
        kernel.lengthscale, self.covar_module.outputscale = math.exp(centre), 1.0

    def prior(self) -> Prior:
        kernel = read_kernel(self.covar_module, self.bounds)
        kernel = replace(kernel, variance=kernel.variance * self.spread**2)
        return Prior.stationary(torch.full_like(self.bounds[0], 0.5), kernel)

    def forward(self, X: Tensor) -> MultivariateNormal:
        covariance = self.covar_module(self.to_unit(X)).evaluate_kernel() * self.spread**2
        return self.distribution(X, self.offset.expand(X.shape[:-1]), covariance)


def _log_lengthscale(kernel: Any) -> Tensor:
    return kernel.lengthscale.log()


def _log_signal(kernel: Any) -> Tensor:
    return kernel.outputscale.log() / 2


def _precision(noise: Any) -> Tensor:
    return (-noise.log_nugget).exp()
