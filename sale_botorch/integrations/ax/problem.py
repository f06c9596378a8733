"""An Ax search space read as an inference problem: its free parameters and constraints."""

from typing import Any

import torch
from ax.core.parameter import DerivedParameter, FixedParameter, ParameterType, RangeParameter
from ax.core.search_space import SearchSpace
from ax.exceptions.core import UnsupportedError
from torch import Tensor

from sale_botorch.space import Space
from sale_botorch.storage.settings import check_dimension

# Ax's own slack in a constraint, within which it accepts a trial.
_SLACK = 1e-8


class Problem:
    """The free parameters of a search space, and the linear constraints on them.

    Attributes:
        held: The value of each parameter that is fixed, or has been disabled.
    """

    def __init__(self, search_space: SearchSpace) -> None:
        self.search_space = search_space.clone()
        self.held: dict[str, Any] = {}
        self._free: dict[str, RangeParameter] = {}
        for name, parameter in self.search_space.parameters.items():
            if isinstance(parameter, FixedParameter):
                self.held[name] = parameter.value
            elif isinstance(parameter, DerivedParameter):
                continue
            elif parameter.is_disabled and not parameter.is_hierarchical:
                self.held[name] = parameter.cast(parameter.default_value)
            else:
                self._free[name] = _continuous(parameter)
        if not self._free:
            raise UnsupportedError("Every parameter is fixed. SALE needs a float range to infer.")
        try:
            check_dimension(len(self._free))
        except ValueError as error:
            raise UnsupportedError(str(error)) from None
        self.space = Space(
            {name: (parameter.lower, parameter.upper) for name, parameter in self._free.items()},
            log_scale=[name for name, parameter in self._free.items() if parameter.log_scale],
            pass_as="dict",
        )
        rows, limits = [], []
        for constraint in self.search_space.parameter_constraints:
            weights = constraint.constraint_dict
            if getattr(constraint, "is_equality", False):
                raise UnsupportedError(
                    f"{constraint} leaves no volume for a posterior density. Solve it for one "
                    "parameter, and make that a derived parameter."
                )
            rows.append([weights.get(name, 0.0) for name in self._free])
            spent = sum(w * self.held[name] for name, w in weights.items() if name in self.held)
            limits.append(constraint.bound - spent)
        self._weights, self._limits = self.tensor(rows), torch.tensor(limits, dtype=torch.float64)

    @property
    def constrained(self) -> bool:
        return len(self._limits) > 0

    def allowed(self, U: Tensor) -> Tensor:
        """Which of the `... x d` points of the unit cube give trials that obey the constraints."""
        columns = zip(self.space.from_unit(U).unbind(-1), self._free.values(), strict=True)
        X = torch.stack([x if p.digits is None else x.round(decimals=p.digits) for x, p in columns])
        return (X.movedim(0, -1) @ self._weights.T <= self._limits).all(-1)

    def parameterization(self, u: Tensor) -> dict[str, Any]:
        """The value of every parameter, fixed and derived too, at a point of the unit cube."""
        parameters, x = self.search_space.parameters, self.space.from_unit(u).tolist()
        values: dict[str, Any] = {
            name: p.cast(v) for (name, p), v in zip(self._free.items(), x, strict=True)
        }
        values |= self.held
        for name, parameter in parameters.items():
            if isinstance(parameter, DerivedParameter):
                values[name] = parameter.compute(values)
        return {name: values[name] for name in parameters}

    def point(self, arm: dict[str, Any]) -> tuple[float, ...] | str:
        """An arm's free parameters, or why it lies outside the search space.

        An arm from before a parameter was added had that parameter's backfill value.
        """
        known = {name: value for name, value in arm.items() if value is not None}
        values: dict[str, Any] = self.search_space.backfill_values() | known
        if missing := [name for name in (*self._free, *self.held) if name not in values]:
            return f"no value for {missing}"
        if extra := [name for name in values if name not in self.search_space.parameters]:
            return f"a value for {extra}"
        if moved := [name for name, value in self.held.items() if values[name] != value]:
            return f"another value of {moved}"
        # Ax's own check has an absolute tolerance, which a range near 1e-9 fits inside.
        if beyond := [n for n, p in self._free.items() if not p.lower <= values[n] <= p.upper]:
            return f"{beyond} out of range"
        x = tuple(float(values[name]) for name in self._free)
        if (self._weights @ self.tensor([x])[0] > self._limits + _SLACK).any():
            return "a constraint is broken"
        return x

    def tensor(self, points: list[Any]) -> Tensor:
        """Points as `n x d`."""
        return torch.tensor(points, dtype=torch.float64).reshape(-1, len(self._free))


def _continuous(parameter: Any) -> RangeParameter:
    if not isinstance(parameter, RangeParameter):
        kind = "a choice parameter, or a range with a step_size"
    elif parameter.parameter_type is not ParameterType.FLOAT:
        kind = "an integer parameter"
    elif parameter.is_fidelity:
        kind = "a fidelity"
    else:
        return parameter
    raise UnsupportedError(
        f"SALE infers continuous parameters, and {parameter.name!r} is {kind}. Make it a plain "
        "range with parameter_type='float', or fix it to one value."
    )
