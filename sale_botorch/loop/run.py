"""The ask-and-tell interface."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, Literal, Self

import torch
from torch import Tensor

from sale_botorch._checks import check_integer
from sale_botorch._runtime import resolve_device
from sale_botorch.loop import arguments, tables
from sale_botorch.loop.config import Config
from sale_botorch.loop.driver import Driver
from sale_botorch.loop.settings import Settings
from sale_botorch.loop.storage.checkpoint import find_manifest, read_progress
from sale_botorch.results.result import DEFAULT_TOLERANCE, Result
from sale_botorch.space import Space


class SALE:
    r"""Inference for users who own the loop: ask for points, and tell their log densities.

    Args:
        bounds: `{name: (low, high)}`, a sequence of `d` pairs, or a `2 x d` tensor.
        prior: `{name: distribution}`, from SciPy or torch. Told values are then log likelihoods.
        plausible: A finite box for the initial design.
        log_scale: Names to model on the log scale.
        budget: The most points to hand out. None sets no limit, and "auto" is that of `infer`.
        tolerance: The estimated total-variation error below which the run is `settled`.
        seed: The same seed and values give the same points. None draws a fresh one.
        x0: Points to hand out first.
        data: Earlier evaluations: `(X, Y)`, `(X, Y, Yvar)` or a DataFrame.
        noise: None, a standard deviation, "infer", or "returned" if every `tell` has `Yvar`.
        pass_as: The form in which `Result.validate` passes a point.
        checkpoint: A folder to keep current and to resume from. It is locked until `close`.
        config: The method's settings. The default is `Config()`, or the checkpoint's.
        device: Where the surrogate lives.

    Example:
        >>> run = SALE({"rate": (0.1, 5), "scale": (0.01, 2)}, seed=0)
        >>> while not run.settled:
        ...     X = run.ask(4)
        ...     run.tell(X, [log_density(x) for x in X])
        >>> result = run.result()
    """

    def __init__(
        self,
        bounds: Any = None,
        *,
        prior: Mapping[str, Any] | Sequence[Any] | None = None,
        plausible: Any = None,
        log_scale: Iterable[str] = (),
        budget: int | Literal["auto"] | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        seed: int | None = None,
        x0: Any = None,
        data: Any = None,
        noise: float | str | None = None,
        pass_as: str = "numpy",
        checkpoint: str | PathLike[str] | None = None,
        config: Config | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        space = Space(
            bounds, prior=prior, plausible=plausible, log_scale=log_scale, pass_as=pass_as
        )
        arguments.check_dimension(space.dim)
        _check_config(config)
        noise = arguments.read_noise(noise)
        folder = None if checkpoint is None else arguments.read_folder("checkpoint", checkpoint)
        if folder is not None and (stored := find_manifest(folder)):
            seed = stored.seed if seed is None else seed
            config = stored.config() if config is None else config
        settings = Settings(
            space=space,
            config=Config() if config is None else config,
            seed=arguments.read_seed(seed),
            noise=noise,
            tolerance=arguments.read_tolerance(tolerance),
            budget=None,
            x0=() if x0 is None else tables.read_x0(space, x0),
        )
        if budget is not None and not (isinstance(budget, str) and budget == "auto"):
            settings = replace(settings, budget=check_integer("budget", budget, minimum=0))
        earlier = [] if data is None else tables.read_data(space, data, noise == "returned")
        self._driver = Driver.start(
            settings, resolve_device(device), earlier, folder, default_budget=budget == "auto"
        )

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        *,
        prior: Mapping[str, Any] | None = None,
        config: Config | None = None,
        device: torch.device | str | None = None,
    ) -> Self:
        r"""Read a saved run, or the checkpoint of a job that is still running.

        The copy lives in memory and has no budget. It writes to `path` only through `save`.

        Args:
            path: The folder.
            prior: The priors that the folder could not hold, such as a class of your own.
            config: Replaces the stored config. Needed if that had a part of your own.
            device: Where the surrogate lives.
        """
        _check_config(config)
        folder = arguments.read_folder("path", path)
        if (stored := find_manifest(folder)) is None:
            raise FileNotFoundError(f"There is no saved run in {folder}: it has no run.json.")
        settings = stored.settings(prior, config)
        run = cls.__new__(cls)
        run._driver = Driver(settings, resolve_device(device))
        run._driver.planner.restore(*read_progress(folder, settings.space))
        return run

    def ask(self, q: int = 1) -> Tensor:
        r"""The next `q x d` points. They keep away from each other and from pending points."""
        queries = self._driver.ask(check_integer("q", q, minimum=1))
        return self._driver.record.tensor([query.x for query in queries])

    def tell(self, X: Any, Y: Any = None, Yvar: Any = None) -> None:
        r"""Record evaluations, whether or not they were asked for. Bad input records none.

        Args:
            X: `n x d` points, or a DataFrame or dict with a column for each parameter.
            Y: `n` or `n x 1` values: -inf for zero density, NaN for a failed call. It may be
                left out if `X` has a column `log_density`.
            Yvar: The known noise variance of each value, or one for all.
        """
        driver = self._driver
        driver.add(tables.read_told(driver.record, X, Y, Yvar, driver.settings.noise == "returned"))

    def result(self) -> Result:
        r"""The posterior from the evaluations so far. It does not change the points that follow."""
        return self._driver.result()

    def save(self, path: str | PathLike[str]) -> None:
        r"""Write the run to a folder, which may hold an earlier save of it but no other run."""
        self._driver.save(arguments.read_folder("path", path))

    def close(self) -> None:
        r"""Release the checkpoint. The run goes on in memory alone."""
        self._driver.close()

    @property
    def settled(self) -> bool:
        """Whether the estimated error has settled below the tolerance."""
        return self._driver.planner.settled()

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of the columns."""
        return self._driver.settings.space.names

    @property
    def X(self) -> Tensor:
        """The `n x d` evaluated points."""
        return self._driver.record.X

    @property
    def Y(self) -> Tensor:
        """Their `n x 1` values as told, NaN for a failed call."""
        return self._driver.record.Y

    @property
    def pending(self) -> Tensor:
        """The `m x d` points that were asked for and not yet told."""
        record = self._driver.record
        return record.tensor([query.x for query in record.pending])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        record = self._driver.record
        return (
            f"SALE(names={self.names}, evaluations={len(record.evaluations)}, "
            f"pending={len(record.pending)}, seed={self._driver.settings.seed})"
        )


def _check_config(config: Any) -> None:
    if not isinstance(config, Config | None):
        raise TypeError(f"config={config!r} is not a Config. Pass Config() or Config.paper().")
