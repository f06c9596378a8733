"""A run behind its public face: the planner, the budget, and the checkpoint that mirrors them."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import torch

from sale_botorch.loop import arguments
from sale_botorch.loop.interrupts import uninterrupted
from sale_botorch.loop.planner import Planner
from sale_botorch.loop.record import Evaluation, Query, Record
from sale_botorch.loop.settings import Settings
from sale_botorch.loop.storage.checkpoint import Checkpoint, find_manifest
from sale_botorch.loop.tables import not_yet_in
from sale_botorch.results.result import Result


class Driver:
    """Takes checked input from `SALE` and `infer`, and keeps memory and disk in step.

    Attributes:
        limit: The most calls that `ask` allows.
    """

    def __init__(self, settings: Settings, device: torch.device) -> None:
        self.settings, self.planner = settings, Planner(settings, device)
        self.record: Record = self.planner.record
        self.checkpoint: Checkpoint | None = None
        self.limit: int | None = None

    @classmethod
    def start(
        cls,
        settings: Settings,
        device: torch.device,
        data: list[Evaluation],
        folder: Path | None,
        default_budget: bool,
    ) -> Driver:
        """Begin a run, or resume the one in `folder`. A refusal leaves the folder as it was."""
        driver = cls(settings, device)
        if folder is None or find_manifest(folder) is None:
            driver._admit(data, default_budget)
        if folder is None:
            return driver
        checkpoint = Checkpoint(folder, settings)
        try:
            driver = cls(checkpoint.settings, device)
            driver.planner.restore(checkpoint.evaluations, checkpoint.state)
            driver._admit(data, default_budget)
            checkpoint.start(driver.settings)
            checkpoint.write_log(driver.record.evaluations)
        except BaseException:
            checkpoint.close()
            raise
        driver.checkpoint = checkpoint
        return driver

    def ask(self, q: int) -> list[Query]:
        """`q` new queries, or none of them if anything goes wrong."""
        record, before = self.record, list(self.record.pending)
        arguments.check_total(len(record.evaluations) + len(before) + q, f"ask({q})")
        if self.limit is not None and record.calls + len(before) + q > self.limit:
            raise ValueError(
                f"ask({q}) would exceed budget={self.limit}: {record.calls} calls are recorded and "
                f"{len(before)} pending. Ask for fewer, or give a larger budget."
            )
        try:
            for _ in range(q):
                record.pending.append(self.planner.next_query())
            if self.checkpoint is not None:
                self.checkpoint.write_state(self.planner.state())
        except BaseException:
            record.pending = before
            raise
        return record.pending[len(before) :]

    def add(self, evaluations: list[Evaluation]) -> None:
        """Record evaluations. If the disk refuses them, they are still in memory."""
        with uninterrupted():
            for evaluation in evaluations:
                self.record.add(evaluation)
            if self.checkpoint is not None:
                self.checkpoint.write_log(self.record.evaluations)

    def withdraw(self, count: int) -> None:
        """Forget the last evaluations, which were failures of the program and not of the points."""
        with uninterrupted():
            self.record.replace(self.record.evaluations[:-count])
            self.planner.reset_engine()
            if self.checkpoint is not None:
                self.checkpoint.write_state(self.planner.state())
                self.checkpoint.replace_log(self.record.evaluations)

    def result(self, stop_reason: str | None = None) -> Result:
        record, settings = self.record, self.settings
        if not self.planner.can_fit():
            raise RuntimeError(self._too_few())
        if stop_reason is None:
            spent = settings.budget is not None and record.calls >= settings.budget
            settled = self.planner.settled(peek=True)
            stop_reason = "tolerance" if settled else "budget" if spent else "running"
        return Result(
            self.planner.posterior(),
            settings.space,
            record.X,
            record.Y,
            record.history(),
            stop_reason=stop_reason,
            tolerance=settings.tolerance,
            seed=settings.seed,
            noise_returned=settings.noise == "returned",
            noise_sd=settings.noise_sd,
        )

    def save(self, folder: Path, with_state: bool = True) -> None:
        own = self.checkpoint
        if own is not None and folder.exists() and folder.samefile(own.folder):
            self._write(own, with_state)
            return
        with closing(Checkpoint(folder, self.settings)) as checkpoint:
            ours = [evaluation.key for evaluation in self.record.evaluations[: checkpoint.written]]
            if ours != [evaluation.key for evaluation in checkpoint.evaluations]:
                raise ValueError(
                    f"{folder} holds evaluations that this run lacks, and saving would overwrite "
                    "them. Nothing was changed. Save to a new folder."
                )
            checkpoint.start(self.settings)
            self._write(checkpoint, with_state)

    def close(self) -> None:
        if self.checkpoint is not None:
            self.checkpoint.close()
        self.checkpoint = None

    def _write(self, checkpoint: Checkpoint, with_state: bool) -> None:
        with uninterrupted():
            checkpoint.write_log(self.record.evaluations)
        if with_state:
            checkpoint.write_state(self.planner.state())

    def _admit(self, data: list[Evaluation], default_budget: bool) -> None:
        """Take in earlier evaluations, and check that the budget leaves room for the design."""
        record, budget = self.record, self.settings.budget
        for evaluation in not_yet_in(record, data):
            record.add(evaluation)
        arguments.check_total(len(record.evaluations), "data")
        free, starts = record.branches["data"], len(self.planner.remaining_x0())
        missing = max(starts, self.planner.design.size - record.design_size)
        needed = record.calls + len(record.pending) + missing if missing else 0
        if default_budget:
            budget = max(arguments.default_budget(record.space.dim), needed)
            budget = min(budget, arguments.MAX_EVALUATIONS - free)
        if budget is not None:
            arguments.check_total(budget + free, f"budget={budget}")
            if budget < needed:
                raise ValueError(
                    f"budget={budget} is below the {needed} calls that the initial design"
                    f"{' and x0 need' if starts else ' needs'}. Allow well over {needed}."
                )
        self.settings, self.limit = replace(self.settings, budget=budget), budget

    def _too_few(self) -> str:
        evaluations = self.record.evaluations
        finite = int(self.record.observations().y.isfinite().sum())
        causes = [row.failure for row in evaluations if math.isnan(row.value)]
        message = (
            f"Only {finite} of {len(evaluations)} evaluations are finite, which is too few for a "
            "posterior. Evaluate more points"
        )
        if finite < len(evaluations):
            message += ", give an x0 where the density is positive, or narrow the bounds"
        if causes:
            message += f". {len(causes)} calls failed, the first with: {causes[0]}"
        return message + "."
