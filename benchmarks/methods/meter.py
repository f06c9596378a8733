"""What a method spends: calls of the likelihood, and CPU time of its own."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from numpy.typing import ArrayLike


class Meter:
    """Wraps a function. Counts its calls, and the process's CPU time outside them."""

    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.calls = 0
        self._function = function
        self._origin = time.process_time()

    def __call__(self, x: ArrayLike) -> Any:
        self.calls += 1
        with self.paused():
            return self._function(x)

    @property
    def cpu_seconds(self) -> float:
        """CPU time since the meter was made, less the pauses that have ended."""
        return time.process_time() - self._origin

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Leave a block, such as the scoring of a snapshot, out of `cpu_seconds`."""
        before = self.cpu_seconds
        try:
            yield
        finally:
            self._origin = time.process_time() - before
