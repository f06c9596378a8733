"""Noticing a random simulator that was not declared so: one call is repeated, if there is cause."""

from functools import partial

from sale_botorch._runtime import one_thread
from sale_botorch.diagnostics import randomness
from sale_botorch.loop.record import Query, Record
from sale_botorch.models.observations import Note

# The calls among which noise is looked for. Fewer have too few close ones, and after the last the
# check `residuals` takes over.
FIRST_LOOK, LAST_LOOK = 28, 100
# It must also have shown so many calls ago. A sharp peak looks like noise only while it is found.
EARLIER = (0, 3, 6)


class Undeclared(RuntimeError):
    """Two calls at one point have shown that a simulator is random."""


def repeat(record: Record) -> Query | None:
    """The call to make again, if the outputs look random and none has been repeated yet."""
    comparison = record.comparison
    if comparison is None or comparison.stochastic or not FIRST_LOOK <= record.calls <= LAST_LOOK:
        return None
    if record.repeats or {q.x for q in record.pending} & {e.x for e in record.evaluations}:
        return None
    data, log_density = record.observations(), partial(comparison.log_density, record.space)
    with one_thread():
        for back in EARLIER:
            row = randomness.rough_call(data[: len(data) - back], log_density, comparison.axes)
            if row is None:
                return None
    U = record.space.to_unit(record.X)
    x = record.evaluations[int((U - data.X[row]).abs().sum(-1).nan_to_num(1).argmin())].x
    return Query(x, "ur", note=Note("residuals", len(data)))


def check_deterministic(record: Record) -> None:
    """Raise `Undeclared` if calls at one point differ by enough to matter."""
    comparison = record.comparison
    if comparison is None or comparison.stochastic or not record.repeats:
        return
    data, log_density = record.observations(), partial(comparison.log_density, record.space)
    pair = randomness.repeated_pair(data, comparison.axes)
    if pair is None or not randomness.differ(data, log_density, pair):
        return
    assert data.outputs is not None and comparison.layout is not None
    first, second = data.outputs[list(pair)]
    column = int((first - second).abs().argmax())
    raise Undeclared(
        f"The simulator is random: two calls at one point gave {first[column]:.6g} and "
        f"{second[column]:.6g} in {comparison.layout.entry(column)}. A posterior that ignored "
        "this would be far too narrow. Pass stochastic=True, and let the simulator take a seed: "
        "simulate(x, seed). The calls so far are used, from the same checkpoint or as data=."
    )
