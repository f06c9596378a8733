"""From the user's arguments to a run. All are checked before the first call."""

import os
import secrets
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from sale_botorch._checks import check_integer
from sale_botorch._runtime import resolve_device
from sale_botorch.diagnostics.audit import DEFAULT_TOLERANCE
from sale_botorch.diagnostics.stochastic import STOCHASTIC_TOLERANCE
from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.likelihoods.simulator import read_stochastic
from sale_botorch.loop.config import Config
from sale_botorch.runs import tables
from sale_botorch.runs.run import Run
from sale_botorch.space import Space
from sale_botorch.storage import likelihood as likelihood_file
from sale_botorch.storage import sidecar
from sale_botorch.storage.checkpoint import LIKELIHOOD, Checkpoint, find_manifest, read_progress
from sale_botorch.storage.settings import Settings, check_size, read_noise, read_tolerance


def open_run(
    space: Space,
    comparison: Comparison | None,
    budget: Any,
    tolerance: Any,
    seed: Any,
    x0: Any,
    data: Any,
    noise: Any,
    checkpoint: Any,
    config: Any,
    device: Any,
    starts: Any = None,
    vet: Callable[[Run, Checkpoint], None] | None = None,
) -> Run:
    """Begin or resume a run. `SALE` describes the arguments."""
    check_size(space, comparison, starts)
    _check_config(config)
    noise, auto = read_noise(noise), isinstance(budget, str) and budget == "auto"
    if comparison is not None and noise is not None:
        raise ValueError(
            f"noise={noise!r} is for a plain log density. A simulator must give the same outputs "
            "at the same point, unless you pass stochastic=True."
        )
    stochastic = comparison is not None and comparison.stochastic
    if stochastic and starts is not None:
        raise ValueError(
            f"starts={starts!r} asks for local searches, which random outputs would mislead. To "
            "look harder for other modes, pass a larger Config(initial_points=)."
        )
    if tolerance is None:
        tolerance = STOCHASTIC_TOLERANCE if stochastic else DEFAULT_TOLERANCE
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
        x0=() if x0 is None else tables.read_x0(space, comparison, x0),
        comparison=comparison,
        starts=None if starts is None else check_integer("starts", starts, minimum=1),
    )
    if comparison is not None:
        _warn_of_unused_parts(settings.config)
    earlier = [] if data is None else tables.read_data(settings, data)
    return Run.start(settings, resolve_device(device), earlier, folder, auto, vet)


def load_run(
    path: Any, prior: Any, config: Any, device: Any, likelihood: Any = None, constraint: Any = None
) -> Run:
    """A copy in memory of a stored run. `SALE.load` describes the arguments."""
    _check_config(config)
    folder = read_folder("path", path)
    if (stored := find_manifest(folder)) is None:
        raise FileNotFoundError(f"There is no saved run in {folder}: it has no run.json.")
    settings = stored.settings(prior, config, constraint)
    if stored.nuisance is not None:
        if likelihood is None:
            likelihood = likelihood_file.read(folder / LIKELIHOOD)
        stochastic = read_stochastic(stored.stochastic or None, likelihood)
        comparison = Comparison(settings.space, likelihood, stored.nuisance, stochastic)
        settings = replace(settings, comparison=comparison)
    elif likelihood is not None:
        raise ValueError(
            f"The run in {folder} is of a plain log density, so it has no outputs to which a "
            "likelihood could apply. Leave likelihood= out."
        )
    run = Run(settings, resolve_device(device))
    run.restore(*read_progress(folder, run.settings.space))
    run.notes += sidecar.read(folder).notes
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


def _warn_of_unused_parts(config: Config) -> None:
    """An emulator has parts of its own, since those of a GP of the log density may not suit it."""
    default = Config()
    for name in ("policy", "ssmcmc", "refresh"):
        changed = getattr(config, name) != getattr(default, name)
        if changed and getattr(config.emulation, name) == getattr(default.emulation, name):
            warnings.warn(
                f"Config({name}=) is used only while a GP of the log density leads, and on a "
                "simulator that is seldom. To change the emulator's, pass Config(emulation="
                f"dataclasses.replace(Config().emulation, {name}=...)).",
                stacklevel=4,
            )
