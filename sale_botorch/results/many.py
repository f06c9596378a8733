"""What a person can read of hundreds of parameters: those and the directions that the data fix."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from sale_botorch.space import Space
from sale_botorch.space.scores import NormalScores

# The parameters in a table and in a figure, the directions that are named, and the names for each.
IN_TABLE, IN_FIGURE, _DIRECTIONS, _NAMES = 12, 5, 4, 3
# The data inform what they narrow to this share of its prior sd: they count as much as the prior.
INFORMED = 0.7
_WARNINGS = 3


class Directions(NamedTuple):
    """`k` combinations of the parameters, which are independent under the prior, tightest first.

    Attributes:
        contraction: Each one's posterior sd over its prior sd.
        correlations: `k x cube_dim`, with each parameter under the prior.
    """

    contraction: Tensor
    correlations: Tensor


def directions(scores: NormalScores, draws: Tensor) -> Directions:
    """The principal axes of the draws' normal scores."""
    # One half finds them and the other measures them, or chance would pass for contraction.
    first, second = scores.from_cube(scores.space.to_unit(draws)).chunk(2)
    axes = torch.linalg.eigh(first.mT.cov()).eigenvectors.mT
    contraction, order = (second @ axes.mT).std(0).sort()
    return Directions(contraction, scores.correlated(axes[order]))


def best_determined(
    contraction: Mapping[str, float], count: int, first: Collection[str] = ()
) -> list[str]:
    """So many names, in their own order: those in `first`, and then the most contracted."""
    chosen = set(
        sorted(contraction, key=lambda name: (name not in first, contraction[name]))[:count]
    )
    return [name for name in contraction if name in chosen]


def describe(space: Space, contraction: Mapping[str, float], found: Directions) -> list[str]:
    """Paragraphs on what the data have narrowed."""
    ratios, names = sorted(contraction.values()), list(contraction)
    informed = int((found.contraction < INFORMED).sum())
    lines = [
        f"The table shows {IN_TABLE} of {space.cube_dim} parameters, the best determined and any "
        "nuisance ones. The draws and the exports have them all. The contraction (posterior sd "
        f"over prior sd) runs from {ratios[0]:.2g} to {ratios[-1]:.2g}, with a median of "
        f"{ratios[len(ratios) // 2]:.2g}.",
        f"The data narrow {informed} independent directions to below {INFORMED} of their prior sd."
        + " The best determined, with the parameters that are most correlated with each:"
        * bool(informed),
    ]
    for rank in range(min(informed, _DIRECTIONS)):
        row = found.correlations[rank]
        closest = row.abs().topk(_NAMES).indices.tolist()
        listed = ", ".join(f"{names[i]} ({row[i] * row[closest[0]].sign():+.2f})" for i in closest)
        lines.append(f"- contraction {found.contraction[rank]:.2g}: {listed}")
    return lines


def first_warnings(remarks: list[str]) -> list[str]:
    """Most parameters are left to their prior, which needs no note. A few warnings suffice."""
    warnings = [remark for remark in remarks if remark.startswith("Warning")]
    others = len(warnings) - _WARNINGS
    return warnings[:_WARNINGS] + [f"There are {others} more such warnings."] * (others > 0)
