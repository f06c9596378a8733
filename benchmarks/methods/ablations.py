"""`Config()` with one part left out, or with another in its place."""

from dataclasses import replace
from functools import partial

import sale_botorch as sale
from benchmarks.methods import Method, Snapshot
from benchmarks.methods.meter import Meter
from benchmarks.methods.sale import snapshot
from benchmarks.problems import Problem
from sale_botorch.generation import AnnealedObjective, CurvatureAllocation
from sale_botorch.loop import ErrorStopping

_OURS, _PAPERS = sale.Config(), sale.Config.paper()


def _run(config: sale.Config, problem: Problem, seed: int, calls: list[int]) -> list[Snapshot]:
    """A snapshot where the run stops or at the last budget, after one at any earlier budget."""
    meter, snapshots = Meter(problem.function(seed)), []
    run = sale.SALE(dict(problem.box), seed=seed, config=config)
    while meter.calls < max(calls) and not ((snapshots or len(calls) == 1) and run.settled):
        x = run.ask()
        run.tell(x, [meter(x[0].numpy())])
        if meter.calls == min(calls) < max(calls):
            snapshots.append(snapshot(problem, seed, meter, run.result))
    return [*snapshots, snapshot(problem, seed, meter, run.result)]


def _with(**parts: object) -> Method:
    return partial(_run, replace(_OURS, **parts))


def _surrogate(**settings: float) -> Method:
    return _with(surrogate=replace(_OURS.surrogate, **settings))


def _policy(**parts: object) -> Method:
    return _with(policy=replace(_OURS.policy, **parts))


none = _with()
gain = _surrogate(gain=0)
bend = _surrogate(bend=0)
curves = _surrogate(harmonics=0)
gap_noise = _surrogate(noise_slope=0)
climb = _policy(
    allocation=CurvatureAllocation(spacing=5.0, cap=0.25),
    optimisation=AnnealedObjective(_OURS.policy.optimisation.esa),
)
paper_ur = _policy(calibration=_PAPERS.policy.calibration)
paper_refresh = _with(refresh=_PAPERS.refresh)
modes = _with(stopping=ErrorStopping(reach=0))
guard = _with(guard=None)
