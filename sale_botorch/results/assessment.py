"""What a posterior says of the model and the data, as against how well it was computed."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from sale_botorch._runtime import draw_seed, one_thread, seeded
from sale_botorch.diagnostics import Diagnostic
from sale_botorch.likelihoods.dataset import DataSet
from sale_botorch.results import fit, information, many, marginals, plots
from sale_botorch.results.fit_checks import check_fit
from sale_botorch.results.pointwise import Pointwise, pointwise
from sale_botorch.results.predictions import Predictor
from sale_botorch.space import Space
from sale_botorch.space.scores import NormalScores

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The fit checks take medians, which this many draws give well enough, or fewer for many data.
CHECK_DRAWS, FEWEST_DRAWS, CHECK_NUMBERS = 200, 15, 300_000


class Assessment:
    """All of it comes from posterior draws and the emulator, with no call.

    Args:
        space: The parameters.
        draws: `n x d` draws of the posterior.
        predictor: The run's outputs, if it has any.
        seed: Seeds whatever is random.
    """

    def __init__(self, space: Space, draws: Tensor, predictor: Predictor | None, seed: int) -> None:
        self._space, self._draws, self._predictor, self._seed = space, draws, predictor, seed

    @property
    def sets(self) -> list[DataSet]:
        """The likelihoods whose data are known, and differ from the outputs by their errors."""
        return [] if self._predictor is None or self.stochastic else self._predictor.sets

    @property
    def stochastic(self) -> bool:
        """Whether residuals hold a simulator's scatter. The verdict's checks then read them."""
        comparison = None if self._predictor is None else self._predictor.comparison
        return comparison is not None and comparison.stochastic

    @property
    def of_simulator(self) -> bool:
        return self._predictor is not None and self._predictor.comparison is not None

    @property
    def unchecked(self) -> bool:
        """Whether there is a simulator's likelihood whose data are not known."""
        comparison = None if self._predictor is None else self._predictor.comparison
        terms = () if comparison is None else comparison.likelihood.terms
        return not all(isinstance(term, DataSet) for term in terms)

    @cached_property
    def fit_checks(self) -> dict[str, Diagnostic]:
        if self._predictor is None or not self.sets:
            return {}
        with one_thread():
            X = self._first_draws(CHECK_DRAWS, CHECK_NUMBERS, FEWEST_DRAWS)
            return check_fit(
                self.sets, self._predictor.for_residuals(X), X, self._rng("fit checks")
            )

    @cached_property
    def contraction(self) -> dict[str, float]:
        return information.contraction(self._space, self._draws, self._prior)

    @property
    def bounds(self) -> list[str]:
        """Notes on parameters that the data do not bound, or that a bound cuts off."""
        remarks = marginals.remarks(self._space, self._draws, self._prior)
        return many.first_warnings(remarks) if self._space.many else remarks

    def shown(self, count: int) -> list[str]:
        """The names of all the parameters or, if there are many, of `count` that matter most."""
        if not self._space.many:
            return list(self._space.names)
        comparison = None if self._predictor is None else self._predictor.comparison
        nuisance = () if comparison is None else comparison.nuisance[: count // 2]
        return many.best_determined(self.contraction, count, nuisance)

    def plot_contraction(self) -> Figure:
        ratios = list(self.contraction.values()), self._directions.contraction.tolist()
        return plots.contraction(*ratios, many.INFORMED)

    @property
    def combinations(self) -> list[str]:
        """Notes on the combinations that are well and badly determined."""
        if self._space.many:
            return many.describe(self._space, self.contraction, self._directions)
        of_errors = {name for term in self.sets for name in term.inferred.values()}
        return information.combinations(self._space, self._draws, self._prior, of_errors)

    @property
    def volume(self) -> str:
        """What the log evidence leaves out, if anything."""
        return information.volume_remark(self._space, self.of_simulator and not self.unchecked)

    def pointwise(self, draws: Tensor) -> list[Pointwise]:
        """The data sets at these draws, for ArviZ."""
        if self._predictor is None or self.stochastic:
            return []
        with one_thread():
            return pointwise(self._predictor, draws, self._rng("new data"))

    def plot_information(self, x: Any = None) -> Figure:
        if self._predictor is None or self._predictor.comparison is None or not self.sets:
            raise ValueError(
                "plot_information needs to know the data, so it needs a deterministic Simulator "
                "with a built-in likelihood such as Gaussian."
            )
        axes, space = list(self._predictor.comparison.axes), self._space
        shown = self.shown(many.IN_FIGURE)
        axes = [axis for axis in axes if space.names[space.free[axis]] in shown]
        names = [space.names[space.free[axis]] for axis in axes]
        contractions = np.array([self.contraction[name] for name in names])
        with one_thread():
            X = self._first_draws(len(self._draws), fit.MOST_NUMBERS, fit.FEWEST_DRAWS)
            F = self._predictor.at_draws(X)
            shares = information.shares(self.sets, F, X, space.to_unit(X)[:, axes], contractions)
        return plots.information(names, fit.information_panels(self.sets, shares, x))

    @cached_property
    def _scores(self) -> NormalScores:
        return NormalScores(self._space)

    @cached_property
    def _directions(self) -> many.Directions:
        return many.directions(self._scores, self._draws)

    @cached_property
    def _prior(self) -> Tensor:
        if self._space.many:
            shape = len(self._draws), self._space.cube_dim
            return self._scores.to_cube(
                self._draws.new_tensor(self._rng("prior").standard_normal(shape))
            )
        return information.prior_draws(self._space, self._draws, self._rng("prior"))

    def _first_draws(self, most: int, numbers: int, fewest: int) -> Tensor:
        assert self._predictor is not None
        return self._draws[: min(most, max(numbers // self._predictor.layout.size, fewest))]

    def _rng(self, stream: str) -> np.random.Generator:
        return np.random.default_rng(draw_seed(seeded(self._seed, stream)))
