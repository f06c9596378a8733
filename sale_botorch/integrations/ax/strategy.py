"""SALE as an Ax generation strategy."""

import math
from copy import copy
from typing import Any

import torch
from ax.api.client import Client
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.core.types import TParameterization
from ax.exceptions.core import DataRequiredError, SearchSpaceExhausted, UnsupportedError
from ax.generation_strategy.external_generation_node import ExternalGenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from torch import Tensor
from torch.quasirandom import SobolEngine

from sale_botorch._runtime import draw_seed, seeded
from sale_botorch.integrations.ax.problem import Evaluation, Problem
from sale_botorch.loop.algorithm import Algorithm
from sale_botorch.loop.config import Config
from sale_botorch.loop.learning import Learner
from sale_botorch.results.evaluations import history_row
from sale_botorch.results.result import DEFAULT_TOLERANCE, Result
from sale_botorch.runs.arguments import read_seed

# Saved experiments hold these two names, so they can never change. Ax quotes the first when it
# cannot decode it, which tells the user what to import.
STORED_TYPE = "sale_botorch.integrations.ax"
NAME = "SALE"
NOTED = ("bo_probability", "tv_estimate")
# The initial design is a Sobol sequence, drawn in blocks and thinned by the constraints.
SOBOL_BLOCK, SOBOL_BLOCKS = 1024, 1024


def generation_strategy(*, seed: int | None = None) -> GenerationStrategy:
    r"""A strategy that picks trials to learn the posterior whose log density is the objective.

    Args:
        seed: Same seed and same reports, same trials. By default one is drawn and saved.

    Example:
        >>> client.configure_optimization(objective="log_density")
        >>> client.set_generation_strategy(generation_strategy(seed=0))
    """
    return GenerationStrategy(name=NAME, nodes=[SALENode(read_seed(seed))])


def get_result(client: Client) -> Result:
    r"""The posterior over the free parameters, from the trials that have finished.

    It can be taken at any time, whatever strategy made the trials, and does not change the
    trials that follow.

    Raises:
        DataRequiredError: If too few trials have a finite value.
    """
    if not isinstance(client, Client):
        raise TypeError(f"client must be an ax.api.client.Client, not {type(client).__name__}.")
    strategy = client._maybe_generation_strategy
    node = None if strategy is None else strategy.current_node
    return (node if isinstance(node, SALENode) else SALENode(0)).result(client._experiment)


class SALENode(ExternalGenerationNode):
    """The strategy's one node. Only its seed is saved: the rest is read from the experiment."""

    def __init__(self, seed: int) -> None:
        # The algorithm never repeats a point, and Ax would answer a repeat with a random one.
        super().__init__(name=NAME, should_deduplicate=False)
        self._seed = seed
        self._state: tuple[Problem, Algorithm, list[Evaluation]] | None = None
        self._pending = torch.empty(0)
        self._design_used = 0
        self._notes: list[dict[str, Any]] = []

    def update_generator_state(self, experiment: Experiment, data: Data) -> None:
        self._state, self._pending = self._read(experiment, data)
        self._design_used = sum(
            note["branch"] == "initial"
            for trial in experiment.trials.values()
            for note in _notes(trial).values()
        )

    def get_next_candidate(self, pending_parameters: list[TParameterization]) -> TParameterization:
        # Ax's own list also holds finished trials that only lack a tracking metric.
        assert self._state is not None
        problem, algorithm, evaluations = self._state
        observations = problem.observations(evaluations)
        started = len(evaluations) + len(self._pending)
        if started >= algorithm.learner.initial_size and algorithm.learner.ready(observations):
            u, branch, figures = algorithm.propose(observations, self._pending)
            # JSON has no NaN.
            known = {key: float(figures[key]) for key in NOTED if math.isfinite(figures[key])}
            note = {"branch": branch, **known}
        else:
            u, note = _design_point(problem, self._seed, self._design_used), {"branch": "initial"}
            self._design_used += 1
        self._pending = torch.cat([self._pending, u.unsqueeze(0)])
        self._notes.append(note)
        return problem.parameterization(u)

    def gen(self, **kwargs: Any) -> GeneratorRun | None:
        """Generate as Ax does, and keep with the arms how each was chosen."""
        if (fixed := kwargs.get("fixed_features")) is not None and fixed.parameters:
            raise UnsupportedError(
                f"SALE cannot hold fixed_parameters={fixed.parameters} for some trials only. Fix "
                "them in the search space, or add such a trial with client.attach_trial."
            )
        self._notes = []
        run = super().gen(**kwargs)
        if run is not None:
            run._gen_metadata = {**(run.gen_metadata or {}), NAME: self._notes}
        return run

    def result(self, experiment: Experiment) -> Result:
        """The posterior from the experiment's finished trials."""
        (problem, algorithm, evaluations), _ = self._read(experiment, experiment.lookup_data())
        observations = problem.observations(evaluations)
        if not algorithm.learner.ready(observations):
            raise DataRequiredError(
                f"Only {int(observations.y.isfinite().sum())} trials have a finite log density, "
                "too few for a posterior. Complete more trials first."
            )
        evaluations = sorted(evaluations, key=lambda evaluation: evaluation.trial_index)
        history = []
        for evaluation in evaluations:
            notes = _notes(experiment.trials[evaluation.trial_index], problem.space.names)
            note = notes.get(evaluation.x, {"branch": "told"})
            history.append(history_row(**note, failure=evaluation.failure))
        X, values = problem.tensors(evaluations)
        return Result(
            # An algorithm caches by the count of values, and Ax lets a value be corrected later.
            copy(algorithm).posterior(observations),
            problem.space,
            X,
            values.unsqueeze(-1),
            history,
            stop_reason="running",
            tolerance=DEFAULT_TOLERANCE,
            seed=self._seed,
            noise_returned=bool(observations.noise_var.any()),
        )

    def _read(
        self, experiment: Experiment, data: Data
    ) -> tuple[tuple[Problem, Algorithm, list[Evaluation]], Tensor]:
        """The state that the experiment calls for, and its pending points. Changes nothing."""
        problem = Problem(experiment.search_space)
        evaluations, pending = problem.read_trials(experiment, data)
        if self._state is not None:
            before, algorithm, seen = self._state
            known = set(seen)
            # It only takes additions. After a corrected value or new bounds, start afresh.
            if before.search_space == problem.search_space and known <= set(evaluations):
                added = [evaluation for evaluation in evaluations if evaluation not in known]
                return (before, algorithm, seen + added), pending
        dim, allowed = problem.space.dim, problem.allowed if problem.constrained else None
        algorithm = Algorithm(dim, Learner(dim, Config()), self._seed, allowed=allowed)
        return (problem, algorithm, evaluations), pending


def _notes(trial: Any, names: tuple[str, ...] | None = None) -> dict[tuple, dict[str, Any]]:
    """How SALE chose each of a trial's arms, by the arm's values of the named parameters."""
    return {
        tuple(arm.parameters[name] for name in names or arm.parameters): note
        for run in trial.generator_runs
        for arm, note in zip(run.arms, (run.gen_metadata or {}).get(NAME, ()), strict=False)
    }


def _design_point(problem: Problem, seed: int, index: int) -> Tensor:
    """Point number `index` of a space-filling sequence that obeys the constraints."""
    sobol = SobolEngine(problem.space.dim, scramble=True, seed=draw_seed(seeded(seed, "design")))
    for _ in range(SOBOL_BLOCKS):
        block = sobol.draw(SOBOL_BLOCK, dtype=torch.float64)
        block = block[problem.allowed(block)]
        if index < len(block):
            return block[index]
        index -= len(block)
    raise SearchSpaceExhausted(
        f"The constraints {problem.search_space.parameter_constraints} leave almost none of the "
        "parameters' ranges. Narrow the ranges to what the constraints allow."
    )


CORE_ENCODER_REGISTRY[SALENode] = lambda node: {"__type": STORED_TYPE, "seed": node._seed}
CORE_DECODER_REGISTRY[STORED_TYPE] = SALENode
