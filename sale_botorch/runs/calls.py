"""From what a call returned to an evaluation, and from stored outputs to values."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.likelihoods.derived import split_derived
from sale_botorch.likelihoods.layout import EARLIER_CALL, read_outputs
from sale_botorch.loop.record import Evaluation, Query
from sale_botorch.runs import growth
from sale_botorch.space.values import RETURNED_NAN, read_value
from sale_botorch.storage.settings import Settings

MAX_CAUSE_LENGTH = 500
# A stored value that comes out this close again, on any machine, is of the same likelihood.
SAME_VALUE = 1e-10


def read_call(settings: Settings, query: Query, returned: Any) -> Evaluation:
    """The evaluation of a call. Outputs that the likelihood refuses are kept, with its error."""
    point = dict(zip(settings.space.names, query.x, strict=True))
    try:
        if settings.comparison is None:
            returned, derived = split_derived(returned)
            value, sd = read_value(returned, settings.noise == "returned")
            failure = RETURNED_NAN if math.isnan(value) else None
            return Evaluation(query.x, value, sd, query.branch, failure, derived=derived)
        evaluation = unscored(query, returned)
    except (TypeError, ValueError) as error:
        error.add_note(f"The call was at {point}.")
        raise
    try:
        return scored(settings.comparison, [evaluation])[0]
    except Exception as error:
        error.add_note(
            f"The call was at {point}. Its outputs are kept, and are used once the run has a "
            "likelihood that accepts them."
        )
        cause = f"outputs set aside ({type(error).__name__}: {error})"[:MAX_CAUSE_LENGTH]
        return replace(evaluation, failure=cause, objection=error)


def unscored(query: Query, returned: Any) -> Evaluation:
    """A simulator's call before the likelihood has seen it: a failure if no number is finite."""
    outputs = read_outputs(returned)
    if not np.isfinite(outputs.flat).any():
        return Evaluation(query.x, math.nan, None, query.branch, outputs.failure)
    return Evaluation(query.x, math.nan, None, query.branch, outputs=outputs)


def scored(comparison: Comparison, evaluations: list[Evaluation]) -> list[Evaluation]:
    """The evaluations, with a value for each that has outputs. An error changes nothing."""
    scores = iter(comparison.assess([(e.x, e.outputs) for e in evaluations if e.outputs]))

    def judged(evaluation: Evaluation) -> Evaluation:
        value, failure = next(scores)
        # A failed call keeps its outputs, which serve once the datum is marked as missing.
        return replace(evaluation, value=value, failure=failure)

    return [judged(e) if e.outputs else e for e in evaluations]


def rescored(comparison: Comparison | None, stored: list[Evaluation]) -> list[Evaluation]:
    """Stored evaluations under this likelihood: the very same list if their values still hold."""
    if comparison is None:
        return stored
    calls = [growth.named(comparison, e) for e in stored]
    partial = [growth.marked(comparison, e) for e in calls]
    # Outputs that a likelihood once refused must not set the layout for the rest.
    doubtful = [e.set_aside and not (e.failure or "").startswith(EARLIER_CALL) for e in calls]
    sound = [e for e, p, d in zip(calls, partial, doubtful, strict=True) if not (p or d)]
    try:
        used = iter(scored(comparison, sound))
    except Exception as error:
        error.add_note("This came from the likelihood, on stored outputs. Nothing was changed.")
        raise

    def retried(evaluation: Evaluation) -> Evaluation:
        try:
            return scored(comparison, [evaluation])[0]
        except Exception:
            return evaluation

    fresh = [
        p or (retried(e) if d else next(used))
        for e, p, d in zip(calls, partial, doubtful, strict=True)
    ]
    now, before = ([e.value for e in evaluations] for evaluations in (fresh, stored))
    if np.allclose(now, before, rtol=SAME_VALUE, atol=SAME_VALUE, equal_nan=True):
        renamed = any(new is not old for new, old in zip(calls, stored, strict=True))
        return calls if renamed else stored
    # The old estimates were of another posterior's error.
    return [
        replace(e, details={key: v for key, v in e.details.items() if key != "tv_estimate"})
        for e in fresh
    ]
