"""Whether the model fits the data: four checks of the residuals, and what to try if one fails."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from sale_botorch.diagnostics import Diagnostic
from sale_botorch.likelihoods import Binomial, LogNormal, NegativeBinomial, Poisson, StudentT
from sale_botorch.likelihoods.dataset import DataSet
from sale_botorch.likelihoods.errors import ErrorModel
from sale_botorch.results import residuals

# A right model fails each check at most this often, so one of the four in about 2% of runs.
LEVEL = 0.005
# Thousands of data show faults that change no conclusion. Smaller effects than these pass: they
# move an interval by about 5%.
SIZE_RATIO, CORRELATION, SPREAD_RATIO = 1.05, 0.05, 1.2
# Squares of residuals up to this size stay finite.
LARGEST = 1e100
OUTLIERS_NAMED = 3
PASSED = {
    "size": "The residuals are as large as the likelihood expects.",
    "correlation": "Neighbouring residuals are no more alike than the likelihood expects.",
    "spread": "The residuals are of one size, whatever the output or the position.",
    "outliers": "No datum lies further from the model than chance allows.",
}


class Misfit(NamedTuple):
    """A data set's `n x k` residuals and outputs at posterior draws, and its tests' level."""

    term: DataSet
    Z: np.ndarray
    F: np.ndarray
    level: float


def check_fit(
    sets: Sequence[DataSet], F: Tensor, X: Tensor, rng: np.random.Generator
) -> dict[str, Diagnostic]:
    """The checks of bound likelihoods, given the `n x m` outputs at `n x d` posterior draws."""
    faults: dict[str, list[str]] = {name: [] for name in PASSED}
    for number, term in enumerate(sets, 1):
        outputs = term.at_data(term.select(F))
        Z = np.nan_to_num(term.residuals(outputs, X, rng)).clip(-LARGEST, LARGEST)
        misfit = Misfit(term, Z, outputs.numpy(), LEVEL / len(sets))
        patterns = _for_patterns(misfit)
        which = f"In {term.output!r}: " if term.output else f"In data set {number}: "
        for name, check in _CHECKS.items():
            if fault := check(misfit if name == "size" else patterns):
                faults[name].append(which * (len(sets) > 1) + fault)
    if faults["outliers"] and faults["spread"]:
        faults["outliers"].append("An uneven spread makes outliers too, so mend that first.")
    found = {
        name: Diagnostic(not said, " ".join(said) or PASSED[name]) for name, said in faults.items()
    }
    return found if sets else {}


def _for_patterns(misfit: Misfit) -> Misfit:
    """Errors that are overstated let the draws wander, which would read as a pattern."""
    if (size := residuals.size(misfit.Z)).p >= misfit.level or size.effect > 1:
        return misfit
    mean = misfit.Z.mean(0, keepdims=True)
    # Data with no noise at all leave only the error of that mean.
    noisy = np.square(mean).mean() > misfit.Z.var(0).mean()
    return misfit._replace(Z=mean * noisy, F=misfit.F.mean(0, keepdims=True))


def _size(misfit: Misfit) -> str:
    term, Z = misfit.term, misfit.Z
    if not _differs(test := residuals.size(Z), misfit.level, SIZE_RATIO):
        return ""
    opening = f"The residuals are {_times(test.effect)} as large as the likelihood expects."
    ordinary = residuals.outliers(Z) >= misfit.level
    if test.effect > 1 and ordinary.any() and residuals.size(Z[:, ordinary]).p >= misfit.level:
        return f"{opening} The outliers alone account for that."
    named = [
        name for key, name in term.inferred.items() if key not in ("correlation", "length", "df")
    ]
    if named:
        return f"{opening} The bounds or the prior of {_listed(named)} may be too tight."
    if isinstance(term, ErrorModel) and not _has_cov(term):
        if test.effect < 1:
            return f'{opening} Is sd overstated, or a variance? Try it as a parameter: sd="sigma".'
        return f'{opening} Check the units, then try jitter="s", or sd="sigma" as a parameter.'
    if test.effect > 1 and isinstance(term, Poisson | NegativeBinomial):
        return f"{opening} Try NegativeBinomial, with its dispersion as a parameter."
    if isinstance(term, Binomial):
        return f"{opening} Check trials, and whether they are independent."
    suspect = "cov and its units" if _has_cov(term) else "that the data are raw counts"
    return f"{opening} Check {suspect}."


def _correlation(misfit: Misfit) -> str:
    term, series = misfit.term, misfit.term.series
    test = residuals.correlation(misfit.Z[:, series.order], series.linked)
    if test.p >= misfit.level or abs(test.effect) < CORRELATION:
        return ""
    opening = f"Neighbouring residuals have a correlation of {test.effect:.2f}"
    if term.has("correlation") or term.has("discrepancy"):
        opening += " beyond what the likelihood allows for"
    if test.effect > 0:
        opening += ", so the intervals are too narrow"
    remedies = []
    if isinstance(term, ErrorModel) and not _has_cov(term):
        remedies += ['correlation="phi"'] * (not term.has("correlation"))
        smooth = test.effect > 0 and not (term.has("discrepancy") or isinstance(term, StudentT))
        remedies += ["a discrepancy if the model has a smooth bias"] * smooth
    if remedies and "censored" not in term.arguments:
        return f"{opening}. Try {', or '.join(remedies)}."
    if named := [term.inferred[k] for k in ("correlation", "length") if k in term.inferred]:
        return f"{opening}. The bounds of {_listed(named)} may be too tight."
    return f"{opening}. Look in the fit plot for what the model misses."


def _spread(misfit: Misfit) -> str:
    term = misfit.term
    by_output = residuals.spread(
        misfit.Z, np.abs(misfit.F) if isinstance(term, ErrorModel) else misfit.F
    )
    by_position = residuals.spread(misfit.Z, term.series.at)
    if not any(_differs(test, misfit.level / 2, SPREAD_RATIO) for test in (by_output, by_position)):
        return ""
    free = isinstance(term, ErrorModel) and not _has_cov(term)
    remedy = " Give each part of the data a likelihood with its own sd." * free
    if not _differs(by_output, misfit.level, SPREAD_RATIO):
        ratio = _times(by_position.effect)
        return f"The residuals are {ratio} as large in the last third as in the first.{remedy}"
    if free and "relative" in term.inferred:
        remedy = f" Try LogNormal or a jitter, or wider bounds for {term.inferred['relative']}."
    elif free and by_output.effect > 1 and not isinstance(term, LogNormal):
        remedy = ' Try relative="b", or LogNormal.'
    elif free and by_output.effect < 1 and (isinstance(term, LogNormal) or term.has("relative")):
        remedy = ' Try Gaussian with both sd="a" and relative="b".'
    elif isinstance(term, Poisson) and by_output.effect > 1:
        remedy = " Try NegativeBinomial."
    return (
        f"The residuals are {_times(by_output.effect)} as large where the output is high as where "
        f"it is low.{remedy or ' Look at them in the fit plot.'}"
    )


def _outliers(misfit: Misfit) -> str:
    term, typical = misfit.term, np.median(misfit.Z, 0)
    found = np.flatnonzero(residuals.outliers(misfit.Z) < misfit.level)
    if not len(found):
        return ""
    values, places = term.observed.ravel()[term.present], []
    for datum in sorted(found.tolist(), key=lambda i: -abs(typical[i]))[:OUTLIERS_NAMED]:
        at = f" at {term.series.at[datum]:g}" * ("at" in term.arguments)
        side = "above" if typical[datum] > 0 else "below"
        label = f"{'label' if any(term.labels or ()) else 'index'} {term.name(datum)}"
        places.append(f"{label} ({values[datum]:g}{at}, {abs(typical[datum]):.3g} sd {side} it)")
    if len(found) > OUTLIERS_NAMED:
        places.append(f"{len(found) - OUTLIERS_NAMED} more")
    count = "One datum lies" if len(found) == 1 else f"{len(found)} data lie"
    remedy = "Check such data, and mark as missing what is wrong."
    if isinstance(term, StudentT):
        remedy += " If they are real, lower df."
    elif isinstance(term, ErrorModel) and not (_has_cov(term) or term.has("discrepancy")):
        remedy += " If they are real, try StudentT."
    return f"{count} far from the model: {_listed(places)}. {remedy}"


_CHECKS: dict[str, Callable[[Misfit], str]] = {
    "size": _size,
    "correlation": _correlation,
    "spread": _spread,
    "outliers": _outliers,
}


def _differs(test: residuals.Test, level: float, ratio: float) -> bool:
    return test.p < level and not 1 / ratio < test.effect < ratio


def _has_cov(term: DataSet) -> bool:
    return "cov" in term.arguments


def _times(ratio: float) -> str:
    return (
        f"{ratio:,.0f} times" if 10 <= ratio < 1e6 else f"{ratio:.{2 + (1 < ratio < 1.1)}g} times"
    )


def _listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
