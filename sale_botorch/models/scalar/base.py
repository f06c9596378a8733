"""What our GPyTorch models share: raw units, a box, and BoTorch's `Model` interface."""

import warnings
from abc import abstractmethod
from copy import deepcopy
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import OptimizationWarning, UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.posteriors import Posterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from torch import Tensor

from sale_botorch.models.noise import LogDensityLikelihood, TrainingNoise, TrainingPrior
from sale_botorch.models.prior import Prior


def check_bounds(bounds: Any, X: Tensor) -> Tensor:
    """`bounds` as a `2 x d` tensor like `X`, or an error that says what is wrong."""
    box = torch.as_tensor(bounds, dtype=X.dtype, device=X.device)
    if box.shape != (2, X.shape[-1]):
        raise ValueError(
            f"bounds must be 2 x {X.shape[-1]}, the lower row first, not {tuple(box.shape)}."
        )
    if not (box.isfinite().all() and (box[0] < box[1]).all()):
        raise ValueError(f"bounds must be finite, each lower below its upper: got {box.tolist()}.")
    return box


def read_training_data(X: Any, Y: Any, Yvar: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Training data as float64 tensors of shapes `n x d`, `n` and `n`."""
    X = torch.as_tensor(X, dtype=torch.float64, device=getattr(X, "device", None)).detach()
    Y = torch.as_tensor(Y, dtype=X.dtype, device=X.device).detach()
    if X.ndim != 2 or len(X) == 0 or Y.shape not in ((len(X), 1), (len(X),)):
        raise ValueError(
            f"train_X must be n x d and train_Y n x 1, not {tuple(X.shape)} and {tuple(Y.shape)}."
        )
    if not (X.isfinite().all() and Y.isfinite().all()):
        raise ValueError(
            "train_X and train_Y must be finite. Leave out the other rows, or use "
            "sale_botorch.SALE, which learns where the log density is -inf or fails."
        )
    known = torch.as_tensor(0.0 if Yvar is None else Yvar, dtype=X.dtype, device=X.device)
    if known.numel() not in (1, len(X)) or not (known.isfinite() & (known >= 0)).all():
        raise ValueError(f"train_Yvar must be {len(X)} x 1 finite variances, none negative.")
    return X, Y.reshape(-1), known.reshape(-1).expand(len(X)).clone()


class BoundedGP(GPyTorchModel, ExactGP, FantasizeMixin):
    """An exact GP of a log density on a box, with its noise in raw log-density units."""

    _num_outputs = 1
    bounds: Tensor
    offset: Tensor
    likelihood: Any
    train_inputs: Any
    train_targets: Any

    def __init__(
        self, X: Tensor, y: Tensor, known: Tensor, bounds: Any, offset: Tensor, level: Tensor
    ) -> None:
        likelihood = LogDensityLikelihood(TrainingNoise(y, known, level))
        ExactGP.__init__(self, X, y, likelihood)
        self.register_buffer("bounds", check_bounds(bounds, X).clone())
        self.register_buffer("offset", offset)

    @abstractmethod
    def prior(self) -> Prior:
        """The prior of f - offset on the unit cube, under the current parameters."""

    def to_unit(self, X: Tensor) -> Tensor:
        """From the box to the unit cube."""
        return (X - self.bounds[0]) / (self.bounds[1] - self.bounds[0])

    def distribution(self, X: Tensor, mean: Tensor, covariance: Any) -> MultivariateNormal:
        """What `forward` returns for the prior with these moments at `X`."""
        if self.bounds.dtype != torch.float64:
            raise UnsupportedError(
                f"{type(self).__name__} is in {self.bounds.dtype}, whose rounding errors exceed "
                "its noise. Build it anew, and leave it in float64."
            )
        trained = self.train_inputs[0]
        same = X.shape == trained.shape and torch.equal(X, trained)
        return (TrainingPrior if same else MultivariateNormal)(mean, covariance)

    def custom_fit(self, mll: Any, **options: Any) -> Any:
        """What `fit_gpytorch_mll` runs for this model: BoTorch's optimiser, once.

        With so little noise, rounding often stalls the line search at the optimum. BoTorch would
        count that as a failure and discard it.
        """
        optimizer = options.get("optimizer", fit_gpytorch_mll_scipy)
        arguments = {name: options.get(name) for name in ("closure", "closure_kwargs")}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*ABNORMAL", OptimizationWarning)
            optimizer(mll.train(), **arguments, **(options.get("optimizer_kwargs") or {}))
        return mll.eval()

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True) -> None:
        """As in GPyTorch. Targets of another shape get the mean of the known variances."""
        super().set_train_data(inputs, targets, strict)
        noise = self.likelihood.noise_covar
        noise.y = self.train_targets
        if noise.known.shape != noise.y.shape:
            noise.known = torch.full_like(noise.y, float(noise.known.mean()))

    def posterior(  # type: ignore[override]  # BoTorch's own bases disagree.
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **kwargs: Any,
    ) -> Posterior:
        """BoTorch's posterior. `observation_noise=True` adds the noise of a value near the top."""
        if output_indices is not None and list(output_indices) != [0]:
            raise ValueError(f"The model has one output, so {output_indices=} cannot be given.")
        X = X.to(self.bounds)
        if isinstance(observation_noise, Tensor):
            shape = torch.broadcast_shapes((*X.shape[:-1], 1), observation_noise.shape)
            X, observation_noise = X.expand(*shape[:-1], -1), observation_noise.to(X).expand(shape)
        return super().posterior(
            X, observation_noise=observation_noise, posterior_transform=posterior_transform
        )

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A copy that also knows `batch x m x 1` values at `batch x m x d` points.

        Args:
            X: The new points.
            Y: Their values.
            noise: Their known variances. By default the mean of those in training.
        """
        module = self.likelihood.noise_covar
        old = self.train_inputs[0], self.train_targets, module.known
        y = Y.to(old[1]).squeeze(-1) if Y.ndim > 1 else Y.to(old[1])
        if X.ndim < 2 or X.shape[-2:] != (y.shape[-1], old[0].shape[-1]):
            raise ValueError(
                f"X must be batch x m x {old[0].shape[-1]} and Y batch x m x 1, not "
                f"{tuple(X.shape)} and {tuple(Y.shape)}."
            )
        known = module.typical_known() if noise is None else noise.to(y).squeeze(-1)
        if not (X.isfinite().all() and y.isfinite().all() and (known >= 0).all()):
            raise ValueError(
                "X and Y must be finite, and noise must hold no NaN or negative value."
            )
        batch = torch.broadcast_shapes(X.shape[:-2], y.shape[:-1], old[1].shape[:-1])
        # The data may carry gradients and the cache is large: neither is copied.
        shared = {id(tensor): tensor for tensor in (*old, module.y)}
        model = deepcopy(self, {**shared, id(self.prediction_strategy): None})

        def joined(before: Tensor, after: Tensor, dim: int) -> Tensor:
            return torch.cat([t.expand(*batch, *t.shape[dim:]) for t in (before, after)], dim)

        model.set_train_data(joined(old[0], X.to(y), -2), joined(old[1], y, -1), strict=False)
        model.likelihood.noise_covar.known = joined(old[2], known.expand(*batch, y.shape[-1]), -1)
        return model

    def get_fantasy_model(self, inputs: Any, targets: Tensor, **kwargs: Any) -> Self:
        """GPyTorch's spelling of `condition_on_observations`, with no output dimension.

        Its own update of the caches assumes a noise that does not depend on the values.
        """
        (X,) = inputs if isinstance(inputs, list | tuple) else (inputs,)
        noise = kwargs.get("noise")
        return self.condition_on_observations(
            X.unsqueeze(-1) if X.ndim == 1 else X,
            targets.unsqueeze(-1),
            None if noise is None else noise.unsqueeze(-1),
        )
