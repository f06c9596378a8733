"""From the user's arguments to a run. All are checked before the first call."""

import os
import secrets
from pathlib import Path
from typing import Any

from sale_botorch._checks import check_integer
from sale_botorch._runtime import resolve_device
from sale_botorch.loop.config import Config
from sale_botorch.loop.settings import Settings, check_dimension, read_noise, read_tolerance
from sale_botorch.runs import tables
from sale_botorch.runs.run import Run
from sale_botorch.space import Space
from sale_botorch.storage.checkpoint import find_manifest, read_progress


def open_run(
    space: Space,
    budget: Any,
    tolerance: Any,
    seed: Any,
    x0: Any,
    data: Any,
    noise: Any,
    checkpoint: Any,
    config: Any,
    device: Any,
) -> Run:
    """Begin or resume a run. `SALE` describes the arguments."""
    check_dimension(space.dim)
    _check_config(config)
    noise, auto = read_noise(noise), isinstance(budget, str) and budget == "auto"
    folder = None if checkpoint is None else read_folder("checkpoint", checkpoint)
    if folder is not None and (stored := find_manifest(folder)):
        seed = stored.seed if seed is None else seed
        config = stored.config() if config is None else config
    settings = Settings(
        space=space,
        config=Config() if config is None else config,
        seed=read_seed(seed),
        noise=noise,
        tolerance=read_tolerance(tolerance),
        budget=None if budget is None or auto else check_integer("budget", budget, minimum=0),
        x0=() if x0 is None else tables.read_x0(space, x0),
    )
    earlier = [] if data is None else tables.read_data(space, data, noise == "returned")
    return Run.start(settings, resolve_device(device), earlier, folder, auto)


def load_run(path: Any, prior: Any, config: Any, device: Any) -> Run:
    """A copy in memory of a stored run. `SALE.load` describes the arguments."""
    _check_config(config)
    folder = read_folder("path", path)
    if (stored := find_manifest(folder)) is None:
        raise FileNotFoundError(f"There is no saved run in {folder}: it has no run.json.")
    run = Run(stored.settings(prior, config), resolve_device(device))
    run.restore(*read_progress(folder, run.settings.space))
    return run


def read_seed(seed: Any) -> int:
    """The user's seed, or a fresh one from the operating system."""
    return secrets.randbits(32) if seed is None else check_integer("seed", seed, minimum=0)


def read_folder(name: str, path: Any) -> Path:
    """An absolute path, so that a likelihood that changes directory does not move the folder."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{name}={path!r} is not a path. Pass the name of a folder.")
    if not os.fspath(path):
        raise ValueError(f"{name} is empty. Pass the name of a folder.")
    folder = Path(path).expanduser().absolute()
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{name}={str(path)!r} is a file. Pass the name of a folder.")
    return folder


def _check_config(config: Any) -> None:
    if not isinstance(config, Config | None):
        raise TypeError(f"config={config!r} is not a Config. Pass Config() or Config.paper().")
