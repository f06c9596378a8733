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
from ax.exceptions.core import (
    DataRequiredError,
    SearchSpaceExhausted,
    UnsupportedError,
    UserInputError,
)
from ax.generation_strategy.external_generation_node import ExternalGenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from torch import Tensor
from torch.quasirandom import SobolEngine

from sale_botorch._runtime import draw_seed, seeded
from sale_botorch.integrations.ax.problem import Problem
from sale_botorch.integrations.ax.trials import Evaluation, Trials, read_trials
from sale_botorch.loop.algorithm import Algorithm
from sale_botorch.loop.config import Config
from sale_botorch.loop.learning import Learner
from sale_botorch.models.observations import Note, Observations, note_table
from sale_botorch.results.evaluations import history_row
from sale_botorch.results.result import DEFAULT_TOLERANCE, Result
from sale_botorch.runs.arguments import read_seed
from sale_botorch.space.values import as_log_density
from sale_botorch.storage.log import decode_note, encode_note
from sale_botorch.storage.settings import check_total

# Saved experiments hold these two names, so they can never change. Ax quotes the first when it
# cannot decode it, which tells the user what to import.
STORED_TYPE = "sale_botorch.integrations.ax"
NAME = "SALE"
NOTED = ("bo_probability", "tv_estimate")
# The initial design is a Sobol sequence, drawn in blocks and thinned by the constraints.
SOBOL_BLOCK, SOBOL_BLOCKS = 1024, 1024
# A parameter that joins later has one value in all earlier trials. The design goes on until it has
# had this many.
LEAST_VALUES = 5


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
        UserInputError: If no completed trial reports the objective.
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
        self._pending = Observations.pending(torch.empty(0, 0), [])
        self._observations = self._pending
        self._design_used = 0
        self._notes: list[dict[str, Any]] = []

    def update_generator_state(self, experiment: Experiment, data: Data) -> None:
        state, trials = self._read(experiment, data)
        problem, algorithm, _ = self._state = state
        U = problem.space.to_unit(problem.tensor([x for *_, x in trials.pending]))
        self._pending = Observations.pending(
            U, [_note(experiment, *arm[:2]) for arm in trials.pending]
        )
        self._observations = _observations(problem, state[2], experiment)
        # The design's trials are needed in any case, and their data may still come.
        if trials.unreported and trials.completed >= algorithm.learner.initial_size:
            raise UserInputError(trials.unreported)
        self._design_used = sum(
            note["branch"] == "initial"
            for trial in experiment.trials.values()
            for note in _notes(trial).values()
        )

    def get_next_candidate(self, pending_parameters: list[TParameterization]) -> TParameterization:
        # Ax's own list also holds finished trials that only lack a tracking metric.
        assert self._state is not None
        problem, algorithm, _ = self._state
        observations, learner = self._observations, algorithm.learner
        started = torch.cat([observations.X, self._pending.X])
        try:
            check_total(len(started) + 1, "Another trial")
        except ValueError as error:
            raise UnsupportedError(str(error)) from None
        varied = min(len(column.unique()) for column in started.T) >= LEAST_VALUES
        if varied and len(started) >= learner.initial_size and learner.ready(observations):
            u, branch, figures, reason = algorithm.propose(observations, self._pending)
            # JSON has no NaN.
            known = {key: float(figures[key]) for key in NOTED if math.isfinite(figures[key])}
            note = {"branch": branch, **known, **encode_note(reason)}
        else:
            u, note = _design_point(problem, self._seed, self._design_used), {"branch": "initial"}
            self._design_used += 1
        self._pending = self._pending.joined(
            Observations.pending(u.unsqueeze(0), [decode_note(note)])
        )
        self._notes.append(note)
        return problem.parameterization(u)

    def gen(self, **kwargs: Any) -> GeneratorRun | None:
        """Generate as Ax does, and keep with the arms how each was chosen."""
        fixed, held = kwargs.get("fixed_features"), Problem(kwargs["experiment"].search_space).held
        if fixed is not None and not fixed.parameters.items() <= held.items():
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
        state, trials = self._read(experiment, experiment.lookup_data())
        if trials.unreported:
            raise UserInputError(trials.unreported)
        problem, algorithm, evaluations = state
        observations = _observations(problem, evaluations, experiment)
        if not algorithm.learner.ready(observations):
            raise DataRequiredError(
                f"Only {int(observations.y.isfinite().sum())} trials have a finite log density, "
                "too few for a posterior. Complete more trials first."
            )
        columns = zip(problem.space.names, observations.X[observations.y.isfinite()].T, strict=True)
        if still := [name for name, column in columns if len(column.unique()) == 1]:
            raise DataRequiredError(f"No trial has varied {still} yet. Complete more trials first.")
        evaluations = sorted(evaluations, key=lambda evaluation: evaluation.trial_index)
        history = []
        for evaluation in evaluations:
            notes = _notes(experiment.trials[evaluation.trial_index])
            note = notes.get(evaluation.arm_name, {"branch": "told"})
            shown = {key: note[key] for key in ("branch", "purpose", *NOTED) if key in note}
            history.append(history_row(**shown, failure=evaluation.failure))
        X, values = _tensors(problem, evaluations)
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
    ) -> tuple[tuple[Problem, Algorithm, list[Evaluation]], Trials]:
        """The state that the experiment calls for, and its trials. Changes nothing."""
        problem = Problem(experiment.search_space)
        trials = read_trials(problem, experiment, data)
        evaluations = trials.evaluations
        if self._state is not None:
            before, algorithm, seen = self._state
            known = set(seen)
            # It only takes additions. After a corrected value or new bounds, start afresh.
            if before.search_space == problem.search_space and known <= set(evaluations):
                added = [evaluation for evaluation in evaluations if evaluation not in known]
                return (before, algorithm, seen + added), trials
        dim, allowed = problem.space.dim, problem.allowed if problem.constrained else None
        algorithm = Algorithm(Learner(dim, Config()), self._seed, allowed=allowed)
        return (problem, algorithm, evaluations), trials


def _tensors(problem: Problem, evaluations: list[Evaluation]) -> tuple[Tensor, Tensor]:
    """The `n x d` points and their `n` log densities, NaN for a failed trial."""
    X = problem.tensor([evaluation.x for evaluation in evaluations])
    return X, X.new_tensor([math.nan if e.value is None else e.value for e in evaluations])


def _observations(
    problem: Problem, evaluations: list[Evaluation], experiment: Experiment
) -> Observations:
    X, values = _tensors(problem, evaluations)
    notes = [_note(experiment, e.trial_index, e.arm_name) for e in evaluations]
    return Observations(
        problem.space.to_unit(X),
        as_log_density(values) + problem.space.log_warp(X),
        X.new_tensor([evaluation.noise_var for evaluation in evaluations]),
        table=note_table(notes, X),
    )


def _note(experiment: Experiment, trial_index: int, arm_name: str) -> Note | None:
    """Why SALE chose an arm. Its prediction is on the unit cube."""
    return decode_note(_notes(experiment.trials[trial_index]).get(arm_name, {}))


def _notes(trial: Any) -> dict[str, dict[str, Any]]:
    """How SALE chose each of a trial's arms, by the arm's name."""
    return {
        arm.name: note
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
