"""What the user sees of a run while it goes."""

import math
import sys
import time

from tqdm import tqdm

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
# Where the output is not a terminal, a line is written at most this often.
LINE_SECONDS = 30


class Bar:
    """The calls, the best value and the phase: a bar, or plain lines where it cannot be redrawn."""

    def __init__(self, shown: bool, calls: int, budget: int) -> None:
        live = "ipykernel" in type(sys.stderr).__module__ or bool(
            sys.stderr and sys.stderr.isatty()
        )
        self._calls, self._total, self._lines = calls, max(budget, calls), shown and not live
        self._bar = tqdm(
            total=self._total, initial=calls, unit="call", disable=not (shown and live)
        )
        self._phase, self._last_line = "", -math.inf

    def begin(self, branch: str, best: float) -> None:
        """Show the phase of a call that is about to start, and may take an hour."""
        self._phase = PHASES.get(branch, branch)
        self._show(best, self._phase)

    def advance(self, calls: int, best: float) -> None:
        """Show the number of recorded calls, which falls if failures are withdrawn."""
        self._bar.update(calls - self._calls)
        self._calls = calls
        self._show(best, self._phase)

    def end(self, stop_reason: str, best: float) -> None:
        """Say why the run is over, since a bar that stops short looks like a crash."""
        self._last_line = -math.inf
        self._show(best, ENDINGS[stop_reason])

    def close(self) -> None:
        self._bar.close()

    def _show(self, best: float, status: str) -> None:
        text = f"best={best:.6g}, {status}"
        self._bar.set_postfix_str(text)
        if self._lines and time.monotonic() - self._last_line >= LINE_SECONDS:
            self._last_line = time.monotonic()
            print(f"{self._calls}/{self._total} calls, {text}", file=sys.stderr, flush=True)
