"""Signals: holding them back while an evaluation is recorded, and noting when they came."""

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

# What a scheduler or a terminal sends to all of a job's processes, as far as the platform has them.
JOB_SIGNALS = [
    int(getattr(signal, name))
    for name in ("SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2")
    if hasattr(signal, name)
]


class Terminated(KeyboardInterrupt):
    """SIGTERM has ended a call, and the job has survived it. The run ends as after Ctrl-C."""


@contextmanager
def _intercepted(numbers: Iterable[int], action: Callable[..., None]) -> Iterator[None]:
    """Call `action(handler, number, frame)` in place of each handler that is written in Python."""

    def intercept(number: int, frame: Any) -> None:
        action(handlers[number], number, frame)

    main = threading.current_thread() is threading.main_thread()
    handlers = {n: handler for n in numbers if main and callable(handler := signal.getsignal(n))}
    for number in handlers:
        signal.signal(number, intercept)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            if signal.getsignal(number) is intercept:
                signal.signal(number, handler)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Deliver Ctrl-C, and signals that the user handles, only once the block has ended."""
    caught: dict[int, tuple[Any, Any]] = {}
    try:
        with _intercepted(
            [signal.SIGINT, *JOB_SIGNALS], lambda h, n, f: caught.update({n: (h, f)})
        ):
            yield
    finally:
        for number, (handler, frame) in caught.items():
            handler(number, frame)


class SignalLog:
    """The signals that the user's own handlers have received.

    Attributes:
        received: Their numbers, in order.
        raised: What a handler last raised, if anything.
    """

    def __init__(self) -> None:
        self.received: list[int] = []
        self.raised: BaseException | None = None

    @contextmanager
    def listening(self) -> Iterator[None]:
        with _intercepted([signal.SIGINT, *JOB_SIGNALS], self._pass_on):
            yield

    def _pass_on(self, handler: Callable[[int, Any], Any], number: int, frame: Any) -> None:
        self.received.append(number)
        try:
            handler(number, frame)
        except BaseException as error:
            self.raised = error
            raise
