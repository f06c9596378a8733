"""Kill a serial run with SIGKILL at random moments, resume it, and compare with one left alone.

Example:
    python -m benchmarks.kill_resume --problem quartic4 --calls 100 --kills 20
    python -m benchmarks.kill_resume --simulator --problem ridge --calls 60 --kills 15
"""

import argparse
import itertools
import json
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

import sale_botorch as sale
from benchmarks.problems import PROBLEM_NAMES, Problem, get_problem
from benchmarks.problems.simulators import SIMULATOR_NAMES, get_simulator
from benchmarks.problems.simulators.forms import Form

# The likelihood sleeps, so that some kills land inside a call and others between calls.
CALL_SECONDS = 0.05
# A kill comes up to this long after a call starts, which spans a step or two of the run.
MAX_DELAY = 0.25
HANG_SECONDS = 60


def _job(
    folder: Path,
    target: Problem | Form,
    calls: int,
    seed: int,
    started: Any = None,
    hang_at: int = 0,
) -> None:
    """One attempt at the run. It notes each call as it starts, apart from the checkpoint.

    Its call number `hang_at` waits to be killed, so that a fast machine cannot finish first.
    """
    torch.set_num_threads(1)
    numbers = itertools.count(1)

    def call(x: np.ndarray) -> Any:
        with open(folder / "calls.jsonl", "a") as notes:
            notes.write(json.dumps(x.tolist()) + "\n")
        if started is not None:
            started.send(None)
        time.sleep(HANG_SECONDS if next(numbers) == hang_at else CALL_SECONDS)
        return target.simulate(x) if isinstance(target, Form) else target.log_density(x)

    # Only the instruments differ between attempts, so no call is spent on checking the function.
    call.fingerprint = lambda: "instrumented"  # type: ignore[attr-defined]
    arguments = {"budget": calls, "tolerance": 0, "seed": seed, "progress": False}
    if isinstance(target, Form):
        model = sale.Simulator(call, target.likelihood(), nuisance=target.nuisance)
        sale.infer(model, checkpoint=folder / "checkpoint", **target.arguments, **arguments)
    else:
        sale.infer(call, target.box, checkpoint=folder / "checkpoint", **arguments)


def _calls(folder: Path) -> list[list[float]]:
    return [json.loads(line) for line in (folder / "calls.jsonl").read_text().splitlines()]


def _recorded(folder: Path, target: Problem | Form) -> list[list[float]]:
    """The recorded points, as the function got them. A simulator's must have their outputs."""
    if isinstance(target, Problem):
        return sale.SALE.load(folder / "checkpoint").X.tolist()
    run = sale.SALE.load(folder / "checkpoint", likelihood=target.likelihood())
    points = run.X[:, : target.problem.simulated_dim].tolist()
    pairs = zip(points, run.outputs if points else [], strict=True)
    return [x for x, outputs in pairs if np.array_equal(outputs, target.simulate(x))]


def run_trial(
    folder: Path, name: str, calls: int, kills: int, seed: int, simulator: bool = False
) -> dict[str, Any]:
    """Run a problem twice under `folder`, once alone and once with kills, and compare."""
    target = Form(get_simulator(name)) if simulator else get_problem(name)
    alone, killed = folder / "alone", folder / "killed"
    alone.mkdir()
    killed.mkdir()
    _job(alone, target, calls, seed)

    rng, context = random.Random(seed), multiprocessing.get_context("fork")
    moments = sorted(rng.sample(range(calls - 3), kills))
    recorded: list[list[float]] = []
    made = landed = lost = repeated = 0
    for moment in [*moments, None]:
        receiver, sender = context.Pipe(duplex=False)
        hang_at = 0 if moment is None else calls - len(recorded)
        job = context.Process(target=_job, args=(killed, target, calls, seed, sender, hang_at))
        job.start()
        sender.close()
        if moment is not None:
            try:
                for _ in range(max(1, moment - len(recorded))):
                    receiver.recv()
                time.sleep(rng.uniform(0, MAX_DELAY))
            except EOFError:
                pass
            os.kill(job.pid, signal.SIGKILL)
        job.join()
        receiver.close()
        if job.exitcode not in (0, -signal.SIGKILL):
            raise RuntimeError(f"The job failed with exit code {job.exitcode}.")
        landed += job.exitcode == -signal.SIGKILL
        new_calls, now = _calls(killed)[made:], _recorded(killed, target)
        # All but the last call of an attempt returned, so they must be in the log.
        lost += sum(x not in now for x in recorded + new_calls[:-1])
        repeated += sum(x in recorded for x in new_calls)
        made, recorded = made + len(new_calls), now
    return {
        "kills": landed,
        "lost": lost,
        "repeated_after_recording": repeated,
        "repeated_in_flight": made - len(recorded) - repeated,
        "same_points": recorded == _recorded(alone, target),
    }


def main(argv: Sequence[str] | None = None) -> int:
    """The command line. Exits with 1 if an evaluation was lost or repeated, or a point differs."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--problem", default="quartic4", metavar="NAME")
    parser.add_argument("--simulator", action="store_true", help="learn the outputs of --problem")
    parser.add_argument("--calls", default=100, type=int)
    parser.add_argument("--kills", default=20, type=int)
    parser.add_argument("--seeds", default=[0], nargs="+", type=int)
    args = parser.parse_args(argv)
    if not 0 <= args.kills <= args.calls - 3:
        parser.error("--kills must be at least 0, and at least 3 below --calls.")
    if args.problem not in (names := SIMULATOR_NAMES if args.simulator else PROBLEM_NAMES):
        parser.error(f"--problem must be one of {', '.join(names)}.")
    passed = True
    for seed in args.seeds:
        with tempfile.TemporaryDirectory() as folder:
            report = run_trial(
                Path(folder), args.problem, args.calls, args.kills, seed, args.simulator
            )
        print(f"{args.problem} seed {seed}: {report}", flush=True)
        passed &= report["same_points"] and not report["lost"] + report["repeated_after_recording"]
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
