"""Whether the calls so far show that more of them would give no posterior.

Each such record could also come from a sound model, of which only a small part of the box works
or responds. So a share of the budget is spent on looking for that part first.
"""

import math
import re
from collections.abc import Sequence

import numpy as np
import torch

from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.loop.record import Evaluation, Record
from sale_botorch.results.failures import group_causes
from sale_botorch.runs.blame import has_failed
from sale_botorch.space.values import STAND_IN

# A region of a fifth of the box is missed by this many calls in one run of a hundred.
MIN_CALLS = 20
SEARCH_SHARE = 0.25
SMALL_REGION = "If that is so in most of the box but not all, give an x0 where it is not"
LONGER_SEARCH = ", or a larger budget: this search takes a quarter of it."
CONSTANT_OUTPUTS = (
    "the simulator gave the same outputs at every point, so the data say nothing about its "
    "parameters. Check that it reads them, and that it does not return an earlier call's outputs."
)
CONSTANT_VALUE = (
    "the function returned the same value at every point, so this result only reflects the prior "
    "and the bounds. Check that it reads the parameters."
)
# The cause of a call that has some finite outputs names the first that is not.
_ONE_ENTRY = re.compile(r"returned (NaN|an infinite output) in ")


class Futile(RuntimeError):
    """The calls of a run show that it cannot succeed."""


class Futility:
    """Follows the record of a run that has this budget."""

    def __init__(self, record: Record, budget: int) -> None:
        self._record, self._budget, self._has_changed = record, budget, False

    def diagnose(self) -> Futile | None:
        """The error with which to stop the run, if its calls give a reason."""
        record = self._record
        if record.calls < MIN_CALLS:
            return None
        searched = record.calls >= SEARCH_SHARE * self._budget
        calls = [e for e in record.evaluations if e.branch != "data"]
        if all(map(has_failed, calls)):
            return _one_cause(calls, searched)
        returned = [e for e in record.evaluations if not has_failed(e)]
        if record.comparison is None or any(e.set_aside for e in returned):
            return None
        if record.best == -math.inf and (error := _refused(record.comparison, returned, searched)):
            return error
        if searched and len(returned) >= MIN_CALLS and self.never_changed():
            return Futile(
                f"In {len(returned)} calls, {CONSTANT_OUTPUTS} {SMALL_REGION}{LONGER_SEARCH}"
            )
        return None

    def never_changed(self) -> bool:
        """Whether calls at several points gave one value, or one set of compared outputs."""
        if self._has_changed:
            return False
        record = self._record
        returned = [e for e in record.evaluations if not math.isnan(e.value)]
        if len({record.place(e.x) for e in returned}) < 2:
            return False
        if record.comparison is None:
            return returned[0].value > STAND_IN and len({e.value for e in returned}) == 1
        self._has_changed = _outputs_differ(record.comparison, returned)
        return not self._has_changed


def _one_cause(calls: Sequence[Evaluation], searched: bool) -> Futile | None:
    causes = [call.failure or "" for call in calls]
    # An entry that is NaN while the others are not is part of the model, as 0 / 0 at the start is.
    fixed = len(set(causes)) == 1 and bool(_ONE_ENTRY.match(causes[0]))
    if not (searched or fixed) or len(groups := group_causes(causes)) > 1:
        return None
    return Futile(
        f"All {len(calls)} calls have failed for one reason: {groups[0][0].rstrip('.')}. They are "
        "not recorded, so the mended function can use the same checkpoint. "
        f"{SMALL_REGION}{'.' if fixed else LONGER_SEARCH}"
    )


def _outputs_differ(comparison: Comparison, calls: Sequence[Evaluation]) -> bool:
    assert comparison.layout is not None
    first, columns = _flat(comparison, calls[0]), comparison.layout.columns
    moved = np.zeros(len(first), dtype=bool)
    for call in calls[1:]:
        moved |= ~np.isclose(_flat(comparison, call), first, rtol=0, atol=0, equal_nan=True)
    changed = {key for key, place in columns.items() if moved[place].any()}
    if len(changed) in (0, len(columns)):
        return bool(changed)
    # An output that is only reported, such as a run time, may change by itself.
    F = torch.from_numpy(first)[None]
    read = comparison.likelihood.reads(F, F.new_tensor([calls[0].x]))
    return not read or not read.isdisjoint(changed)


def _refused(comparison: Comparison, calls: Sequence[Evaluation], searched: bool) -> Futile | None:
    """The error for an entry of the outputs that the likelihood has refused in every call."""
    first = _flat(comparison, calls[0])
    always = comparison.likelihood.refusals(torch.from_numpy(first))
    fixed, others_vary = True, False
    for call in calls[1:]:
        flat = _flat(comparison, call)
        refused = comparison.likelihood.refusals(torch.from_numpy(flat))
        fixed &= refused.keys() == always.keys() and all(flat[i] == first[i] for i in always)
        others_vary |= not np.array_equal(flat, first, equal_nan=True)
        if not (always := {i: why for i, why in always.items() if i in refused}):
            return None
    # An entry that stands still while the others move is part of the model, as a start at 0 is.
    if not always or not (searched or (fixed and others_vary)):
        return None
    more = f" {len(always)} entries are refused in every call." if len(always) > 1 else ""
    return Futile(
        f"The likelihood is zero in all {len(calls)} calls that gave outputs, for one reason. In "
        f"the first, {always[min(always)].rstrip('.')}.{more} Mend the simulator and start anew. "
        "Or mark such a datum as missing, or choose another likelihood: a checkpoint's calls are "
        f"then used. {SMALL_REGION}{'.' if fixed and others_vary else LONGER_SEARCH}"
    )


def _flat(comparison: Comparison, evaluation: Evaluation) -> np.ndarray:
    assert comparison.layout is not None and evaluation.outputs is not None
    return comparison.layout.arrange(*evaluation.outputs, needed=())
