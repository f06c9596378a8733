"""The rows of `predictions.csv`: the posterior of each output of `[[predict]]`."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from sale_botorch.cli.axes import Curve
from sale_botorch.evaluation.tables.dates import LOCAL, Axis
from sale_botorch.results.result import Result

PREDICTION_COLUMNS = ("name", "at", "mean", "sd", "2.5%", "50%", "97.5%", "emulation error")
LEVELS = (0.025, 0.5, 0.975)
# Draws times outputs that are held at once, and the bounds on the number of draws.
MOST_NUMBERS, FEWEST_DRAWS, MOST_DRAWS = 10_000_000, 100, 2000


def prediction_rows(result: Result, curves: list[Curve]) -> list[list[Any]]:
    """The spread includes the emulator's own error, and not the noise of new data."""
    try:
        size = sum(part.numel() for part in result.predict(result.sample(1, seed=0)).mean.values())
    except (ValueError, RuntimeError):
        # No call of a log density has given any of them.
        return []
    count = int(np.clip(MOST_NUMBERS // size, FEWEST_DRAWS, MOST_DRAWS))
    means, sds = result.predict(result.sample(count, seed=0))
    rng, rows = np.random.default_rng(0), []
    for curve in (curve for curve in curves if curve.name in means):
        mean, sd = (part[curve.name].reshape(count, -1).numpy() for part in (means, sds))
        draws = mean + sd * rng.standard_normal(mean.shape)
        # A quantity is reported where it exists, which may be nowhere.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            figures = [np.nanmean(draws, 0), np.nanstd(draws, 0), *np.nanquantile(draws, LEVELS, 0)]
            figures.append(np.sqrt(np.nanmean(sd**2, 0)))
        for at, numbers in zip(
            _positions(curve, mean.shape[1]), np.transpose(figures), strict=True
        ):
            rows.append([curve.name, at, *("" if np.isnan(x) else float(x) for x in numbers)])
    return rows


def _positions(curve: Curve, count: int) -> list[Any]:
    if curve.positions is None or len(curve.positions) != count:
        return [""] if count == 1 else list(range(1, count + 1))
    shown = Axis(np.array(curve.positions), LOCAL).shown
    return list(map(shown, curve.positions)) if curve.dated else curve.positions
