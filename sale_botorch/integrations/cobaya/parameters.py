"""What a Cobaya input says about its parameters, beyond their priors."""

import math
from inspect import getfullargspec
from typing import Any

import numpy as np
from cobaya.model import Model
from cobaya.tools import get_external_function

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


class Derived:
    """The derived parameters, as far as they follow from the sampled ones with no likelihood call.

    Attributes:
        unknown: Those that need the output of a theory code or a likelihood.
    """

    def __init__(self, model: Model) -> None:
        self._parameterization = model.parameterization
        infos = self._parameterization.derived_params_info()
        self._names = list(infos)
        waiting = {
            name: get_external_function(info["derived"])
            for name, info in infos.items()
            if info["derived"] is not True
        }
        known = set(self._parameterization.input_params())
        self._steps: list[tuple[str, Any, list[str]]] = []
        while ready := [n for n, f in waiting.items() if known.issuperset(getfullargspec(f).args)]:
            for name in ready:
                function = waiting.pop(name)
                self._steps.append((name, function, getfullargspec(function).args))
                known.add(name)
        self.unknown = [name for name in self._names if name not in known]

    def __call__(self, x: np.ndarray) -> list[float]:
        """Every derived parameter at a point of the sampled ones, NaN where unknown."""
        values = dict(self._parameterization.to_input(x))
        for name, function, arguments in self._steps:
            values[name] = function(*(values[argument] for argument in arguments))
        return [values.get(name, math.nan) for name in self._names]
