"""Reading the user's own points and values: `x0`, `data` and `tell`."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.loop.record import Evaluation, Point, Query, Record
from sale_botorch.runs import calls
from sale_botorch.runs.returns import read_returns, read_values
from sale_botorch.space import Space
from sale_botorch.space.arrays import named_columns
from sale_botorch.space.space import VALUE_COLUMN
from sale_botorch.space.values import RETURNED_NAN
from sale_botorch.storage.settings import Settings, check_total

ROWS_SHOWN = 3
# Relative errors that rounding may add: to float32, and to the six digits of "%g".
FLOAT32_ERROR, TEXT_ERROR = 1.2e-7, 1e-5
# A point this close to a pending one, in widths of the starting region, is its answer.
MATCH_DISTANCE = 1e-3


def read_x0(space: Space, comparison: Comparison | None, x0: Any) -> tuple[Point, ...]:
    """The distinct points to evaluate first."""
    X = _within_bounds(space, _read_points(space, comparison, x0, "x0")[0], "x0")
    check_total(len(X), "x0")
    if not (possible := space.log_prior(X) > -math.inf).all():
        raise ValueError(f"The prior is zero at x0={X[~possible][0].tolist()}. Move that point.")
    if not (allowed := space.allows(X)).all():
        raise ValueError(f"constraint is false at x0={X[~allowed][0].tolist()}. Move that point.")
    return tuple(dict.fromkeys(map(tuple, X.tolist())))


def read_data(settings: Settings, data: Any) -> list[Evaluation]:
    """Evaluations from `(X, Y)`, `(X, Y, Yvar)` or a table, or a simulator's `(X, outputs)`."""
    space, comparison = settings.space, settings.comparison
    if comparison is not None and not (isinstance(data, tuple | list) and len(data) == 2):
        raise TypeError("For a simulator, data must be a pair (X, outputs), with a row a call.")
    if named_columns(data) is not None:
        data = (data, None)
    if not isinstance(data, tuple | list) or len(data) not in (2, 3):
        raise TypeError(
            f"data must be (X, Y), (X, Y, Yvar), or a DataFrame with a column for each parameter "
            f"and one called {VALUE_COLUMN!r}, not a {type(data).__name__}."
        )
    X, Y, Yvar = (*data, None)[:3]
    points = _within_bounds(space, _read_points(space, comparison, X, "data")[0], "data")
    check_total(len(points), "data")
    queries = [Query(tuple(x), "data") for x in points.tolist()]
    return _answers(settings, queries, X, Y, Yvar, "data")


def not_yet_in(record: Record, data: list[Evaluation]) -> list[Evaluation]:
    """The rows of `data` that a resumed run has not recorded before."""

    def key(evaluation: Evaluation) -> tuple[Point, float | None]:
        return record.place(evaluation.x), evaluation.key[1]

    recorded, new = Counter(map(key, record.evaluations) if data else ()), []
    for evaluation in data:
        recorded[this := key(evaluation)] -= 1
        if recorded[this] < 0:
            new.append(evaluation)
    return new


def read_told(
    settings: Settings, record: Record, X: Any, Y: Any, Yvar: Any, outputs: Any
) -> list[Evaluation]:
    """The evaluations of one `tell`, each joined to the pending query that it answers."""
    space, comparison = settings.space, settings.comparison
    if comparison is None and outputs is not None:
        raise TypeError("tell was given outputs, but the run has no likelihood=. Pass values as Y.")
    if comparison is not None and (outputs is None or Y is not None or Yvar is not None):
        raise TypeError(
            "This run has a likelihood, so it takes outputs and no values: tell(X, outputs=F)."
        )
    points, missing = _read_points(space, comparison, X, "X")
    check_total(len(record.evaluations) + len(points), f"Telling {len(points):,} points")
    matches = {row: record.pending[index] for row, index in _match(record, points).items()}
    for row, query in matches.items():
        filled = torch.where(missing[row], points.new_tensor(query.x), points[row])
        points[row] = filled.clamp(*space.bounds)
    queries, rounded = [], {}
    for row, x in enumerate(_within_bounds(space, points, "X")):
        queries.append(Query(tuple(x.tolist()), "told"))
        if row in matches:
            query = queries[row] = matches[row]
            # Coarser rounding can change the value, so the user's own point is then kept.
            asked = x.new_tensor(query.x)
            slack = TEXT_ERROR * torch.minimum(asked.abs(), space.widths)
            if (space.difference(x, asked).abs() > slack).any():
                queries[row], rounded[row] = replace(query, x=tuple(x.tolist())), query.x
    answers = _answers(settings, queries, X, Y if comparison is None else outputs, Yvar, "tell")
    return [
        replace(answer, details=queries[row].details, asked=rounded.get(row))
        for row, answer in enumerate(answers)
    ]


def read_seeds(settings: Settings, record: Record, X: Any) -> list[int]:
    """The seeds of points that were asked for, whether they are pending or told."""
    if settings.comparison is None or not settings.comparison.stochastic:
        raise ValueError("Only a stochastic simulator has seeds. Pass stochastic=True to SALE.")
    points = settings.comparison.points(X, "X")[0]
    told = {record.place(e.x): e.seed for e in record.evaluations if e.seed is not None}
    seeds = [told.get(record.place(tuple(x))) for x in points.tolist()]
    for row, index in _match(record, points).items():
        seeds[row] = record.pending[index].seed
    if None in seeds:
        raise ValueError(
            f"Row {seeds.index(None)} of X was not handed out by ask, so it has no seed. Call the "
            "simulator there with any seed of your own that no other call has had."
        )
    return [seed for seed in seeds if seed is not None]


def _read_points(
    space: Space, comparison: Comparison | None, X: Any, what: str
) -> tuple[Tensor, Tensor]:
    """The `n x d` points, and which of their nuisance parameters were left out."""
    if comparison is not None:
        return comparison.points(X, what)
    points = space.points(X, what)
    return points, torch.zeros_like(points, dtype=torch.bool)


def _answers(
    settings: Settings, queries: list[Query], X: Any, given: Any, Yvar: Any, what: str
) -> list[Evaluation]:
    """An evaluation for each query, from the values or the outputs that were `given`."""
    if (comparison := settings.comparison) is not None:
        returns = read_returns(given, len(queries), comparison.named, f"outputs of {what}")
        return calls.scored(comparison, list(map(calls.unscored, queries, returns)))
    rows = read_values(X, given, Yvar, len(queries), settings.noise == "returned", what)
    return [
        Evaluation(
            query.x,
            value,
            sd,
            query.branch,
            RETURNED_NAN if math.isnan(value) else None,
            derived=derived,
        )
        for query, (value, sd, derived) in zip(queries, rows, strict=True)
    ]


def _match(record: Record, X: Tensor) -> dict[int, int]:
    """For each row that answers a pending query, the index of that query. Closest pairs first."""
    pairs = []
    # A call does not depend on the nuisance parameters.
    columns = slice(None) if record.comparison is None else record.comparison.simulated
    for index, query in enumerate(record.pending):
        asked = X.new_tensor(query.x)
        slack = MATCH_DISTANCE * record.space.widths + FLOAT32_ERROR * asked.abs()
        distances = (record.space.difference(X, asked).abs() / slack)[:, columns].amax(dim=-1)
        for row in (distances <= 1).nonzero().flatten().tolist():
            # A repeat of an earlier evaluation answers nothing, however close it is.
            if distances[row] == 0 or not record.knows(tuple(X[row].tolist())):
                pairs.append((float(distances[row]), row, index))
    matches: dict[int, int] = {}
    for _, row, index in sorted(pairs):
        if row not in matches and index not in matches.values():
            matches[row] = index
    return matches


def _within_bounds(space: Space, X: Tensor, what: str) -> Tensor:
    """`X` after undoing a rounding across a bound, or an error that names the points outside."""
    inside = X.clamp(*space.bounds)
    slack = torch.minimum(FLOAT32_ERROR * inside.abs(), MATCH_DISTANCE * space.widths)
    outside = ~((X - inside).abs() <= slack)
    if outside.any():
        cases = [
            f"row {row} has {space.names[column]}={X[row, column].item()!r}, not within "
            f"{space.parameters[column].bounds}"
            for row, column in outside.nonzero()[:ROWS_SHOWN].tolist()
        ]
        raise ValueError(
            f"{int(outside.any(dim=-1).sum())} of the {len(X)} points of {what} are outside the "
            f"bounds or not finite: {'; '.join(cases)}. Drop those rows, or widen the bounds."
        )
    return inside
