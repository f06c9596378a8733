"""What the user sees of a run while it goes: the bar and the callback's argument."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor
from tqdm import tqdm

from sale_botorch.loop.run import SALE

PHASES = {
    "x0": "initial design",
    "initial": "initial design",
    "bo": "optimising (BO)",
    "ur": "refining (UR)",
}
ENDINGS = {
    "tolerance": "done early: the stopping rule is met",
    "budget": "done: the budget is spent",
    "callback": "stopped by the callback",
}


@dataclass(frozen=True, eq=False)
class Step:
    """What `callback` receives after each evaluation.

    Attributes:
        calls: The calls so far, this one included.
        budget: The most calls that the run may make.
        x: The `d`-dim point.
        value: What the function returned, or NaN for a failed call.
        failure: None, or the cause of the failure.
        branch: How the point was chosen: "x0", "initial", "bo" or "ur".
        best: The highest value so far.
        tv_estimate: The estimated error when the point was chosen, or NaN.
        run: The run, for `result()`, `save(path)`, `X` and `Y`.
    """

    calls: int
    budget: int
    x: Tensor
    value: float
    failure: str | None
    branch: str
    best: float
    tv_estimate: float
    run: SALE


class Bar:
    """A progress bar with the calls, the best value and the phase."""

    def __init__(self, shown: bool, calls: int, budget: int) -> None:
        self._bar = tqdm(total=max(budget, calls), initial=calls, unit="call", disable=not shown)
        self._phase = ""

    def begin(self, branch: str, best: float) -> None:
        """Show the phase of a call that is about to start, and may take an hour."""
        self._phase = PHASES.get(branch, branch)
        self._show(best, self._phase)

    def advance(self, best: float) -> None:
        self._show(best, self._phase, refresh=False)
        self._bar.update()

    def end(self, stop_reason: str, best: float) -> None:
        """Say why the run is over, since a bar that stops short looks like a crash."""
        self._show(best, ENDINGS[stop_reason])

    def close(self) -> None:
        self._bar.close()

    def _show(self, best: float, status: str, refresh: bool = True) -> None:
        self._bar.set_postfix_str(f"best={best:.6g}, {status}", refresh=refresh)
