"""The default surrogate's kernel, as GPyTorch takes it."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor

from sale_botorch.models.frame import Frame
from sale_botorch.models.noise import add_log_parameter
from sale_botorch.models.prior import Prior
from sale_botorch.models.scalar.family import Family, Structure


class FramedKernel(Kernel):
    """k = gain · (ARD-SE in a learned frame + quadratic) + a curve along each parameter.

    Args:
        frame: The frame of the high points.
        peak: The best point.
        structure: The optional parts.
    """

    def __init__(self, frame: Frame, peak: Tensor, structure: Structure) -> None:
        super().__init__()
        for name, tensor in frame._asdict().items():
            self.register_buffer(f"frame_{name}", tensor)
        if structure.gain:
            self.register_buffer("peak", peak)
        self.structure = structure
        for name, (mean, sd, shape) in structure.hyperpriors(len(peak)).items():
            add_log_parameter(self, name, mean, sd, *shape, like=peak)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "structure" not in state:
            # A pickle from before the gain, whose shear had been cut for its dimension already.
            cut = min(1, 6 / len(state["_buffers"]["frame_centre"])) ** 1.5
            parts = Structure(state["_shear"] / cut, state["_harmonics"], state["_bend"])
            state = state | {"structure": parts}
        super().__setstate__(state)

    @property
    def frame(self) -> Frame:
        """The frame of the high points."""
        return Frame(*(getattr(self, f"frame_{name}") for name in Frame._fields))

    def family(self) -> Family:
        """The priors that the parameters choose among."""
        return Family(self.frame, getattr(self, "peak", self.frame.centre), self.structure)

    def prior(self) -> Prior:
        """The prior under the current parameters."""
        return self.family()(dict(self.named_parameters()))

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        prior = self.prior()
        covariance = prior.covariance(prior.embed(x1), prior.embed(x2))
        return covariance.diagonal(dim1=-2, dim2=-1) if diag else covariance
