"""What runs around a call on a Dask worker. Like `worker`, it is sent with its code.

Dask does not know which of a worker's tasks were running when it died, nor does it tell a client
when one starts. So each call keeps a record in the scheduler's metadata. A call that finds one has
been cut short before, and now runs alone: if the worker dies again, the cause is known.
"""

import math
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile
from typing import Any

# Seconds that a call waits before it runs alone, so that the client can fetch the worker's last
# results. They would be lost with the worker.
FETCH_SECONDS = 0.5
WAIT_SECONDS = 0.05


def recorded_call(
    path: list[str], timeout: float | None, call: Callable[..., Any], *arguments: Any
) -> Any:
    """Make a call, and keep its record under `path`.

    That holds the number of its `starts`, the `worker` where it is running, and the workers where
    it began `alone` and has not ended.
    """
    from distributed import get_worker
    from distributed.utils import sync

    worker = get_worker()

    def ask(method: str, **options: Any) -> Any:
        # This waits for the answer, since a message in a buffer would die with the worker.
        with suppress(Exception):
            return sync(worker.loop, getattr(worker.scheduler, method), keys=path, **options)

    before = ask("get_metadata", default=None) or {"starts": 0, "alone": []}
    is_repeat, has_threads = before["starts"] > 0, worker.state.nthreads > 1
    record: dict[str, Any] = {
        "starts": before["starts"] + 1,
        "worker": None,
        "alone": list(before["alone"]),
    }
    alone = record["alone"] + [worker.address] * (is_repeat or not has_threads)
    queue = vars(sys).setdefault("_sale_queues", {}).setdefault(tuple(path[:-1]), {})
    try:
        wait_for_turn(queue, is_repeat and has_threads, timeout)
        ask("set_metadata", value=record | {"worker": worker.address, "alone": alone})
        return call(*arguments)
    finally:
        ask("set_metadata", value=record)
        del queue[threading.get_ident()]


def wait_for_turn(queue: dict[int, Any], alone: bool, timeout: float | None) -> None:
    """Join a worker's calls, by thread. In order of arrival they run together, or one alone."""
    mine = queue[threading.get_ident()] = {"alone": alone, "deadline": math.inf}

    def must_wait() -> bool:
        earlier = takewhile(lambda other: other is not mine, list(queue.values()))
        # A call that has timed out may never end.
        now = time.monotonic()
        return any((alone or other["alone"]) and now < other["deadline"] for other in earlier)

    while must_wait():
        time.sleep(WAIT_SECONDS)
    if alone:
        time.sleep(FETCH_SECONDS)
    mine["deadline"] = time.monotonic() + (timeout or math.inf)
