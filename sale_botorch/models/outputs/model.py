"""The emulator as a BoTorch model."""

from collections.abc import Callable
from copy import copy
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior, TransformedPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from sale_botorch._runtime import one_thread
from sale_botorch.models.domain import Domain
from sale_botorch.models.observations import Observations
from sale_botorch.models.outputs.calls import Calls
from sale_botorch.models.outputs.emulator import Emulator, fit_emulator
from sale_botorch.models.outputs.local import LocalSet
from sale_botorch.models.outputs.surrogate import OutputSurrogate
from sale_botorch.models.outputs.target import Target
from sale_botorch.models.scalar.base import check_bounds
from sale_botorch.models.scalar.freezing import same_tensors


class OutputGP(Model):
    r"""A GP of each of a simulator's outputs, all with one kernel. It is fitted when it is made.

    Each output is modelled as it is or on a log scale, whichever predicts held-out calls better.
    The errors are correlated across outputs as those of the held-out calls are. A likelihood from
    `sale_botorch.likelihoods` serves as the model's Monte Carlo objective.

    Args:
        train_X: `n x d` points.
        train_Y: `n x m` finite outputs.
        bounds: `2 x d`.
        log_density: `n` values. The model is then most accurate about the highest of them.
        columns: The columns of `train_X` on which the outputs depend. By default all.

    Example:
        >>> model = OutputGP(train_X, train_Y, bounds)
        >>> acquisition = qSimpleRegret(model, objective=likelihoods.Gaussian(observed, sd=0.1))
    """

    bounds: Tensor
    theta: Tensor
    logged: Tensor
    train_X: Tensor
    train_Y: Tensor
    depth: Tensor | None

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        bounds: Tensor,
        *,
        log_density: Tensor | None = None,
        columns: tuple[int, ...] | None = None,
        _fitted: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        super().__init__()
        X, Y = _read_calls(train_X, train_Y)
        self.columns = tuple(range(X.shape[-1]) if columns is None else columns)
        depth = None
        if log_density is not None:
            values = torch.as_tensor(log_density, dtype=X.dtype, device=X.device)
            values = values.reshape(-1).nan_to_num(-torch.inf)
            if len(values) != len(X):
                raise ValueError(f"log_density has {len(values)} values for {len(X)} points.")
            depth = values.max() - values
        # As in GPyTorch, the data are not part of the state dict.
        for name, tensor in {"train_X": X, "train_Y": Y, "depth": depth}.items():
            self.register_buffer(name, tensor, persistent=False)
        self.register_buffer("bounds", check_bounds(bounds, X).clone())
        U = self._inputs(X)
        with torch.no_grad(), one_thread():
            theta, logged = _fitted or fit_emulator(U, Y, LocalSet.of(U, depth, X.shape[-1]))
        self.register_buffer("theta", theta.clone())
        self.register_buffer("logged", logged.clone())
        self._built: tuple[list[Tensor], Emulator] | None = None

    @property
    def num_outputs(self) -> int:
        return self.train_Y.shape[-1]

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    @property
    def _emulator(self) -> Emulator:
        """Built anew after a reload, a move or new data."""
        state = [self.bounds, self.theta, self.logged, self.train_X]
        if self.theta.dtype != torch.float64:
            raise UnsupportedError(f"OutputGP needs float64, not {self.theta.dtype}.")
        if self._built is None or not same_tensors(self._built[0], state):
            U = self._inputs(self.train_X)
            local = LocalSet.of(U, self.depth, self.train_X.shape[-1])
            emulator = Emulator.build(U, self.train_Y, local, self.theta, self.logged)
            self._built = [tensor.clone() for tensor in state], emulator
        return self._built[1]

    def _inputs(self, X: Tensor) -> Tensor:
        low, high = self.bounds
        if X.shape[-1] != len(low):
            raise ValueError(f"X must have {len(low)} columns, not {X.shape[-1]}.")
        return ((X.to(low) - low) / (high - low))[..., list(self.columns)]

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        r"""The outputs at `... x d` points, and their sds. Both are `... x m`."""
        return self._emulator.predict(self._inputs(X))

    def held_out_error(self) -> Tensor:
        r"""Each output's root mean square error in predicting a call from all the others."""
        emulator = self._emulator
        F = self.train_Y[emulator.loo_rows]
        guesses = emulator.scales.inverse(emulator.scales.forward(F) - emulator.misses)
        return (F - guesses).square().mean(0).sqrt()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **kwargs: Any,
    ) -> Posterior:
        r"""The joint law of the outputs at `batch x q x d` points. A call has no noise to add."""
        if isinstance(observation_noise, Tensor):
            raise UnsupportedError("OutputGP models exact outputs, and takes no observation_noise.")
        emulator, U = self._emulator, self._inputs(X)
        projected = emulator.gp.project(U)
        covariance = emulator.gp.joint_covariance(projected, emulator.roughness(U))
        posterior = _OutputPosterior(emulator, projected[1], covariance, output_indices)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> Self:
        r"""A copy that also knows `p x m` outputs at `p x d` points, with no refit."""
        if X.ndim != 2 or Y.ndim != 2 or kwargs.get("noise") is not None:
            raise UnsupportedError(
                "OutputGP can be conditioned on one batch of exact outputs only."
            )
        X, Y = _read_calls(torch.cat([self.train_X, X]), torch.cat([self.train_Y, Y]))
        model = copy(self)
        model._buffers = {n: None if t is None else t.clone() for n, t in self._buffers.items()}
        model.train_X, model.train_Y = X, Y
        if self.depth is not None:
            model.depth = torch.nn.functional.pad(self.depth, (0, len(X) - len(self.depth)))
        return model

    def surrogate(self, likelihood: Callable[[Tensor, Tensor], Tensor], bounds: Tensor) -> Any:
        """For this package's own use: the surrogate under `likelihood(F, X)`, on a unit cube."""
        low, high = check_bounds(bounds, self.train_X)
        target = Target(lambda F, U: likelihood(F, low + U * (high - low)), self.columns)
        with torch.no_grad(), one_thread():
            U, y = (self.train_X - low) / (high - low), likelihood(self.train_Y, self.train_X)
            if not y.isfinite().any():
                raise ValueError("The likelihood is zero or NaN at every training point.")
            calls = Calls.of(target, Observations(U, y, torch.zeros_like(y), self.train_Y))
            fitted = fit_emulator(calls.U, calls.F, calls.local, calls.slopes)
            return OutputSurrogate.of(calls, fitted, Domain())


class _OutputPosterior(TransformedPosterior):
    """Outputs as a function of a few independent copies of the kernel's own posterior."""

    def __init__(
        self, emulator: Emulator, rows: Tensor, covariance: Tensor, indices: list[int] | None
    ) -> None:
        scales, errors, Z = emulator.scales, emulator.errors, emulator.modelled(rows)
        chosen = slice(None) if indices is None else list(indices)
        variance = covariance.diagonal(dim1=-2, dim2=-1).unsqueeze(-1) * errors.square().sum(0)
        one = MultivariateNormal(torch.zeros_like(rows[..., 0]), to_linear_operator(covariance))
        super().__init__(
            GPyTorchPosterior(MultitaskMultivariateNormal.from_repeated_mvn(one, len(errors))),
            lambda noise: scales.inverse(Z + noise @ errors)[..., chosen],
            lambda *_: scales.moments(Z, variance)[0][..., chosen],
            lambda *_: scales.moments(Z, variance)[1][..., chosen],
        )
        self._shape = Z[..., chosen].shape

    def _extended_shape(self, sample_shape: torch.Size = torch.Size()) -> torch.Size:  # noqa: B008
        return sample_shape + self._shape


def _read_calls(X: Any, Y: Any) -> tuple[Tensor, Tensor]:
    X = torch.as_tensor(X, dtype=torch.float64, device=getattr(X, "device", None)).detach()
    Y = torch.as_tensor(Y, dtype=X.dtype, device=X.device).detach()
    if X.ndim != 2 or Y.ndim != 2 or len(X) != len(Y) or len(X) < 2 or not Y.numel():
        raise ValueError(
            "train_X must be n x d and train_Y n x m, with n at least 2, not "
            f"{tuple(X.shape)} and {tuple(Y.shape)}."
        )
    if not (X.isfinite().all() and Y.isfinite().all()):
        raise ValueError("train_X and train_Y must be finite. Leave out the calls that failed.")
    return X, Y
