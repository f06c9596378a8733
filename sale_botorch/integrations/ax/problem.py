"""An Ax experiment read as an inference problem: its parameters, constraints and trials."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import torch
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.parameter import DerivedParameter, FixedParameter, ParameterType, RangeParameter
from ax.core.search_space import SearchSpace
from ax.exceptions.core import UnsupportedError, UserInputError
from torch import Tensor

from sale_botorch.models.observations import Observations
from sale_botorch.space import Space
from sale_botorch.space.values import as_log_density


@dataclass(frozen=True)
class Evaluation:
    """An arm of a finished trial. `value` is the log density, or None if the trial failed."""

    trial_index: int
    x: tuple[float, ...]
    value: float | None
    noise_var: float = 0.0
    failure: str | None = field(default=None, compare=False)


class Problem:
    """The free parameters of a search space, and the linear constraints on them."""

    def __init__(self, search_space: SearchSpace) -> None:
        self.search_space = search_space.clone()
        free = {}
        for name, parameter in self.search_space.parameters.items():
            if isinstance(parameter, FixedParameter | DerivedParameter):
                continue
            if not isinstance(parameter, RangeParameter):
                kind = "a choice parameter, or a range with a step_size"
            elif parameter.parameter_type is not ParameterType.FLOAT:
                kind = "an integer parameter"
            else:
                free[name] = parameter
                continue
            raise UnsupportedError(
                f"SALE infers continuous parameters, and {name!r} is {kind}. Make it a range "
                "with parameter_type='float', or fix it to one value."
            )
        if not free:
            raise UnsupportedError("Every parameter is fixed. SALE needs a float range to infer.")
        self.space = Space(
            {name: (parameter.lower, parameter.upper) for name, parameter in free.items()},
            log_scale=[name for name, parameter in free.items() if parameter.log_scale],
            pass_as="dict",
        )
        constraints = self.search_space.parameter_constraints
        for constraint in constraints:
            if getattr(constraint, "is_equality", False):
                raise UnsupportedError(
                    f"{constraint} leaves no volume for a posterior density. Solve it for one "
                    "parameter, and make that a derived parameter."
                )
        rows = [[c.constraint_dict.get(name, 0.0) for name in free] for c in constraints]
        self._weights = torch.tensor(rows, dtype=torch.float64).reshape(-1, len(free))
        self._limits = torch.tensor([c.bound for c in constraints], dtype=torch.float64)

    @property
    def constrained(self) -> bool:
        return len(self._limits) > 0

    def allowed(self, U: Tensor) -> Tensor:
        """Which of the `... x d` points of the unit cube satisfy the constraints."""
        return (self.space.from_unit(U) @ self._weights.T <= self._limits).all(-1)

    def parameterization(self, u: Tensor) -> dict[str, Any]:
        """The value of every parameter, fixed and derived too, at a point of the unit cube."""
        parameters = self.search_space.parameters
        x = self.space.from_unit(u).tolist()
        values: dict[str, Any] = dict(zip(self.space.names, x, strict=True))
        values |= {n: p.value for n, p in parameters.items() if isinstance(p, FixedParameter)}
        values = {name: parameters[name].cast(value) for name, value in values.items()}
        for name, parameter in parameters.items():
            if isinstance(parameter, DerivedParameter):
                values[name] = parameter.compute(values)
        return {name: values[name] for name in parameters}

    def read_trials(self, experiment: Experiment, data: Data) -> tuple[list[Evaluation], Tensor]:
        """The finished evaluations, and the `m x d` points of the unit cube that are pending."""
        weights = objective_weights(experiment)
        reports = {
            (row.trial_index, row.arm_name, row.metric_signature): (row.mean, row.sem)
            for row in data.df.itertuples()
        }
        evaluations, pending, outside = [], [], []
        for index, trial in sorted(experiment.trials.items()):
            for arm in [] if trial.status.is_stale else trial.arms:
                x = self._point(arm.parameters)
                reported = [reports.get((index, arm.name, metric)) for metric in weights]
                if x is None:
                    outside.append(index)
                elif trial.status.is_failed:
                    cause = trial.status_reason or "marked as failed"
                    evaluations.append(Evaluation(index, x, None, failure=cause))
                elif trial.status.is_completed and None not in reported:
                    evaluations.append(_evaluation(index, x, list(weights.values()), reported))
                else:
                    # As in Ax, an abandoned point stays pending and is not suggested again.
                    pending.append(x)
        if outside:
            warnings.warn(
                f"SALE leaves out trials {outside}, which lie outside the search space.",
                stacklevel=2,
            )
        return evaluations, self.space.to_unit(self._tensor(pending))

    def tensors(self, evaluations: list[Evaluation]) -> tuple[Tensor, Tensor]:
        """The `n x d` points and their `n` log densities, NaN for a failed trial."""
        X = self._tensor([evaluation.x for evaluation in evaluations])
        return X, X.new_tensor([math.nan if e.value is None else e.value for e in evaluations])

    def observations(self, evaluations: list[Evaluation]) -> Observations:
        """The evaluations as the engine takes them."""
        X, values = self.tensors(evaluations)
        return Observations(
            self.space.to_unit(X),
            as_log_density(values) + self.space.log_warp(X),
            X.new_tensor([evaluation.noise_var for evaluation in evaluations]),
        )

    def _tensor(self, points: list[tuple[float, ...]]) -> Tensor:
        return torch.tensor(points, dtype=torch.float64).reshape(-1, self.space.dim)

    def _point(self, parameters: dict[str, Any]) -> tuple[float, ...] | None:
        if not self.search_space.check_membership(parameters):
            return None
        x = tuple(float(parameters[name]) for name in self.space.names)
        # Ax's own check has an absolute tolerance, which a range near 1e-9 fits inside.
        return x if self.space.contains(self._tensor([x])).all() else None


def objective_weights(experiment: Experiment) -> dict[str, float]:
    """The weight of each metric in the log density, which is the objective that Ax maximises."""
    config = experiment.optimization_config
    if config is None:
        raise UnsupportedError(
            "The experiment has no objective. Call "
            "client.configure_optimization(objective='log_density') first."
        )
    if config.is_moo_problem:
        raise UnsupportedError(
            f"SALE needs one objective, the log density, not {config.objective}. To add terms, "
            "write a sum such as 'log_likelihood + log_prior'."
        )
    if config.outcome_constraints:
        raise UnsupportedError(
            f"SALE does not support the outcome constraints {config.outcome_constraints}. Remove "
            "them, and report a log density of -1e30 where they are violated."
        )
    return dict(config.objective.metric_weights)


def _evaluation(
    index: int, x: tuple[float, ...], weights: list[float], reported: list[Any]
) -> Evaluation:
    terms = list(zip(weights, reported, strict=True))
    value = sum(weight * float(mean) for weight, (mean, _) in terms)
    noise_var = sum((weight * sem) ** 2 for weight, (_, sem) in terms if not math.isnan(sem))
    if math.isnan(value):
        return Evaluation(index, x, None, failure="reported NaN")
    if value == math.inf or noise_var == math.inf:
        raise UserInputError(
            f"Trial {index} has a log density of {value} with a SEM of {math.sqrt(noise_var)}, "
            f"and neither can be +inf. Correct it with client.attach_data({index}, ...)."
        )
    return Evaluation(index, x, value, noise_var)
