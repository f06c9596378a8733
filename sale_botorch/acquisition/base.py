"""What the uncertainty scores share."""

from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from sale_botorch.models.frozen import FrozenGP
from sale_botorch.models.scalar.freezing import ModelReader


class FrozenAcquisition(AcquisitionFunction):
    """A score of the model as it is now, with pending points taken as evaluated.

    Args:
        model: A fitted model of the log density.
        bo_probability: The probability p of the BO branch, from 0 to 1.
        X_pending: `m x d` points whose values have not come back.
    """

    def __init__(self, model: Model, bo_probability: float, X_pending: Tensor | None) -> None:
        super().__init__(model)
        if not 0 <= bo_probability <= 1:
            raise ValueError(f"bo_probability must be from 0 to 1, not {bo_probability!r}.")
        self.bo_probability = float(bo_probability)
        self._read = ModelReader()
        self._read(model)
        self.set_X_pending(X_pending)

    def _frozen(self) -> FrozenGP:
        gp = self._read(self.model)
        return gp if self.X_pending is None else gp.believing(gp.to_unit(self.X_pending))
