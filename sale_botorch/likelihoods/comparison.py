"""A likelihood joined to the parameters and the outputs of one run."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sale_botorch.likelihoods.base import Likelihood, check_likelihood
from sale_botorch.likelihoods.layout import Layout, Outputs
from sale_botorch.likelihoods.screen import Score, Screen, failure_despite
from sale_botorch.likelihoods.simulator import read_nuisance
from sale_botorch.space import Space
from sale_botorch.space.arrays import as_array, named_columns, read_points
from sale_botorch.space.values import STAND_IN, as_log_density


class Comparison:
    """Turns a simulator's outputs into log likelihoods.

    Attributes:
        nuisance: The names of the parameters that the simulator does not get.
        simulated: The columns of those that it gets, and `axes` the free ones' axes in the cube.
        layout: That of the first outputs which the likelihood accepted, or None until then.
        stochastic: Whether the simulator takes a seed, and its outputs scatter.
    """

    _screen: Screen | None = None
    stochastic = False

    def __init__(
        self, space: Space, likelihood: Likelihood, nuisance: Any, stochastic: bool = False
    ) -> None:
        check_likelihood(likelihood)
        self.stochastic = stochastic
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
        given: np.ndarray | None
        try:
            points = torch.from_numpy(read_points(X, space.names, what, absent))
        except ValueError as error:
            if not self.nuisance:
                raise
            try:
                given = read_points(X, [space.names[i] for i in self.simulated], what, space.fixed)
            except ValueError:
                if what != "data" or (given := self._of_fewer_nuisances(X)) is None:
                    error.add_note(f"The columns of {list(self.nuisance)} may be left out.")
                    raise error from None
            points = space.bounds.new_full((len(given), space.dim), math.nan)
            points[:, self.simulated] = torch.from_numpy(given)
        missing = points.isnan()
        missing[:, self.simulated] = False
        return space.points(torch.where(missing, self._middle, points), what), missing

    def _of_fewer_nuisances(self, X: Any) -> np.ndarray | None:
        """The simulator's columns of an earlier run's `X`, if it only lacks the last nuisances."""
        shape: Any = getattr(X, "shape", ())
        if (
            len(shape) != 2
            or named_columns(X)
            or not self.simulated[-1] < shape[1] < self._space.dim
        ):
            return None
        return as_array(X, "data")[:, self.simulated]

    def assess(self, calls: Sequence[tuple[Sequence[float], Outputs]]) -> list[Score]:
        """What becomes of each call, given its point and its outputs.

        The first outputs that do not fail set the layout. An error changes nothing.
        """
        screen, scores = self._screen, []
        # A call at a time, so that a value does not depend on the others in its batch.
        for x, outputs in calls:
            try:
                tried = screen or Screen(self.likelihood, outputs)
                score = tried.score(x, outputs, trial=screen is None)
            except Exception as error:
                if (cause := failure_despite(outputs, error)) is None:
                    raise
                score = Score(math.nan, cause)
            if score.failure is None:
                screen = tried
            scores.append(score)
        if screen is not None:
            self._screen, self.layout, self.likelihood = screen, screen.layout, screen.likelihood
        return scores

    def score(self, calls: Sequence[tuple[Sequence[float], Outputs]]) -> list[float]:
        """The log likelihood of each call, as `assess` finds it. NaN for one that has failed."""
        return [score.value for score in self.assess(calls)]

    def row(self, outputs: Outputs, x: Sequence[float] | None = None) -> np.ndarray:
        """What the emulator learns from a call that was assessed: `m` numbers in `layout`'s order.

        They are all finite, or all NaN if it must not learn from the call. A likelihood that is
        the user's own code is tried at the call's point `x`, or else at the middle of the space.
        """
        if self._screen is None:
            return np.full(1, np.nan)
        try:
            return self._screen.read(self._middle[0].tolist() if x is None else x, outputs)[0]
        except Exception:  # `assess` has dealt with it
            return np.full(self._screen.layout.size, np.nan)

    @property
    def _middle(self) -> Tensor:
        return self._space.spread(self._space.bounds.new_full((1, self._space.cube_dim), 0.5))

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_screen" not in state and self.layout is not None:
            # Earlier releases pickled none.
            self._screen = Screen(self.likelihood, Outputs(self.layout, np.zeros(self.layout.size)))

    def log_density(self, space: Space, F: Tensor, U: Tensor) -> Tensor:
        """The log density on the cube of `space`, for `n x m` outputs at `n x d` cube points."""
        X = space.from_unit(U.detach().cpu())
        rest = space.log_prior(X) + space.log_warp(X)
        value = self.likelihood.forward(F, X.to(F)) + rest.to(F)
        # A predicted output may be one that the simulator could never give.
        return as_log_density(value).masked_fill(~(value < -STAND_IN), -math.inf)
