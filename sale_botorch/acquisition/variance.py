"""Monte Carlo Δ: the variance that an evaluation would take off the posterior's bulk."""

from typing import Any

import torch
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from sale_botorch.acquisition.base import FrozenAcquisition
from sale_botorch.models.scalar.surrogate import variance_reduction
from sale_botorch.sampling.ssmcmc import sample_expected_posterior

# Sample points per block of the cross-covariance, which bounds its memory.
_BLOCK = 2048


class WeightedVarianceReduction(FrozenAcquisition):
    r"""Δ(x) = Σ_s w_s κ(u_s, x)² / (σ²(x) + noise), with w_s ∝ exp(p μ(u_s)).

    This is the fall in the weighted posterior variance at the points u_s once x is evaluated. For
    q points it is their joint reduction.

    Args:
        model: A fitted model of the log density.
        sample: `s x d` expected-posterior draws u_s.
        bo_probability: The tempering p. 0 gives the plain Δ.
        centred: Score f less its weighted average over the sample. An offset of the log density
            does not change the posterior, so its variance is not worth a call.
        X_pending: `m x d` points whose values have not come back.

    Example:
        >>> scores = WeightedVarianceReduction(model, sample)(sample.unsqueeze(-2))
    """

    sample: Tensor

    def __init__(
        self,
        model: Model,
        sample: Tensor,
        bo_probability: float = 0.0,
        centred: bool = False,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, bo_probability, X_pending)
        self.register_buffer("sample", self._read(model).check_points(sample, "sample"))
        self.centred = centred

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x d` points, giving `batch` values."""
        gp = self._frozen()
        U, sample = gp.to_unit(X), gp.to_unit(self.sample)
        weights = (self.bo_probability * gp.mean(sample)).softmax(0)
        blocks = zip(map(gp.project, sample.split(_BLOCK)), weights.split(_BLOCK), strict=True)
        return variance_reduction(gp, U, blocks, self.centred).to(X)


@acqf_input_constructor(WeightedVarianceReduction)
def _construct_inputs(
    model: Model,
    bounds: list[tuple[float, float]],
    sample: Tensor | None = None,
    bo_probability: float = 0.0,
    centred: bool = False,
    X_pending: Tensor | None = None,
) -> dict[str, Any]:
    if sample is None:
        sample = sample_expected_posterior(model, torch.tensor(bounds, dtype=torch.float64).T, 512)
    options = {"bo_probability": bo_probability, "centred": centred, "X_pending": X_pending}
    return {"model": model, "sample": sample, **options}
