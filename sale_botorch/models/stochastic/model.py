"""The law of a stochastic simulator's outputs as a BoTorch model."""

from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import Posterior, TransformedPosterior
from botorch.posteriors.torch import TorchPosterior
from torch import Tensor

from sale_botorch.models.stochastic.law import Forecast, OutputLaw


class RunModel(Model):
    """The law of one new run at each point, scatter included. Runs are independent.

    Args:
        U, F: `n x k` simulated columns of points in the unit cube, and their `n x m` outputs.
        columns: Which columns of a point those are.
        bounds: `2 x d`, the box that the cube stands for.
    """

    def __init__(self, U: Tensor, F: Tensor, columns: tuple[int, ...], bounds: Tensor) -> None:
        super().__init__()
        self._law = OutputLaw.fit(U, F, F[0])
        self._varies, self._columns, self._bounds = (F[0] != F).any(0), list(columns), bounds

    @property
    def num_outputs(self) -> int:
        return len(self._varies)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def _moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        low, high = self._bounds
        U = ((X.to(low) - low) / (high - low))[..., self._columns]
        forecast: Forecast = self._law(U.reshape(-1, U.shape[-1]))
        shape = *X.shape[:-1], self.num_outputs
        return forecast.mean.view(shape), (forecast.sd * self._varies).view(shape)

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and sd of a run's outputs at `... x d` points. Both are `... x m`."""
        mean, sd = self._moments(X)
        # Gauss–Hermite's rule with three nodes.
        F = torch.stack([self._law.powers.inverse(mean + t * 3**0.5 * sd) for t in (-1, 0, 1)], -1)
        weights = F.new_tensor([1, 4, 1]) / 6
        return F @ weights, ((F - (F @ weights).unsqueeze(-1)).square() @ weights).sqrt()

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **kwargs: Any,
    ) -> Posterior:
        """The law of a run at each of `batch x q x d` points, whatever `observation_noise` is."""
        if output_indices is not None:
            raise UnsupportedError("The outputs of a run come together. Select from the samples.")
        (mean, sd), law = self._moments(X), self._law
        posterior = TransformedPosterior(
            TorchPosterior(torch.distributions.Normal(torch.zeros_like(mean), 1.0)),
            lambda noise: law.powers.inverse(mean + sd * law.scatter.correlation.times(noise, 0.5)),
            lambda *_: self.predict(X)[0],
            lambda *_: self.predict(X)[1].square(),
        )
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)
