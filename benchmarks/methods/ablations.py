"""`Config()` with one part left out, or with the paper's in its place."""

from dataclasses import replace
from functools import partial

from benchmarks.methods import Method, Snapshot
from benchmarks.methods.sale import run, run_with_defaults
from benchmarks.problems import Problem
from sale_botorch import Config

_OURS, _PAPERS = Config(), Config.paper()


def _run(config: Config, problem: Problem, seed: int, calls: list[int]) -> list[Snapshot]:
    """With no budgets, the run stops by its own rule."""
    return (run if calls else run_with_defaults)(problem, seed, calls, config=config)


def _with(**parts: object) -> Method:
    return partial(_run, replace(_OURS, **parts))


none = _with()
paper_surrogate = _with(surrogate=_PAPERS.surrogate)
bend = _with(surrogate=replace(_OURS.surrogate, bend=0))
curves = _with(surrogate=replace(_OURS.surrogate, harmonics=0))
shear = _with(surrogate=replace(_OURS.surrogate, shear=0))
gap_noise = _with(surrogate=replace(_OURS.surrogate, noise_slope=0))
paper_allocation = _with(policy=replace(_OURS.policy, allocation=_PAPERS.policy.allocation))
paper_ur = _with(policy=replace(_OURS.policy, calibration=_PAPERS.policy.calibration))
paper_refresh = _with(refresh=_PAPERS.refresh)
survey = _with(
    policy=replace(_OURS.policy, calibration=replace(_OURS.policy.calibration, survey=0))
)
guard = _with(guard=None)
