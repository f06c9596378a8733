"""Stored calls under other data, growth with the outputs, and runs that are killed."""

import tempfile
from pathlib import Path

import numpy as np

import sale_botorch as sale
from benchmarks import kill_resume
from benchmarks.methods import Snapshot
from benchmarks.methods.meter import Meter
from benchmarks.metrics import SCORE_DRAWS
from benchmarks.problems.simulators import SimulatorProblem
from benchmarks.problems.simulators.forms import Form
from benchmarks.simulators.calls import MOST_CALLS
from benchmarks.speed.scaling import peak_megabytes

NEAR, FAR = 1, 30
SCALING_CALLS = 300
KILLED_CALLS, KILLS = 60, 15


def data_shift(problem: SimulatorProblem, size: float, column: int) -> np.ndarray:
    """The change in the outputs when one parameter moves `size` sd, and the others follow it."""
    draws, k = problem.scalar.truth.draws, problem.simulated_dim
    mean, covariance = draws.mean(axis=0), np.cov(draws.T)
    moved = mean + size * covariance[column] / np.sqrt(covariance[column, column])
    before, after = problem.outputs(np.array([mean, moved])[:, :k])
    return after - before


def shifted(problem: SimulatorProblem, seed: int) -> list[Snapshot]:
    """Run with all defaults, shift the data, and load the stored calls under the new likelihood.

    The problem's errors must be additive. The true new mean reweights the reference draws.
    """
    form, draws = Form(problem), problem.scalar.truth.draws
    F, sd = problem.outputs(draws[:, : problem.simulated_dim]), draws.std(axis=0)
    with tempfile.TemporaryDirectory() as folder:
        options = {"seed": seed, "budget": MOST_CALLS, "progress": False, "checkpoint": folder}
        first = sale.infer(form.simulator(), **form.arguments, **options)

        def under(shift: np.ndarray) -> sale.Result:
            likelihood = sale.likelihoods.Batched(lambda F, X: problem.batched(F - shift, X))
            return sale.SALE.load(folder, likelihood=likelihood).result()

        # The first three parameters have room for 30 sd in their box.
        shifts = [data_shift(problem, size, column=seed % 3) for size in (NEAR, FAR)]
        near, far = map(under, shifts)
    gain = problem.batched(F - shifts[0], draws) - problem.batched(F, draws)
    truth = np.average(draws, axis=0, weights=np.exp(gain - gain.max()))
    found = near.sample(SCORE_DRAWS).numpy().mean(axis=0)
    return [
        {
            "calls": len(first.X),
            "converged": first.converged,
            "true_shift": np.max(np.abs(truth - draws.mean(axis=0)) / sd),
            "mean_error": np.max(np.abs(found - truth) / sd),
            "near_converged": near.converged,
            "far_converged": far.converged,
        }
    ]


def scaling(name: str, seed: int) -> list[Snapshot]:
    """A whole run on a spectrum with `name` channels, in a process of its own.

    The noise grows with the root of that size, so that the posterior is as wide at any size.
    """
    size = int(name)
    channels, noise = np.linspace(0, 1, size), 0.003 * np.sqrt(size)

    def spectrum(x: np.ndarray) -> np.ndarray:
        level, slope, depth, centre, width, ripple = x
        line = depth * np.exp(-0.5 * ((channels - centre) / width) ** 2)
        return level * np.exp(-slope * channels - line) + ripple * np.sin(20 * channels)

    truth = np.array([2, 0.8, 0.6, 0.45, 0.08, 0.1])
    observed = np.random.default_rng(0).normal(spectrum(truth), noise)
    box = [(1, 4), (0, 2), (0.1, 1.5), (0.3, 0.7), (0.03, 0.2), (-0.5, 0.5)]
    meter, before = Meter(spectrum), peak_megabytes()
    model = sale.Simulator(meter, sale.likelihoods.Gaussian(observed, sd=noise))
    result = sale.infer(model, box, budget=SCALING_CALLS, tolerance=0, seed=seed, progress=False)
    result.sample(SCORE_DRAWS)
    return [
        {
            "calls": meter.calls,
            "cpu_seconds": meter.cpu_seconds,
            "peak_mb": peak_megabytes(),
            "start_mb": before,
            "tv_estimate": result.tv_estimate,
        }
    ]


def killed(problem: SimulatorProblem, seed: int) -> list[Snapshot]:
    """The SIGKILL benchmark on a simulator."""
    with tempfile.TemporaryDirectory() as folder:
        trial = kill_resume.run_trial(
            Path(folder), problem.name, KILLED_CALLS, KILLS, seed, simulator=True
        )
    return [{"calls": KILLED_CALLS} | trial]
