"""The density of a run's outputs given the parameters, by the law that predicts the calls best."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from sale_botorch.models.stochastic.chain import (
    FEWEST_CALLS,
    MOST_OUTPUTS,
    MOST_PARAMETERS,
    ChainLaw,
)
from sale_botorch.models.stochastic.law import Forecast, OutputLaw
from sale_botorch.models.stochastic.marginal import Marginal, Observed
from sale_botorch.models.stochastic.powers import CHOICES

# The chain's score is too high by about this many nats an output, over all calls, since they also
# chose its terms.
_OPTIMISM = 4.0


class Conditional(Protocol):
    """A law that was fitted to `n` calls with `m` outputs.

    Attributes:
        residuals: `n x m`, of each call as predicted from the others. They should be N(0, 1).
        moves: `n x m`, how the mean changes over the calls, in the units of the residuals.
        score: The mean log density of those predictions, but for a constant.
    """

    @property
    def residuals(self) -> Tensor: ...
    @property
    def moves(self) -> Tensor: ...
    @property
    def score(self) -> float: ...

    def whitened(self, forecast: Forecast, F: Tensor) -> Tensor:
        """The residuals of `s x m` outputs at `s` points."""

    def given(self, data: Tensor) -> Marginal:
        """The likelihood, if the data are a run with these `m` outputs."""


@dataclass(frozen=True)
class JointLaw:
    """An `OutputLaw` as a `Conditional`."""

    law: OutputLaw

    @cached_property
    def residuals(self) -> Tensor:
        return self.law.scatter.correlation.times(self.law.scatter.standardised, -0.5)

    @property
    def moves(self) -> Tensor:
        law = self.law
        moves = law.smoother.rows @ law.weights * (-law.scatter.level / 2).exp()
        return law.scatter.correlation.times(moves, -0.5)

    @property
    def score(self) -> float:
        total = self.law.scores.mean() * len(self.law.origin)
        return float(total - self.law.scatter.correlation.log_determinant / 2)

    def whitened(self, forecast: Forecast, F: Tensor) -> Tensor:
        return self.law.whitened(forecast, self.law.powers.forward(F))

    def given(self, data: Tensor) -> Marginal:
        powers = self.law.powers
        return Observed(self.law, powers.forward(data), powers.slope(data).log().sum())


def best_conditional(law: OutputLaw, F: Tensor) -> Conditional:
    """The joint Gaussian law, or a chain if that predicts its `n x m` calls better."""
    (count, size), joint = F.shape, JointLaw(law)
    if not (
        1 < size <= MOST_OUTPUTS and law.V.shape[-1] <= MOST_PARAMETERS and count >= FEWEST_CALLS
    ):
        return joint
    # Given its past, a count is often Poisson's, for which the root is the right scale.
    scales = [law.powers, law.powers.chosen(law.powers.group == 2, *CHOICES[0])]
    scales = scales[:1] if torch.equal(scales[0].power, scales[1].power) else scales
    chain = max((ChainLaw.fit(law, powers, F) for powers in scales), key=lambda law: law.score)
    return chain if chain.score > joint.score + _OPTIMISM * size / count else joint
