"""Reading the arguments that declare the parameters."""

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

from scipy import stats

from sale_botorch.space.boxes import Interval, default_names, read_box
from sale_botorch.space.parameter import Parameter
from sale_botorch.space.priors import Prior, read_prior
from sale_botorch.space.priors.joint import membership, with_marginals

# The columns that hold the values in a table of evaluations.
VALUE_COLUMN, SD_COLUMN = "log_density", "log_density_sd"
# The sampler factors a dense matrix of this size many times a round.
MOST_PARAMETERS = 1000


def read_parameters(
    bounds: Any, prior: Any, plausible: Any, log_scale: Any, periodic: Any, by_name: bool
) -> tuple[Parameter, ...]:
    """The parameters in their declared order. With `by_name`, that order does not matter."""
    names, box, priors = _read_ranges(bounds, prior, by_name)
    start = {} if plausible is None else read_box(plausible, "plausible", names)
    _check_known(start, names, "plausible")
    logs = _read_choice(log_scale, names, "log_scale")
    circles = _read_choice(periodic, names, "periodic")
    parameters = tuple(
        Parameter(n, box.get(n), priors.get(n), start.get(n), n in logs, n in circles)
        for n in names
    )
    for p in parameters:
        if membership(priors.get(p.name)) and (p.fixed is not None or p.periodic):
            raise ValueError(
                f"{p.name!r} has a joint prior, so it cannot be fixed or periodic. Leave it out of "
                "that prior, and give the others their distribution given its value."
            )
    if all(parameter.fixed is not None for parameter in parameters):
        raise ValueError(
            f"bounds fixes every parameter of {list(names)}, so there is nothing to infer. Give "
            "at least one a pair (low, high)."
        )
    return parameters


def _check_count(count: int) -> None:
    if count > MOST_PARAMETERS:
        raise ValueError(
            f"There are {count:,} parameters, and the limit is {MOST_PARAMETERS:,}. For a field, "
            "infer the coefficients of the leading eigenvectors of its prior covariance."
        )


def _check_known(chosen: Iterable[Any], names: Sequence[str], what: str) -> None:
    if unknown := [name for name in chosen if name not in names]:
        raise ValueError(f"{what} names {unknown}, but the parameters are {list(names)}.")


def _read_choice(choice: Any, names: Sequence[str], what: str) -> list[Any]:
    """Some of the parameters, given by name or by position."""
    if isinstance(choice, str):
        choice = [choice]
    if isinstance(choice, Mapping) or not isinstance(choice, Iterable | None):
        raise TypeError(f"{what} must be a list of names, not {choice!r}.")
    by_index = dict(enumerate(names))
    chosen = [
        by_index.get(int(key), key)
        if isinstance(key, Integral) and not isinstance(key, bool)
        else key
        for key in (() if choice is None else choice)
    ]
    _check_known(chosen, names, what)
    return chosen


def _read_ranges(
    bounds: Any, prior: Any, by_name: bool
) -> tuple[tuple[str, ...], dict[str, Interval], dict[str, Prior]]:
    """The names in their declared order, and the bounds and priors of those that have them."""
    if not isinstance(prior, Mapping | list | tuple | None):
        raise TypeError(f"prior must be a dict, {{name: distribution}}, not {prior!r}.")
    if isinstance(prior, Mapping):
        _check_count(sum(len(key) for key in prior if isinstance(key, tuple)))
    prior = with_marginals(prior) if isinstance(prior, Mapping) else prior
    labels = list(prior) if isinstance(prior, Mapping) and prior else None
    box = {} if bounds is None else read_box(bounds, "bounds", labels, numbers=True)
    if isinstance(prior, list | tuple):
        if box and len(box) != len(prior):
            raise ValueError(f"prior has {len(prior)} entries, but bounds has {len(box)}.")
        prior = dict(zip(box or default_names(len(prior)), prior, strict=True))
    _check_count(
        sum(name not in box or box[name][0] < box[name][1] for name in {*box, *(prior or ())})
    )
    # Hundreds of parameters often share one distribution, which is then read once.
    read: dict[int, Prior] = {}
    for name, entry in (prior or {}).items():
        read[id(entry)] = read.get(id(entry)) or read_prior(entry, name)
    priors = {name: read[id(entry)] for name, entry in (prior or {}).items()}
    names = tuple(box if priors.keys() <= box.keys() else priors)
    if not names:
        raise ValueError("There are no parameters. Pass bounds={name: (low, high)}, or a prior.")
    fixed = [name for name, (low, high) in box.items() if low == high]
    if by_name:
        names += tuple(name for name in fixed if name not in names)
    if extra := [name for name in box if name not in names]:
        raise ValueError(
            f"bounds names {extra} and prior names {[name for name in priors if name not in box]}, "
            "which the other lacks. One of the two must list every parameter, to set their order. "
            "In bounds, (None, None) leaves the range to the prior."
        )
    for name in names:
        if not isinstance(name, str) or not name:
            raise TypeError(f"Parameter names must be non-empty strings, not {name!r}.")
        if name in (VALUE_COLUMN, SD_COLUMN):
            raise ValueError(f"{name!r} names a column of values in `data`. Rename the parameter.")
        if priors and name not in priors and name not in fixed:
            low, high = box[name]
            if not math.isfinite(high - low):
                raise ValueError(f"prior leaves out {name!r}, which is unbounded. Give it one.")
            priors[name] = read_prior(stats.uniform(low, high - low), name)
    return names, box, priors
