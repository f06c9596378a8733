"""Either kind of surrogate as a worth sees it: smooth values, and one GP's covariance."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from sale_botorch.models.frozen import Projection
from sale_botorch.models.outputs.surrogate import OutputSurrogate
from sale_botorch.models.scalar.surrogate import ScalarSurrogate

_PATH_FEATURES = 512
# The step of a difference, in widths of the posterior.
_STEP = 1e-4
# Stands for a density of zero, so that the worth still falls with the distance.
_LOWEST = -1e30


class ScalarView:
    """A GP of the log density, on the unit cube."""

    # An offset of the log density does not change the posterior.
    centred = True

    def __init__(self, surrogate: ScalarSurrogate) -> None:
        self.gp = surrogate

    def inputs(self, U: Tensor) -> Tensor:
        """The columns on which a call depends."""
        return U

    def mean_and_noise(self, U: Tensor, projected: Projection) -> tuple[Tensor, Tensor]:
        """The log density's mean at `... x d` points, and a call's noise in the units of `gp`."""
        mean = self.gp.projected_mean(projected)
        return mean, self.gp.noise(mean, self.gp.typical_known)

    def sensitivity(self, sample: Tensor) -> Tensor:
        """The log density's sd at each draw, over that of `gp`."""
        return torch.ones_like(sample[:, 0])

    def path(self, generator: Generator) -> Callable[[Tensor], Tensor]:
        """One sample path, as a function of `m x d` points."""
        return self.gp.paths(1, _PATH_FEATURES, generator)


class OutputView:
    """The same for an emulator, whose likelihood may have no gradient. `widths` scale the steps."""

    centred = False

    def __init__(self, surrogate: OutputSurrogate, widths: Tensor) -> None:
        self._surrogate, self._steps = surrogate, torch.diag(_STEP * widths)
        self.gp, self.inputs = surrogate.emulator.gp, surrogate.calls.target.inputs

    def mean_and_noise(self, U: Tensor, projected: Projection) -> tuple[Tensor, Tensor]:
        mean = self._differenced(self._surrogate.mean, U.flatten(0, -2)).view(U.shape[:-1])
        return mean, self._surrogate.emulator.roughness(self.inputs(U))

    def sensitivity(self, sample: Tensor) -> Tensor:
        variance = self._surrogate.emulator.project(self.inputs(sample))[1]
        return self._surrogate.sensitivity.sd(variance) / variance.sqrt()

    def path(self, generator: Generator) -> Callable[[Tensor], Tensor]:
        path = self._surrogate.path(generator)
        return lambda U: self._differenced(path, U)

    def _differenced(self, function: Callable[[Tensor], Tensor], U: Tensor) -> Tensor:
        """The values at `m x d` points, with central differences as their gradient."""
        with torch.no_grad():
            value = function(U).clamp_min(_LOWEST)
            if not U.requires_grad:
                return value
            ends = torch.stack([U.unsqueeze(1) + self._steps, U.unsqueeze(1) - self._steps])
            ends = ends.clamp(0, 1)
            above, below = function(ends.flatten(0, -2)).view(ends.shape[:-1])
            slope = (above - below) / (ends[0] - ends[1]).diagonal(dim1=-2, dim2=-1)
        return value + ((U - U.detach()) * slope.nan_to_num(0, 0, 0)).sum(-1)


View = ScalarView | OutputView


def view_of(surrogate: ScalarSurrogate | OutputSurrogate, widths: Tensor) -> View:
    """The view of a surrogate whose posterior has these `d` standard deviations."""
    return (
        OutputView(surrogate, widths)
        if isinstance(surrogate, OutputSurrogate)
        else ScalarView(surrogate)
    )
