"""The variance of the density itself, when a GP models its logarithm."""

from typing import Any

from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from sale_botorch.acquisition.base import FrozenAcquisition


class LogNormalVariance(FrozenAcquisition):
    r"""log Var[exp f(x)] = 2μ(x) + σ²(x) + log(exp σ²(x) - 1), the log-GP variance rule.

    Its sibling, the log-GP entropy μ + log σ, is `UncertaintyReduction(model, 1.0)`.

    Args:
        model: A fitted model of the log density.
        X_pending: `m x d` points whose values have not come back.

    Example:
        >>> X_next, _ = optimize_acqf(LogNormalVariance(model), bounds, 1, 8, raw_samples=64)
    """

    def __init__(self, model: Model, X_pending: Tensor | None = None) -> None:
        super().__init__(model, 1.0, X_pending)

    @t_batch_mode_transform(expected_q=1)  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x 1 x d` points, giving `batch` values."""
        gp = self._frozen()
        U = gp.to_unit(X)
        variance = gp.variance(gp.project(U))
        # With exp σ² taken out of the logarithm, neither a huge nor a tiny σ loses digits.
        rest = (-(-variance).expm1()).log()
        return (2 * (gp.mean(U) + gp.offset + variance) + rest).squeeze(-1).to(X)


@acqf_input_constructor(LogNormalVariance)
def _construct_inputs(model: Model, X_pending: Tensor | None = None) -> dict[str, Any]:
    return {"model": model, "X_pending": X_pending}
