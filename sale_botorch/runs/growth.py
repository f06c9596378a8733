"""Stored calls of a study that has grown: the simulator now returns more than it did.

A call that lacks only derived outputs is as good as any. One that lacks the outputs of a new data
set has no value, and the emulator does not see it. It keeps its outputs, and its fit to the earlier
data says where the new calls should start.
"""

import math
from dataclasses import replace

import torch

from sale_botorch._runtime import seeded
from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.likelihoods.dataset import DataSet
from sale_botorch.likelihoods.layout import EARLIER_CALL, same_order
from sale_botorch.likelihoods.screen import Screen
from sale_botorch.loop.record import Evaluation, Point, Record
from sale_botorch.models.frame import high_depth

# A start lies this share of the way from one earlier call to another, so that it is a new point.
STEP = 0.2


def named(comparison: Comparison, evaluation: Evaluation) -> Evaluation:
    """A call that returned one array, with the name that the first data set now reads it by."""
    outputs, first = evaluation.outputs, comparison.likelihood.terms[0]
    if outputs is None or outputs.layout.named or not isinstance(first, DataSet):
        return evaluation
    labelled = outputs.layout.labels is not None
    if (
        not first.output
        or labelled
        or not same_order(outputs.layout.shapes[0], first.observed.shape)
    ):
        return evaluation
    return replace(
        evaluation, outputs=outputs._replace(layout=replace(outputs.layout, keys=(first.output,)))
    )


def marked(comparison: Comparison, evaluation: Evaluation) -> Evaluation | None:
    """The call set aside with its reason, if it has the outputs of only some of the data sets."""
    if evaluation.outputs is None:
        return None
    wanted = dict.fromkeys(term.output for term in _sets(comparison) if term.output)
    lacking = [key for key in wanted if key not in evaluation.outputs.layout.keys]
    if not 0 < len(lacking) < len(wanted):
        return None
    cause = f"{EARLIER_CALL} {', '.join(map(repr, lacking))}"
    return replace(evaluation, value=math.nan, failure=cause)


def starts(record: Record, count: int, seed: int) -> tuple[Point, ...]:
    """First points for a run whose stored calls lack a data set: in the posterior of the others."""
    earlier = [e for e in record.evaluations if (e.failure or "").startswith(EARLIER_CALL)]
    if record.comparison is None or len(earlier) < 2:
        return ()
    space, X = record.space, record.tensor([e.x for e in earlier])
    y = X.new_tensor([_value(record.comparison, e) for e in earlier]) + record.prior_and_warp(X)
    y = y.nan_to_num(-math.inf, neginf=-math.inf)
    high = int((y > y.max() - high_depth(space.cube_dim)).sum())
    best = y.argsort(descending=True, stable=True)[: min(max(high, count), int(y.isfinite().sum()))]
    U = space.to_unit(X[best])[
        torch.randperm(len(best), generator=seeded(seed, "growth"), device="cpu")
    ]
    points = space.from_unit(U.lerp(U.roll(1, 0), STEP)[:count])
    return tuple(map(tuple, points[space.possible(points)].tolist()))


def _sets(comparison: Comparison) -> list[DataSet]:
    return [term for term in comparison.likelihood.terms if isinstance(term, DataSet)]


def _value(comparison: Comparison, evaluation: Evaluation) -> float:
    """The log likelihood of the data sets whose outputs the call has."""
    outputs = evaluation.outputs
    assert outputs is not None
    sets = [term for term in _sets(comparison) if term.output in outputs.layout.keys]
    try:
        return sum(Screen(term, outputs).score(evaluation.x, outputs, False).value for term in sets)
    except ValueError:
        return math.nan
