"""From the outputs of a simulator with many parameters to a surrogate, in rounds of calls."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from torch import Generator, Tensor

from sale_botorch.diagnostics.field_posterior import FieldPosterior
from sale_botorch.diagnostics.margins import MARGIN_CHECKS
from sale_botorch.diagnostics.posterior import SurrogatePosterior
from sale_botorch.diagnostics.verdict import Checks
from sale_botorch.generation.rounds import CHAINS, NextDraw, draw_round
from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.loop.config import Config
from sale_botorch.loop.learning import Learner, Memory
from sale_botorch.loop.refresh import GrowingRefresh
from sale_botorch.models.domain import Domain
from sale_botorch.models.fields.density import FieldDensity
from sale_botorch.models.fields.fit import FieldCalls
from sale_botorch.models.fields.model import FieldGP
from sale_botorch.models.fields.surrogate import FieldSurrogate
from sale_botorch.models.observations import Observations
from sale_botorch.models.outputs.calls import gave_outputs
from sale_botorch.space import Space
from sale_botorch.space.scores import NormalScores

# A round has this many calls, or this share of those so far. Nothing brings a refresh forward.
_ROUND, _SHARE = 50, 1 / 7
_ROUNDS = GrowingRefresh(min_interval=_ROUND, share=_SHARE, leap=1e300, surprise=1e300)
# Fewer calls say next to nothing about so many slopes.
_FEWEST = 20
# The emulator is cubic in the calls, so it rests on the latest alone.
_MOST_CALLS = 4000


@dataclass(frozen=True)
class FieldLearner(Learner):
    """Fits a polynomial emulator over the normal scores of the parameters."""

    scores: NormalScores = field(kw_only=True)
    comparison: Comparison = field(kw_only=True)
    posterior: ClassVar[type[SurrogatePosterior]] = FieldPosterior

    @classmethod
    def of(cls, space: Space, config: Config, comparison: Comparison) -> Self:
        return cls(space.cube_dim, config, scores=NormalScores(space), comparison=comparison)

    @property
    def initial_size(self) -> int:
        return self.config.initial_points or _ROUND

    def ready(self, data: Observations) -> bool:
        return int(data.y.isfinite().sum()) >= _FEWEST

    def _calls(self, data: Observations) -> FieldCalls:
        data = data[gave_outputs(data)][-_MOST_CALLS:]
        assert data.outputs is not None
        likelihood, Z = self.comparison.likelihood, self.scores.from_cube(data.X)
        X = self.scores.space.from_unit(data.X.cpu()).to(Z)
        merit = likelihood.forward(data.outputs, X).nan_to_num(-1e300, -1e300, -1e300)
        # Under the best call's nuisance values, no call looks poor for an unlucky noise level.
        shared = X[merit.argmax()].repeat(len(X), 1)
        shared[:, self.comparison.simulated] = X[:, self.comparison.simulated]
        merit = merit.maximum(
            likelihood.forward(data.outputs, shared).nan_to_num(-1e300, -1e300, -1e300)
        )
        inputs = self.scores.moving(self.comparison.axes)
        return FieldCalls(self.scores, inputs, Z, data.outputs, merit, likelihood)

    def fit(self, data: Observations, memory: Memory) -> tuple[Any, Memory]:
        calls = self._calls(data)
        memory = calls.fit(memory)
        return _surrogate(calls, memory, data), memory

    def restore(self, data: Observations, memory: Memory) -> Any:
        return _surrogate(self._calls(data), memory, data)

    def model(self, data: Observations, memory: Memory, bounds: Tensor | None = None) -> FieldGP:
        return FieldGP(self._calls(data), memory, bounds)

    def outputs(self, data: Observations) -> FieldGP:
        """The emulator on the unit cube, fitted afresh."""
        return self.model(data, {})

    def draw(
        self, surrogate: Any, domain: Domain, previous: Tensor | None, generator: Generator
    ) -> Tensor:
        return draw_round(surrogate, previous, self.parts(surrogate).ssmcmc.size, generator)

    def checks(self, surrogate: Any) -> Checks:
        return MARGIN_CHECKS

    def parts(self, surrogate: Any) -> Config:
        # Twice a round's calls, for the draws that repeat and the calls that are under way.
        size = max(3 * CHAINS, int(2 * _SHARE * len(surrogate.X)))
        ssmcmc, policy = replace(self.config.ssmcmc, size=size), NextDraw()
        return replace(self.config, ssmcmc=ssmcmc, policy=policy, refresh=_ROUNDS, guard=None)  # type: ignore[arg-type]


def _surrogate(calls: FieldCalls, memory: Memory, data: Observations) -> FieldSurrogate:
    finite = data.y.isfinite()
    return FieldSurrogate.of(
        FieldDensity.of(calls, calls.emulator(memory)), data.X[finite], data.y[finite]
    )
