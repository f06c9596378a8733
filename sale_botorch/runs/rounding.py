"""A program that is given rounded values is recorded at the point that it saw."""

from dataclasses import replace
from typing import Any

from sale_botorch.loop.record import Query
from sale_botorch.space import Space


def as_seen(function: Any, space: Space, query: Query) -> Query:
    """`query` at the values that the number formats of a `Program` leave, or else `query` itself.

    Raises:
        ValueError: If a format cannot spell its parameter's range.
    """
    if not (formats := getattr(type(function), "number_formats", None)):
        return query
    x = dict(zip(space.names, query.x, strict=True))
    bounds = dict(zip(space.names, space.bounds.T.tolist(), strict=True))
    for one in formats(function):
        if one.name in x:
            one.check(*bounds[one.name])
            x[one.name] = one.within(x[one.name], *bounds[one.name])
    return query if (seen := tuple(x.values())) == query.x else replace(query, x=seen)
