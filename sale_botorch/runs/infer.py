"""The front door."""

import tempfile
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from sale_botorch._checks import check_callable
from sale_botorch.evaluation.evaluators import make_evaluator
from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.likelihoods.simulator import Simulator
from sale_botorch.loop.config import Config
from sale_botorch.loop.record import Step
from sale_botorch.results.result import Result
from sale_botorch.runs.arguments import open_run
from sale_botorch.runs.continuity import Continuity
from sale_botorch.runs.dispatch import Dispatcher
from sale_botorch.runs.run import Run
from sale_botorch.runs.sale import public_face
from sale_botorch.space import Space


def infer(
    log_density: Callable[[Any], Any] | Simulator,
    bounds: Any = None,
    *,
    prior: Mapping[Any, Any] | Sequence[Any] | None = None,
    plausible: Any = None,
    log_scale: Iterable[str] = (),
    periodic: Iterable[str] = (),
    constraint: Callable[[Any], Any] | None = None,
    budget: int | None = None,
    tolerance: float | None = None,
    seed: int | None = None,
    starts: int | None = None,
    x0: Any = None,
    data: Any = None,
    noise: float | str | None = None,
    pass_as: str = "numpy",
    workers: int | None = None,
    executor: Any = None,
    timeout: float | None = None,
    checkpoint: str | PathLike[str] | None = None,
    config: Config | None = None,
    device: torch.device | str | None = None,
    progress: bool = True,
    callback: Callable[[Step], Any] | None = None,
) -> Result:
    r"""Infer a posterior and its evidence from few calls of a simulator or a log density.

    A call that raises, returns NaN, times out or kills its worker is recorded, and the run goes
    on. Ctrl-C returns the result so far. Any error carries the run as its attribute `run`, and
    names a folder that holds every evaluation. A run stops early, with a RuntimeError, if every
    call fails for one reason, an output is never allowed, none ever changes, or a simulator turns
    out to be random.

    Args:
        log_density: A `Simulator`, or a function that takes one point and returns the log
            unnormalised posterior, or the log likelihood if `prior` is given. -inf means zero
            density. A dict holds the value as "log_density", beside derived quantities.
        bounds: `{name: (low, high)}`, a sequence of `d` pairs, or a `2 x d` tensor. A number in
            place of a pair fixes that parameter.
        prior: `{name: distribution}`, from SciPy or torch. Its support is the default for `bounds`.
            A tuple of names takes a multivariate normal.
        plausible: A finite box for the initial design. An infinite bound needs it, or a prior.
        log_scale: Names to model on the log scale. The Jacobian is taken care of.
        periodic: Names whose two bounds are one point, such as a phase.
        constraint: A cheap test of one point. Where it is false, nothing is called.
        budget: The most calls, counting the initial design, failures and a resumed run's calls.
            The default is `100 + 75 d`, or `700 + 3 d` above 50 parameters.
        tolerance: Stop once `tv_estimate` is below it and all checks pass. 0 spends the budget.
            The default is 0.05, or 0.15 for a stochastic simulator.
        seed: The same seed gives the same serial run. None draws a fresh one.
        starts: The least number of local searches from independent points. By default the run
            decides. Give more if you expect several modes.
        x0: Points to evaluate first.
        data: Evaluations already paid for, outside `budget`: `(X, Y)`, `(X, Y, Yvar)`, or a
            DataFrame with the parameters' names and `log_density` as columns. For a simulator,
            `(X, outputs)`.
        noise: None for exact values, a standard deviation, "infer", or "returned" for a function
            that returns `(value, sd)`.
        pass_as: "numpy" (a float64 vector in declared order), "tensor" or "dict".
        workers: The number of calls in flight. The default is 1, or the size of `executor`.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, in place of local processes.
        timeout: Seconds after which a call counts as failed. Without an executor it is killed.
        checkpoint: A folder that is kept current. The same call resumes from it.
        config: The method's settings. The default is `Config()`, or the checkpoint's.
        device: Where the surrogate lives. Results are on the CPU.
        progress: Whether to show a progress bar.
        callback: Called with a `Step` after each evaluation. Returning True stops the run.

    Example:
        >>> result = infer(log_density, {"rate": (0.1, 5), "scale": (0.01, 2)}, budget=200, seed=0)
        >>> print(result.summary())
    """
    function = log_density.simulate if isinstance(log_density, Simulator) else log_density
    evaluator = make_evaluator(function, workers, executor, timeout)
    if callback is not None:
        check_callable("callback", callback)
    space = Space(
        bounds,
        prior=prior,
        plausible=plausible,
        log_scale=log_scale,
        pass_as=pass_as,
        periodic=periodic,
        constraint=constraint,
    )
    comparison = None
    if isinstance(log_density, Simulator):
        comparison = Comparison(
            space, log_density.likelihood, log_density.nuisance, log_density.stochastic
        )
    limit = "auto" if budget is None else budget
    continuity = Continuity(evaluator)
    options = limit, tolerance, seed, x0, data, noise, checkpoint, config, device, starts
    run = open_run(space, comparison, *options, vet=continuity.vet)
    try:
        try:
            with Dispatcher(run, evaluator, continuity, callback, bool(progress)) as dispatcher:
                stop_reason = dispatcher.dispatch()
        except KeyboardInterrupt:
            if not run.can_fit():
                raise
            result = run.result("interrupted")
            warnings.warn(f"The run was interrupted. {_secure(run)}", stacklevel=2)
            return result
        return run.result(stop_reason)
    except BaseException as error:
        with suppress(AttributeError):
            error.run = public_face(run)  # type: ignore[attr-defined]
        if run.record.calls:
            error.add_note(f"{_secure(run)} The run is also this error's attribute `run`.")
        raise
    finally:
        run.close()


def _secure(run: Run) -> str:
    """Save the run unless its checkpoint is current, and say where it is."""
    checkpoint, count = run.checkpoint, len(run.record.evaluations)
    if checkpoint is not None and checkpoint.written == count and checkpoint.folder.exists():
        folder = checkpoint.folder
    else:
        try:
            folder = Path(tempfile.mkdtemp(prefix="sale-rescue-"))
            run.save(folder, with_state=False)
        except Exception as error:
            return f"Saving its {count} evaluations failed ({type(error).__name__}: {error})."
        # The fault may lie in the surrogate, whose state only saves a refit.
        with suppress(Exception):
            run.save(folder)
    return (
        f"All {count} evaluations are saved in {folder} (pass that folder as checkpoint= to go "
        "on, or to SALE.load)."
    )
