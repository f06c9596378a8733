"""The BO branch: the annealed objective, drawn by ESA and then refined."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sale_botorch._checks import check_part
from sale_botorch.generation.situation import Situation
from sale_botorch.models.paths import PathBasis
from sale_botorch.sampling.ascent import ascend
from sale_botorch.sampling.esa import ESA, run_esa, start_esa


@dataclass(frozen=True)
class AnnealedObjective:
    """Query a draw from E_f[exp(f / τ) / Z_τ(f)] on the search region, moved uphill on its path.

    Args:
        esa: The sampler's settings.
    """

    esa: ESA = ESA()

    def __post_init__(self) -> None:
        check_part(self, "esa", "temperatures")

    def choose(self, situation: Situation) -> Tensor | None:
        sample, generator, esa = situation.sample, situation.generator, self.esa
        starts = sample[situation.searchable(sample)]
        inside = situation.searchable
        if len(starts) == 0:
            # Trimming every direction can leave nothing of a small sample.
            inside, starts = situation.domain.permits, sample
        basis = PathBasis(situation.gp, esa.features, generator)
        state = start_esa(basis, starts, 1, generator)
        state = run_esa(basis, state, sample, inside, esa.temperatures, esa, generator)
        drawn, weights = state.X[0], state.weights[0]
        refined = ascend(
            lambda U: basis.value_and_gradient(U, weights),
            drawn,
            situation.spread,
            inside,
            esa.refine_iterations,
        )
        # A path often peaks on a point that has been evaluated, in a corner above all.
        return next((u for u in torch.stack([refined, drawn]) if situation.is_new(u)), None)
