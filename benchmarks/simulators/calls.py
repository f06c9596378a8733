"""How the error falls with the calls: from a simulator's outputs, and from its log density."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from time import process_time
from typing import Any

import numpy as np

import sale_botorch as sale
from benchmarks.methods import Snapshot, get_method
from benchmarks.methods.meter import Meter
from benchmarks.metrics import GOOD_TV
from benchmarks.problems.simulators import SimulatorProblem
from benchmarks.problems.simulators.forms import Form

# The counts at which a run is scored, each about a quarter above the last.
LADDER = (10, 12, 15, 20, 25, 30, 40, 50, 60, 80, 100, 130, 150, 200, 240, 300, 400, 500, 650, 800)
MOST_CALLS, MOST_COSTLY_CALLS, MOST_SCALAR_CALLS = 400, 80, 800


def _snapshot(form: Form, seed: int, meter: Meter, make: Callable[[], sale.Result]) -> Snapshot:
    """Score a result. Its cost counts towards this snapshot alone."""
    with meter.paused():
        result = make()
        figures = {
            "calls": meter.calls,
            "converged": result.converged,
            "tv_estimate": result.tv_estimate,
            "log_evidence": result.log_evidence,
            "log_evidence_sd": result.log_evidence_sd,
            "cpu_seconds": meter.cpu_seconds,
        }
        return figures | form.score(result, seed)


def _reached(snapshots: list[Snapshot]) -> bool:
    return any(s["tv"] <= GOOD_TV for s in snapshots)


def follow(
    problem: SimulatorProblem, seed: int, *, built_in: bool = False, stops: bool = True
) -> list[Snapshot]:
    """One run with all defaults, scored on the ladder until it is good.

    With `stops`, it is also scored where it would stop, and that snapshot is marked `stopped`.
    The built-in form is not scored on the ladder.
    """
    form, snapshots = Form(problem, built_in), []
    meter = Meter(form.simulate)
    most = MOST_COSTLY_CALLS if problem.costly else MOST_CALLS
    run = sale.SALE(
        **form.arguments, likelihood=form.likelihood(), nuisance=form.nuisance, seed=seed
    )
    simulated, climbing = problem.scalar.dim - len(form.nuisance), not built_in
    # Fewer calls than this are the initial design.
    ladder = [calls for calls in LADDER if calls >= 2 * simulated + 4]
    while meter.calls < most and (stops or climbing):
        X = run.ask()
        run.tell(X, outputs=[meter(X[0, :simulated].numpy())])
        stopped = stops and run.settled
        if stopped or meter.calls == most or (climbing and meter.calls in ladder):
            snapshots.append(_snapshot(form, seed, meter, run.result) | {"stopped": stopped})
            stops, climbing = stops and not stopped, climbing and not _reached(snapshots)
    return snapshots


def infer_costly(problem: SimulatorProblem, seed: int, *, built_in: bool = False) -> list[Snapshot]:
    """`infer` itself, with the simulator's CPU time beside ours, and then the ladder.

    The same seed takes the same points, so the ladder reuses the calls that `infer` made.
    """
    seconds = []

    @cache
    def once(*x: float) -> np.ndarray:
        start = process_time()
        outputs = problem.simulate(np.array(x))
        seconds.append(process_time() - start)
        return outputs

    remembering = replace(problem, costly=lambda x: once(*x).copy())
    form = Form(remembering, built_in)
    meter = Meter(form.simulate)
    result = sale.infer(
        sale.Simulator(meter, form.likelihood(), nuisance=form.nuisance),
        **form.arguments,
        seed=seed,
        progress=False,
        callback=lambda _: meter.calls >= MOST_COSTLY_CALLS,
    )
    end = _snapshot(form, seed, meter, lambda: result)
    end |= {"stopped": result.stop_reason == "tolerance", "simulator_seconds": sum(seconds)}
    along = follow(remembering, seed, built_in=built_in, stops=False)
    others = [snapshot for snapshot in along if snapshot["calls"] != end["calls"]]
    return sorted([*others, end], key=lambda snapshot: snapshot["calls"])


def outputs(problem: SimulatorProblem, seed: int, **options: Any) -> list[Snapshot]:
    """Learn the outputs."""
    return (infer_costly if problem.costly else follow)(problem, seed, **options)


built_in = partial(outputs, built_in=True)


def scalar(problem: SimulatorProblem, seed: int) -> list[Snapshot]:
    """Learn the log density alone, scored on the ladder until it is good."""
    form, meter, snapshots = Form(problem), Meter(problem.log_density), []
    run, dim = sale.SALE(**form.arguments, seed=seed), problem.scalar.dim
    while meter.calls < MOST_SCALAR_CALLS and not _reached(snapshots):
        X = run.ask()
        run.tell(X, [meter(X[0].numpy())])
        # Fewer values than this do not fix even a Gaussian.
        if meter.calls in LADDER and meter.calls >= (dim + 1) * (dim + 2) / 2:
            snapshots.append(_snapshot(form, seed, meter, run.result))
    return snapshots


def pyvbmc(problem: SimulatorProblem, seed: int) -> list[Snapshot]:
    """PyVBMC on the log density, until it stops by its own rule."""
    run: Any = get_method("pyvbmc")
    return run(problem.scalar, seed, [], function=problem.log_density, plausible=problem.plausible)
