"""Which kind of surrogate a problem gets."""

from functools import partial

from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.loop.config import Config
from sale_botorch.loop.emulation import OutputLearner
from sale_botorch.loop.fields import FieldLearner
from sale_botorch.loop.learning import Learner
from sale_botorch.loop.stochastic import StochasticLearner
from sale_botorch.models.outputs.directions import Reduction
from sale_botorch.models.outputs.target import Target
from sale_botorch.space import Space


def choose_learner(
    space: Space, config: Config, comparison: Comparison | None, infer_noise: bool
) -> Learner:
    """The learner for a log density, which has no `comparison`, or for a simulator."""
    if comparison is None:
        return Learner(space.cube_dim, config, infer_noise)
    if comparison.stochastic:
        return StochasticLearner(space.cube_dim, config, space=space, comparison=comparison)
    if space.many:
        return FieldLearner.of(space, config, comparison)
    target = Target(
        partial(comparison.log_density, space), comparison.axes, Reduction(space, comparison)
    )
    return OutputLearner(space.cube_dim, config, target=target, allowed=space.cube_mask)
