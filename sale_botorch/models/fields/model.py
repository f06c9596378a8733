"""The emulator of a field as a BoTorch model."""

from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from sale_botorch.models.fields.emulator import recent
from sale_botorch.models.fields.fit import FieldCalls


class FieldGP(Model):
    """The outputs over the `2 x d` box `bounds`, or the unit cube. It has no gradient.

    Args:
        calls: What it rests on.
        memory: Its hyperparameters, which are fitted if there are none.
        bounds: The box that stands for the cube.
    """

    def __init__(
        self, calls: FieldCalls, memory: dict[str, Tensor], bounds: Tensor | None = None
    ) -> None:
        super().__init__()
        with torch.no_grad():
            self._emulator = calls.emulator(memory or calls.fit({}))
        self._calls, self._bounds = calls, bounds

    @property
    def num_outputs(self) -> int:
        return self._calls.F.shape[1]

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def _inputs(self, X: Tensor) -> Tensor:
        U = X.detach().to(self._calls.Z).reshape(-1, X.shape[-1])
        if self._bounds is not None:
            low, high = self._bounds.to(U)
            U = (U - low) / (high - low)
        return self._calls.features(self._calls.scores.from_cube(U))

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs at `... x d` points, and their sds. Both are `... x m`."""
        mean, sd = self._emulator.predict(self._inputs(X))
        return mean.view(*X.shape[:-1], -1), sd.view(*X.shape[:-1], -1)

    def held_out_error(self) -> Tensor:
        """Each output's root mean square error in predicting a recent call from all the others."""
        emulator, rows = self._emulator, recent(len(self._calls.F))
        guesses = emulator.components.outputs((emulator.C - emulator.held_out[0])[rows])
        return (self._calls.F[rows] - guesses).square().mean(0).sqrt()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **kwargs: Any,
    ) -> Posterior:
        """Independent Gaussian outputs at `batch x q x d` points. A call has no noise to add."""
        if isinstance(observation_noise, Tensor):
            raise UnsupportedError("FieldGP models exact outputs, and takes no observation_noise.")
        chosen, count = slice(None) if output_indices is None else output_indices, X.shape[-2]
        mean, sd = (part[..., chosen].mT for part in self.predict(X))
        kernels = [self._emulator.covariance(W) for W in self._inputs(X).split(count)]
        shared = torch.stack(kernels).view(*X.shape[:-2], 1, count, count)
        sizes = sd / shared.diagonal(dim1=-2, dim2=-1).sqrt()
        each = MultivariateNormal(
            mean, to_linear_operator(shared * sizes[..., None] * sizes[..., None, :])
        )
        posterior = GPyTorchPosterior(MultitaskMultivariateNormal.from_batch_mvn(each))
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)
