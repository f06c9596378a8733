"""One call at a stored point, to see whether the function still gives what it gave."""

import math
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from sale_botorch.evaluation.calls import Evaluator, Outcome
from sale_botorch.evaluation.outages import Fault
from sale_botorch.likelihoods.layout import Key, Outputs, describe
from sale_botorch.loop.record import Evaluation, Query
from sale_botorch.runs.blame import has_failed
from sale_botorch.runs.run import Run
from sale_botorch.space.values import STAND_IN

# Two noisy values of one function differ by this many sd once in 150,000 times.
NOISE_WIDTHS = 4.5
# Exact values may differ by this many nats, and by rounding relative to their size, as they do
# between machines. Outputs may differ by a relative amount, if the likelihood hardly feels it.
VALUE_TOLERANCE, DOUBLE_ROUNDING, SINGLE_ROUNDING = 1e-4, 1e-11, 1e-6
OUTPUT_TOLERANCE, OUTPUT_NATS = 1e-5, 1e-2
# A few values cannot show their noise, so an inferred sd is at least this over their number.
UNSEEN_NOISE = 20.0
# Of two differences between noisy values, one is this many times the other once in 150 times.
SCATTERS = 100


def check_unchanged(run: Run, evaluator: Evaluator, stored: Sequence[Evaluation]) -> str | None:
    """Call the function at one of the stored points, and say how the result differs, if it does.

    A function whose user has no way to declare noise says so by an attribute `may_be_noisy`. It
    gets a second call before it is refused.
    """
    if (old := _witness(run, stored)) is None:
        return None
    query = Query(old.x, old.branch, seed=old.seed)
    outcome = _call(evaluator, query, run)
    if outcome.error is not None and outcome.fault is not Fault.POINT:
        outcome.error.add_note("This call was to check a stored value. Nothing was changed.")
        raise outcome.error
    difference = f"it now fails ({outcome.failure})"
    if outcome.failure is None:
        try:
            difference = _difference(run, old, new := run.read(query, outcome.returned))
            if difference and getattr(evaluator.function, "may_be_noisy", False):
                difference = "" if _is_noise(run, evaluator, old, new) else difference
        except (TypeError, ValueError) as error:
            difference = f"its result is now of another form ({error})"
    point = dict(zip(run.settings.space.names, old.x, strict=True))
    return f"At {point}, {difference}" if difference else None


def _is_noise(run: Run, evaluator: Evaluator, old: Evaluation, new: Evaluation) -> bool:
    """Whether one more call differs from the last by about as much as that did from the stored."""
    query = Query(old.x, old.branch, seed=old.seed)
    if (outcome := _call(evaluator, query, run)).failure is not None:
        return False
    scatter = abs(run.read(query, outcome.returned).value - new.value)
    if not abs(new.value - old.value) < SCATTERS * scatter < math.inf:
        return False
    warnings.warn(
        f"Two calls at one point differ by {scatter:.2g} in the log density, so it cannot be told "
        "whether the model is the one that made the stored calls. The run goes on as if it were.",
        stacklevel=2,
    )
    return True


def _witness(run: Run, stored: Sequence[Evaluation]) -> Evaluation | None:
    """A call on the posterior's flank. At the mode, a change of width would not show."""
    calls = [e for e in stored if e.branch != "data" and not has_failed(e)]
    # A random call can be repeated only from its seed.
    calls = [e for e in calls if e.seed is not None or not run.stochastic]
    if not (finite := [e for e in calls if e.value > STAND_IN]):
        return calls[-1] if calls else None
    best = max(finite, key=lambda e: e.value)
    noise = 1.0 if run.settings.noise == "infer" else best.sd or run.settings.noise_sd
    level = best.value - run.settings.space.cube_dim - 2 - 4 * NOISE_WIDTHS * noise
    flank = [e for e in finite if e is not best] or finite
    return min(flank, key=lambda e: abs(e.value - level))


def _call(evaluator: Evaluator, query: Query, run: Run) -> Outcome:
    evaluator.submit(query, run.argument(query))
    while not (ended := evaluator.finished(block=True)):
        pass
    evaluator.calls.remove(ended[0])
    assert ended[0].outcome is not None
    return ended[0].outcome


def _difference(run: Run, old: Evaluation, new: Evaluation) -> str:
    if has_failed(new):
        return f"it now fails ({new.failure})"
    if old.outputs is not None and new.outputs is not None:
        # A study may gain or lose outputs, as long as its likelihood takes them.
        layout, shared = old.outputs.layout, set(old.outputs.layout.keys)
        if old.set_aside or not new.set_aside:
            shared = shared & set(new.outputs.layout.keys) or shared
        outputs = Outputs(layout, layout.arrange(*new.outputs, needed=shared))
        if changed := _changed_outputs(old.outputs, outputs, shared):
            return changed
    gap = 0.0 if max(old.value, new.value) <= STAND_IN else abs(new.value - old.value)
    if gap > _tolerance(run, old, new, 0.0) and gap > _tolerance(run, old, new, _learned(run, old)):
        return f"the log density was {old.value:.10g} and is now {new.value:.10g}"
    derived = ""
    if old.derived and new.derived:
        derived = _changed_outputs(old.derived, new.derived, new.derived.layout.keys)
    if derived and run.settings.noise is None:
        warnings.warn(
            f"The log density is as it was, but at a stored point {derived}. The summary of that "
            "quantity mixes old and new values.",
            stacklevel=2,
        )
    return ""


def _changed_outputs(old: Outputs, new: Outputs, keys: Collection[Key]) -> str:
    for key in (key for key in old.layout.keys if key in keys):
        before, now = old.flat[old.layout.columns[key]], new.flat[new.layout.columns[key]]
        if before.size != now.size:
            return f"the {describe(key)} has another size"
        floor = OUTPUT_TOLERANCE**2 * np.abs(before[np.isfinite(before)]).max(initial=0)
        if not (close := np.isclose(now, before, OUTPUT_TOLERANCE, floor, equal_nan=True)).all():
            index = close.argmin()
            return f"the {describe(key)} had {before[index]:.10g} where it has {now[index]:.10g}"
    return ""


def _tolerance(run: Run, old: Evaluation, new: Evaluation, learned_sd: float) -> float:
    if not (old.value > STAND_IN and new.value > STAND_IN):
        return 0.0
    sds = [run.settings.noise_sd if e.sd is None else e.sd for e in (old, new)]
    if run.settings.noise == "infer":
        sds = [max(learned_sd, UNSEEN_NOISE / len(run.record.evaluations))] * 2
    single = all(float(np.float32(e.value)) == e.value for e in (old, new))
    rounding = (SINGLE_ROUNDING if single else DOUBLE_ROUNDING) * abs(old.value)
    exact = VALUE_TOLERANCE if old.outputs is None else OUTPUT_NATS
    return exact + rounding + NOISE_WIDTHS * math.hypot(*sds)


def _learned(run: Run, old: Evaluation) -> float:
    """The sd of the noise that the surrogate has inferred at a point, if it infers any."""
    if run.settings.noise != "infer" or not run.can_fit():
        return 0.0
    space, model = run.record.space, run.result("running").model
    low, high = space.model_bounds
    V = low + space.to_unit(run.record.tensor([old.x])) * (high - low)
    posterior: Any = model.posterior(V, observation_noise=True)
    return posterior.variance.sqrt().item()
