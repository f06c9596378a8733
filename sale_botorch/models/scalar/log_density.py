"""The default surrogate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from linear_operator import to_linear_operator
from torch import Tensor

import sale_botorch.models.scalar.pathwise  # noqa: F401  # Registers our models with BoTorch.
from sale_botorch._checks import check_count, check_range
from sale_botorch._runtime import one_thread
from sale_botorch.models.frame import high_depth, high_level, read_frame
from sale_botorch.models.noise import INFERRED_LOG_NUGGET, add_log_parameter
from sale_botorch.models.prior import Prior
from sale_botorch.models.scalar.base import BoundedGP, check_bounds, read_training_data
from sale_botorch.models.scalar.family import Structure
from sale_botorch.models.scalar.kernel import FramedKernel
from sale_botorch.models.scalar.map_fit import fit_map

# Mean and sd of the log nugget of an exact function: about 0.02 nats, free to absorb a misfit.
_LOG_NUGGET = (math.log(5e-4), 2.0)
# The slope can all but vanish where the trend is exact. It stays below a half, so that a very low
# value still rules its place out.
_LOG_SLOPE_SD, _SLOPES = 1.2, (1e-6, 0.5)
# A fit tries a fresh start once the values have grown this much, unless its slope is this small.
_RESTART_GROWTH, _EXACT_SLOPE = 1.4, 1e-3
# Nats. A run refits often from where it was, but a user's one fit must get there by itself.
_FINE_TOLERANCE = 0.02
# The shear of a `state_dict` from before the gain, unless the settings name another.
_FORMER_SHEAR = 0.15


@dataclass(frozen=True)
class Surrogate:
    """The default model, `LogDensityGP`, and its fit.

    Args:
        shear: The prior sd of the frame's learned off-diagonal terms, or 0 for none.
        harmonics: Fourier terms in the curve along each parameter, or 0 for none.
        bend: The prior sd of each parameter's Box–Cox power about 1, or 0 for no bending.
        noise_slope: The prior median of the noise sd per nat below the high points, or 0.
        fit_points: Hyperparameters are fitted to this many evaluations, at most.
        fit_iterations: Newton steps in a warm-started fit. A first fit takes three times that.
        gain: The prior scale of the log gain's slopes across the box, or 0 for no gain.
    """

    shear: float = 0.0
    harmonics: int = 6
    bend: float = 0.8
    noise_slope: float = 0.07
    fit_points: int = 500
    fit_iterations: int = 10
    gain: float = 0.45

    def __post_init__(self) -> None:
        check_range(self, 0, 1, "shear", "bend", "noise_slope", "gain")
        check_count(self, 0, "harmonics")
        check_count(self, 1, "fit_points", "fit_iterations")

    def build(
        self, X: Tensor, y: Tensor, known: Tensor, bounds: Tensor, infer_noise: bool
    ) -> "LogDensityGP":
        return LogDensityGP(X, y, bounds, known, infer_noise=infer_noise, settings=self)

    def fit(self, model: Any, warm: bool) -> None:
        steps, count = self.fit_iterations, len(model.train_targets)
        # What a few early values suggested can be a local optimum that warm starts never leave.
        again = warm and model.ripe and count >= _RESTART_GROWTH * model.started_at
        fit_map(model, self.fit_points, steps * (1 if warm else 3), 2 * steps * bool(again))
        if again or not warm:
            model.started_at.fill_(count)


class LogDensityGP(BoundedGP):
    r"""A GP made for log densities, fitted by `fit_gpytorch_mll` like any other.

    The kernel is ARD-SE in a frame that straightens skewed parameters and is whitened from the
    high points. The mean falls away from them, under a marginalised quadratic and a curve along
    each parameter. A gain learns how a noise scale or heavy tails steepen and flatten it. Noise is
    in raw log-density units and grows far below the best value. Inputs and values need no
    transforms.

    Args:
        train_X: `n x d` points.
        train_Y: `n x 1` finite log densities.
        bounds: `2 x d`.
        train_Yvar: `n x 1` known noise variances.
        infer_noise: Learn a noise level of up to several nats.
        settings: The model's structure.

    Example:
        >>> model = LogDensityGP(train_X, train_Y, bounds)
        >>> fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        bounds: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        infer_noise: bool = False,
        settings: Surrogate | None = None,
    ) -> None:
        X, y, known = read_training_data(train_X, train_Y, train_Yvar)
        bounds, settings = check_bounds(bounds, X), settings or Surrogate()
        U = (X - bounds[0]) / (bounds[1] - bounds[0])
        super().__init__(X, y, known, bounds, offset=y.max(), level=high_level(U, y))
        structure = Structure(settings.shear, settings.harmonics, settings.bend, settings.gain)
        self.covar_module = FramedKernel(read_frame(U, y), U[y.argmax()], structure)
        noise = self.likelihood.noise_covar
        nugget = INFERRED_LOG_NUGGET if infer_noise else _LOG_NUGGET
        add_log_parameter(noise, "log_nugget", *nugget, like=X)
        if settings.noise_slope:
            middle, (least, most) = math.log(settings.noise_slope), map(math.log, _SLOPES)
            limits = min(least, middle), max(most, middle)
            add_log_parameter(noise, "log_slope", middle, _LOG_SLOPE_SD, like=X, limits=limits)
        self._settings = settings
        # The number of values at the last fit that did not start warm.
        self.register_buffer("started_at", X.new_zeros(()), persistent=False)
        self.to(X)

    @property
    def ripe(self) -> bool:
        """Whether enough values are high to tell explanations apart, and none is exact yet."""
        noise, dim = self.likelihood.noise_covar, self.bounds.shape[-1]
        best = self.train_targets.max()
        high = int((self.train_targets > best - high_depth(dim)).sum())
        return high >= math.comb(dim + 2, 2) + 3 * dim and bool(noise.law().slope > _EXACT_SLOPE)

    def custom_fit(self, mll: Any, **options: Any) -> Any:
        """What `fit_gpytorch_mll` runs: the same objective by a quicker route, if none is asked."""
        plain = type(mll) is ExactMarginalLogLikelihood and not self.batch_shape
        if any(options.values()) or not (plain and all(p.requires_grad for p in self.parameters())):
            return super().custom_fit(mll, **options)
        mll.train()
        with one_thread():
            steps = 6 * self._settings.fit_iterations
            fit_map(self, self._settings.fit_points, steps, tolerance=_FINE_TOLERANCE)
        return mll.eval()

    def load_state_dict(self, state_dict: Mapping[str, Any], *args: Any, **kwargs: Any) -> Any:
        """As in torch. A state from before the gain makes this the model that it was saved from."""
        kernel, saved = (
            self.covar_module,
            {name.removeprefix("covar_module.") for name in state_dict},
        )
        if kernel.structure.gain and "frame_centre" in saved and "gain" not in saved:
            shear = (kernel.structure.shear or _FORMER_SHEAR) * ("shear" in saved)
            structure = kernel.structure._replace(shear=shear, gain=0.0)
            self.covar_module = FramedKernel(kernel.frame, kernel.peak, structure).train(
                self.training
            )
        return super().load_state_dict(state_dict, *args, **kwargs)

    def prior(self) -> Prior:
        return self.covar_module.prior()

    def forward(self, X: Tensor) -> MultivariateNormal:
        prior = self.prior()
        embedded = prior.embed(self.to_unit(X))
        covariance = to_linear_operator(prior.covariance(embedded, embedded))
        return self.distribution(X, self.offset + embedded[1] @ prior.trend_mean, covariance)
