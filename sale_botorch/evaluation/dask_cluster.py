"""Calls on a Dask cluster, whose workers come and go, and may each run several."""

import math
import sys
import time
import uuid
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from sale_botorch.evaluation import dask_task, worker
from sale_botorch.evaluation.calls import POLL_SECONDS, Call, Outcome
from sale_botorch.evaluation.executors import OnExecutor, outage, pickled_by_value

# The scheduler is asked which calls are running this many times in a timeout.
LOOKS = 20
# Seconds for which the cluster's size is taken as known.
SIZE_SECONDS = 1.0
# Seconds without workers before a warning, once there have been some. A restart takes less.
EMPTY_SECONDS = 10.0
# A call is the cause once this many workers have died while it ran alone. One may be chance.
DEATHS = 2
# The times that Dask may give a call up through no fault of its own, while no other call ends.
MAX_RESENDS = 3


@dataclass
class _Sent:
    """A call's name in the scheduler's metadata, its argument, and the starts seen so far."""

    name: str
    argument: Any
    starts: int = 0


class OnDask(OnExecutor):
    """The executor of a Dask `Client`."""

    def __init__(
        self, function: Callable[[Any], Any], workers: int | None, timeout: float | None, pool: Any
    ) -> None:
        super().__init__(function, workers, timeout, pool)
        self._client, self._path = pool._client, ["sale-botorch", uuid.uuid4().hex]
        self._needs: dict[str, float] = pool._kwargs.get("resources") or {}
        self._around = worker.by_value(dask_task.recorded_call)
        self._resends: Counter[str] = Counter()
        self._places: float = math.inf
        self._last_look = self._last_count = self._last_had_workers = -math.inf
        self._warned = False

    def finished(self, block: bool) -> list[Call]:
        if (status := self._client.status) in ("closing", "closed"):
            # Its futures may then never end.
            for call in self.calls:
                if call.outcome is None and not call.future.done():
                    call.outcome = outage(f"the Dask client is {status}")
        elif block:
            self._watch_size()
        return super().finished(block)

    def close(self) -> None:
        super().close()
        if self._client.status == "running":
            with suppress(Exception):
                self._client.set_metadata(self._path, {})

    def _pack(self) -> tuple[Any, ...]:
        return worker.by_value(worker.call_copy), uuid.uuid4().hex, pickled_by_value(self.function)

    def _send(self, call: Call, argument: Any) -> None:
        if not isinstance(call.place, _Sent):
            call.place = _Sent(uuid.uuid4().hex, argument)
        task = [*self._path, call.place.name], self.timeout, *self._task, argument
        # With a key of its own, a repeated argument is not answered from Dask's cache.
        key = f"log_density-{self._path[-1]}{uuid.uuid4().hex}"
        call.started, call.future = None, self._pool.submit(self._around, *task, key=key)

    def _workers(self) -> dict[str, Any]:
        return self._client.scheduler_info(n_workers=-1)["workers"]

    def _size(self) -> float:
        def places(info: dict[str, Any]) -> float:
            have = info["resources"]
            fits = [have.get(name, 0) // need for name, need in self._needs.items() if need]
            return min([info["nthreads"], *fits])

        if time.monotonic() > self._last_count + SIZE_SECONDS:
            try:
                self._places = sum(map(places, self._workers().values()))
            except Exception:  # The calls themselves report a scheduler that is gone.
                self._places = math.inf
            self._last_count = time.monotonic()
        return self._places

    def _watch_size(self) -> None:
        if self._size():
            self._last_had_workers, self._warned = time.monotonic(), False
            return
        cluster = self._client.cluster
        is_local = isinstance(cluster, sys.modules["distributed"].LocalCluster)
        if is_local and self._last_had_workers > -math.inf and not cluster.workers:
            # It drops a worker that is down 15 s after a death, as one that has died again is.
            cluster.scale(len(cluster.worker_spec))
        if not self._warned and time.monotonic() > self._last_had_workers + EMPTY_SECONDS:
            self._warned = True
            which = f" with the resources {self._needs}" if self._needs else ""
            warnings.warn(
                f"The Dask cluster has no workers{which}, so the run waits for one. If its jobs "
                "are not just queued, start some: those that reach their walltime are replaced "
                "only in a cluster that adapts.",
                stacklevel=2,
            )

    def _start_clocks(self, patience: float) -> None:
        assert self.timeout is not None
        if time.monotonic() < self._last_look + max(POLL_SECONDS, self.timeout / LOOKS):
            return
        records, alive = {}, {}
        with suppress(Exception):
            records, alive = self._client.get_metadata(self._path, {}), self._workers()
        self._last_look = time.monotonic()
        for call in self.calls:
            record = records.get(call.place.name) if call.outcome is None else None
            if record is None or record["worker"] not in alive:
                call.started = None  # It is in a queue, perhaps again.
            elif call.started is None or record["starts"] != call.place.starts:
                call.started, call.place.starts = time.monotonic(), record["starts"]

    def _read(self, call: Call, seconds: float) -> Outcome | None:
        error: Any = None if call.future.cancelled() else call.future.exception()
        if type(error).__name__ != "KilledWorker":
            self._resends.clear()
            return super()._read(call, seconds)
        sent = call.place
        self._resends[sent.name] += 1
        is_last = self._resends[sent.name] > MAX_RESENDS
        try:
            lost = self._client.get_metadata([*self._path, sent.name, "alone"], [])
            deaths = lost if is_last else list(filter(self._has_no_other_cause, lost))
            if len(deaths) >= DEATHS:
                self._resends.clear()
                return Outcome(None, seconds, "worker died (KilledWorker)", error, died=True)
            if is_last:
                return outage("its workers keep dying, and no call of this run is the cause")
            self._send(call, sent.argument)
        except Exception as fault:
            return outage(fault)
        return None

    def _has_no_other_cause(self, address: str) -> bool:
        """Whether a worker was neither retired nor had a task from outside this run."""
        for _, event in self._client.get_events(address):
            if isinstance(event, dict) and event.get("action") == "remove-worker":
                ours = (self._path[-1] in str(key) for key in event.get("processing-tasks", ()))
                return not event.get("expected") and all(ours)
        return True
