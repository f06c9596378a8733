"""What a Cobaya input says about its parameters, beyond their priors."""

import math

import numpy as np
from cobaya.conventions import get_chi2_name
from cobaya.model import Model

# Half the plausible range, in the widths that `ref` or `proposal` give. Those are meant to be
# about the posterior's own, or less.
PLAUSIBLE_WIDTHS = 3.0


def plausible_ranges(model: Model) -> dict[str, tuple[float, float]]:
    """A range around `ref`, within the prior, for each parameter that also states a width."""
    ranges = {}
    infos = model.parameterization.sampled_params_info().items()
    for (name, info), ref, (low, high) in zip(
        infos, model.prior.ref_pdf, model.prior.bounds(), strict=True
    ):
        centre, width = ref, 0.0
        if hasattr(ref, "interval"):
            # The central 68% exists also where the sd does not.
            centre, width = ref.median(), float(np.ptp(ref.interval(0.68))) / 2
        reach = PLAUSIBLE_WIDTHS * max(width, float(info.get("proposal") or 0.0))
        if reach > 0 and low <= centre <= high:
            ranges[name] = (float(max(centre - reach, low)), float(min(centre + reach, high)))
    return ranges


def reference_point(model: Model) -> list[float] | None:
    """The point that `ref` names, if it is a number for every parameter and the prior allows it."""
    prior = model.prior
    if prior.reference_is_pointlike and prior.logp(np.array(prior.ref_pdf)) > -math.inf:
        return list(prior.ref_pdf)
    return None


def periodic_parameters(model: Model) -> list[str]:
    """The sampled parameters that are declared periodic."""
    infos = model.parameterization.sampled_params_info()
    return [name for name, info in infos.items() if info.get("periodic")]


def derived_values(
    model: Model, x: np.ndarray, outputs: dict[str, float], loglikes: list[float]
) -> list[float]:
    """Every derived parameter at a point, given the output parameters there. NaN where unknown."""
    parameterization = model.parameterization
    known = dict.fromkeys(parameterization.output_params(), math.nan) | outputs
    totals: dict[str, float] = {}
    for (name, likelihood), value in zip(model.likelihood.items(), loglikes, strict=True):
        for column in map(get_chi2_name, {name, *likelihood.type_list}):
            totals[column] = totals.get(column, 0.0) - 2 * value
    parameterization.to_input(x)
    return list(parameterization.to_derived(known | totals).values())
