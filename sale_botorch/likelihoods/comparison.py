"""A likelihood joined to the parameters and the outputs of one run."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from sale_botorch.likelihoods.base import Likelihood, check_likelihood
from sale_botorch.likelihoods.layout import Layout, Outputs
from sale_botorch.likelihoods.simulator import read_nuisance
from sale_botorch.space import Space
from sale_botorch.space.arrays import read_points
from sale_botorch.space.values import STAND_IN, as_log_density

# A first call is tried as a batch of this size, which shows a sum over the wrong axis at once.
TRIAL_ROWS = 3


class Comparison:
    """Turns a simulator's outputs into log likelihoods.

    Attributes:
        nuisance: The names of the parameters that the simulator does not get.
        simulated: The columns of those that it gets, and `axes` the free ones' axes in the cube.
        layout: That of the first outputs which the likelihood accepted, or None until then.
    """

    def __init__(self, space: Space, likelihood: Likelihood, nuisance: Any) -> None:
        check_likelihood(likelihood)
        self._space, given = space, read_nuisance(nuisance)
        if unknown := [name for name in given if name not in space.names]:
            raise ValueError(
                f"nuisance names {unknown}, but the parameters are {list(space.names)}. A nuisance "
                "parameter needs bounds or a prior, like any other."
            )
        self.nuisance = tuple(name for name in space.names if name in given)
        self.simulated = [i for i, name in enumerate(space.names) if name not in given]
        self.axes = tuple(axis for axis, i in enumerate(space.free) if i in self.simulated)
        if not self.axes:
            raise ValueError(
                "Every free parameter is a nuisance, so the outputs never change. Call the "
                "simulator once, and pass infer a log density that uses those outputs."
            )
        likelihood.check({parameter.name: parameter.bounds for parameter in space.parameters})
        self.likelihood = likelihood.bind(space.names)
        self.layout: Layout | None = None

    @property
    def named(self) -> bool:
        """Whether the outputs are known to come as a dict."""
        if self.layout is not None:
            return self.layout.named
        return any(getattr(term, "output", None) for term in self.likelihood.terms)

    def argument(self, x: Tensor) -> Any:
        """One point without its nuisance parameters, in the form that the simulator takes."""
        whole = self._space.argument(x)
        if isinstance(whole, dict):
            return {name: value for name, value in whole.items() if name not in self.nuisance}
        return whole[self.simulated]

    def points(self, X: Any, what: str) -> tuple[Tensor, Tensor]:
        """`n x d` points from a table that may lack the nuisance columns, and where it does.

        Those are filled with the middle of the region where the search starts.
        """
        space = self._space
        absent = dict.fromkeys(self.nuisance, math.nan) | space.fixed
        try:
            points = torch.from_numpy(read_points(X, space.names, what, absent))
        except ValueError as error:
            if not self.nuisance:
                raise
            try:
                given = read_points(X, [space.names[i] for i in self.simulated], what, space.fixed)
            except ValueError:
                error.add_note(f"The columns of {list(self.nuisance)} may be left out.")
                raise error from None
            points = space.bounds.new_full((len(given), space.dim), math.nan)
            points[:, self.simulated] = torch.from_numpy(given)
        missing = points.isnan()
        missing[:, self.simulated] = False
        middle = space.spread(points.new_full((1, space.cube_dim), 0.5))
        return space.points(torch.where(missing, middle, points), what), missing

    def score(self, calls: Sequence[tuple[Sequence[float], Outputs]]) -> list[float]:
        """The log likelihood of each call, from its point and its finite outputs.

        The first outputs to be accepted set the layout. An error changes nothing.
        """
        layout, likelihood, values = self.layout, self.likelihood, []
        for x, outputs in calls:
            rows = 1
            if layout is None:
                layout, rows = outputs.layout, TRIAL_ROWS
                likelihood = likelihood.bind(outputs=layout)
            # A call at a time, so that a value does not depend on the others in its batch.
            F = torch.from_numpy(layout.arrange(*outputs))[None]
            X = F.new_tensor([x])
            if rows > 1:
                _checked(likelihood, F.repeat(rows, 1), X.repeat(rows, 1))
            values.append(float(_checked(likelihood, F, X)))
        self.layout, self.likelihood = layout, likelihood
        return values

    def log_density(self, space: Space, F: Tensor, U: Tensor) -> Tensor:
        """The log density on the cube of `space`, for `n x m` outputs at `n x d` cube points."""
        X = space.from_unit(U.detach().cpu())
        rest = space.log_prior(X) + space.log_warp(X)
        value = self.likelihood.forward(F, X.to(F)) + rest.to(F)
        # A predicted output may be one that the simulator could never give.
        return as_log_density(value).masked_fill(~(value < -STAND_IN), -math.inf)


def _checked(likelihood: Likelihood, F: Tensor, X: Tensor) -> Tensor:
    values = likelihood.forward(F, X).detach()
    if (values >= -STAND_IN).any():
        raise ValueError(
            f"The likelihood gave {float(values.max()):+}, and a density of +inf cannot be "
            "normalised. Check the sign: impossible outputs have log likelihood -inf."
        )
    return values.masked_fill(values.isnan(), -math.inf)
