"""An Ax experiment's trials, read as calls of a log density."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.exceptions.core import UnsupportedError, UserInputError

from sale_botorch.integrations.ax.problem import Problem


@dataclass(frozen=True)
class Evaluation:
    """An arm of a finished trial. `value` is the log density, or None if the call failed."""

    trial_index: int
    arm_name: str
    x: tuple[float, ...]
    value: float | None
    noise_var: float = 0.0
    failure: str | None = field(default=None, compare=False)


class Trials(NamedTuple):
    """Finished calls, awaited arms, the count of completed trials, and a fault to report."""

    evaluations: list[Evaluation]
    pending: list[tuple[int, str, tuple[float, ...]]]
    completed: int
    unreported: str | None


def read_trials(problem: Problem, experiment: Experiment, data: Data) -> Trials:
    """Sort every arm that lies in the search space into finished and pending."""
    weights = objective_weights(experiment)
    reports = {
        (row.trial_index, row.arm_name, row.metric_signature): (row.mean, row.sem)
        for row in data.df.itertuples()
    }
    completed = {index for index, trial in experiment.trials.items() if trial.status.is_completed}
    # For each metric, the last completed trial that reports it.
    latest = dict.fromkeys(weights, -1)
    latest |= {m: index for index, _, m in sorted(reports) if index in completed and m in weights}
    evaluations, pending, outside = [], [], {}
    for index, trial in sorted(experiment.trials.items()):
        status = trial.status
        if status.is_stale or (status.is_abandoned and trial.time_run_started is None):
            continue
        abandoned = {arm.name for arm in trial.abandoned_arms}
        for arm in trial.arms:
            x = problem.point(arm.parameters)
            reported = [reports.get((index, arm.name, metric)) for metric in weights]
            if isinstance(x, str):
                outside[index] = x
                continue
            call = index, arm.name, x
            if status.is_failed or status.is_abandoned or arm.name in abandoned:
                # `run_trials` abandons the trial of a simulator that crashed.
                mark = "marked as failed" if status.is_failed else "abandoned"
                evaluations.append(Evaluation(*call, None, failure=trial.status_reason or mark))
            elif status.is_completed and None not in reported:
                evaluations.append(_evaluation(*call, list(weights.values()), reported))
            elif status.is_completed and index < min(latest.values()):
                # Data may follow a trial's completion, but later trials have brought theirs.
                evaluations.append(Evaluation(*call, None, failure="no value reported"))
            else:
                pending.append(call)
    if outside:
        warnings.warn(
            f"SALE leaves out trials {list(outside)}, which lie outside the search space: "
            f"{'; '.join(dict.fromkeys(outside.values()))}.",
            stacklevel=2,
        )
    missing = [metric for metric, index in latest.items() if index < 0]
    seen = sorted({metric for *_, metric in reports})
    unreported = (
        f"The objective needs the metrics {missing}, and none of the {len(completed)} completed "
        f"trials reports them. They report {seen}. Attach the missing data, or call "
        "client.configure_optimization with a weighted sum of those, such as '0.5 * log_density'."
    )
    fault = unreported if missing and completed else None
    return Trials(evaluations, pending, len(completed), fault)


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
    index: int, arm: str, x: tuple[float, ...], weights: list[float], reported: list[Any]
) -> Evaluation:
    terms = list(zip(weights, reported, strict=True))
    value = sum(weight * float(mean) for weight, (mean, _) in terms)
    noise_var = sum((weight * sem) ** 2 for weight, (_, sem) in terms if not math.isnan(sem))
    if math.isnan(value):
        return Evaluation(index, arm, x, None, failure="reported NaN")
    if value == math.inf or noise_var == math.inf:
        raise UserInputError(
            f"Trial {index} has a log density of {value} with a SEM of {math.sqrt(noise_var)}, "
            f"and neither can be +inf. Correct it with client.attach_data({index}, ...)."
        )
    return Evaluation(index, arm, x, value, noise_var)
