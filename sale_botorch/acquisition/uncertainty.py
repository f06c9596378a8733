"""The paper's UR proxy."""

from typing import Any

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from sale_botorch.acquisition.base import FrozenAcquisition


class UncertaintyReduction(FrozenAcquisition):
    r"""The UR proxy p μ(x) + log σ(x).

    Rank an expected-posterior sample with it: over the whole box it picks corners. For q points
    it is their average score, each with its σ given those before it.

    Args:
        model: A fitted model of the log density.
        bo_probability: The probability p of the BO branch, from 0 to 1.
        X_pending: `m x d` points whose values have not come back.

    Example:
        >>> scores = UncertaintyReduction(model, 0.2)(sample.unsqueeze(-2))
    """

    def __init__(
        self, model: Model, bo_probability: float, X_pending: Tensor | None = None
    ) -> None:
        super().__init__(model, bo_probability, X_pending)

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x d` points, giving `batch` values."""
        gp = self._frozen()
        U = gp.to_unit(X)
        projected = gp.project(U)
        if X.shape[-2] == 1:
            log_sd = gp.variance(projected).log() / 2
        else:
            covariance = gp.joint_covariance(projected, 0.0)
            log_sd = torch.linalg.cholesky(covariance).diagonal(dim1=-2, dim2=-1).log()
        return (self.bo_probability * (gp.mean(U) + gp.offset) + log_sd).mean(-1).to(X)


@acqf_input_constructor(UncertaintyReduction)
def _construct_inputs(
    model: Model, bo_probability: float = 0.5, X_pending: Tensor | None = None
) -> dict[str, Any]:
    return {"model": model, "bo_probability": bo_probability, "X_pending": X_pending}
