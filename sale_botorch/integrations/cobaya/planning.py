"""Whether to emulate a model's theories, judged from its first call."""

import ast
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.model import Model

from sale_botorch.integrations.cobaya.calls import Call, Host, Point
from sale_botorch.integrations.cobaya.emulation import Replay, Theories, record
from sale_botorch.integrations.cobaya.products import Template, Unfit, arrays, as_required, describe
from sale_botorch.likelihoods.layout import MAX_OUTPUTS
from sale_botorch.storage.files import replace_file

# A run tries the likelihoods on at least about this many predictions, as `benchmarks.hosts` counts.
REPLAYS = 200_000
# Seconds of replays that are accepted even where they save none, for the calls that they save.
_ALLOWANCE = 120.0
# Calls at which the density may be zero before one shows what the likelihoods ask for.
_MOST_PROBES = 4
_TRIALS = 6
# Leaving out a shorter array than this saves no time.
_LONG_ARRAY = 100


def check_structure(model: Model) -> None:
    """Raise `Unfit` for what rules emulation out before any call."""
    likelihoods = list(model.likelihood.values())
    for name, supplier in model.provider.requirement_providers.items():
        if supplier in likelihoods:
            raise Unfit(f"a likelihood provides {name} to another component")


def plan(
    host: Host, next_point: Callable[[], Point], known: dict[Point, Call], workers: int | None
) -> Theories:
    """Call the model until it shows its products, and build their simulator, or raise `Unfit`.

    Args:
        host: The model.
        next_point: Gives the points of the initial design.
        known: Takes every call that is made.
        workers: The calls in flight, or None to emulate however long it takes.
    """
    seen: dict[Point, Any] = {}
    for _ in range(_MOST_PROBES):
        x, start = next_point(), time.perf_counter()
        known[x], products = record(host, np.array(x))
        seconds, call = time.perf_counter() - start, known[x]
        if math.isfinite(sum(call.loglikes)):
            break
        seen[x] = None
    else:
        raise Unfit(f"the first {_MOST_PROBES} calls had zero density, so they showed no products")
    replay = _lean_replay(host, np.array(x), call, products or {})
    theories = {name for theory in host.model.theory.values() for name in theory.output_params}
    scalars = [name for name, v in call.outputs.items() if name in theories and math.isfinite(v)]
    simulate = Theories(replay, list(x), scalars)
    for point, given in (seen | {x: products}).items():
        simulate.remember(point, known[point], given)
    each = _time_replays(simulate, replay.template.flatten(products or {}))
    dim, read = len(x), len(x) - len(simulate.nuisance)
    # The calls that each kind of run takes to converge on a nearly Gaussian posterior.
    saved = (15 * (dim + 2) + 1.5 * dim**2 - 8 * read) * seconds / (workers or 1)
    if workers is not None and REPLAYS * each > max(saved, _ALLOWANCE):
        raise Unfit(
            f"the likelihoods take {1e3 * each:.2g} ms, so trying them on {REPLAYS:,} predictions "
            f"would cost {REPLAYS * each:.0f} s, and save {saved:.0f} s of calls "
            "(`emulate: true` does it all the same)"
        )
    return simulate


def _lean_replay(host: Host, x: np.ndarray, call: Call, products: dict[str, Any]) -> Replay:
    """A replay that leaves out the long arrays without which the likelihoods give the same."""
    required = [each for given in host.model.requested().values() for each in given]
    parts = {request: as_required(part, request, required) for request, part in products.items()}
    shape = "dict", [(request, describe(part, request)) for request, part in parts.items()]
    unread: list[Any] = []
    for path in [path for path, size in arrays(shape) if math.prod(size) >= _LONG_ARRAY]:
        trial = Template(shape, [*unread, path])
        if trial.size and Replay(host, trial).repeats(x, trial.flatten(products), call):
            unread.append(path)
    template = Template(shape, unread)
    if not template.size:
        raise Unfit("the likelihoods ask their provider for no numbers")
    if template.size > MAX_OUTPUTS - len(call.outputs):
        raise Unfit(f"the products hold {template.size:,} numbers, over {MAX_OUTPUTS:,}")
    return Replay(host, template)


def _time_replays(simulate: Theories, flat: np.ndarray) -> float:
    """The least seconds of a replay. Other points also show requests that depend on the point."""
    prior, random = simulate.replay.host.model.prior, np.random.default_rng(0)
    times: list[float] = []
    for x in [simulate.anchor, *prior.sample(_TRIALS, ignore_external=True, random_state=random)]:
        start = time.perf_counter()
        (call,) = simulate.replay.calls(flat[None], np.array([x]))
        if not times or math.isfinite(sum(call.loglikes)):
            times.append(time.perf_counter() - start)
    return min(times)


def save(simulate: Theories, path: Path) -> None:
    """Write what a resumed run needs to read its stored outputs, as a Python literal."""
    template = simulate.replay.template
    content = 1, template.shape, template.unread, simulate.anchor, simulate.scalars
    path.parent.mkdir(parents=True, exist_ok=True)
    replace_file(path, repr(content).encode())


def load(host: Host, path: Path) -> Theories:
    """The simulator that `save` wrote."""
    try:
        _, shape, unread, anchor, scalars = ast.literal_eval(path.read_text(encoding="utf-8"))
        return Theories(Replay(host, Template(shape, unread)), anchor, scalars)
    except (OSError, SyntaxError, ValueError, TypeError) as error:
        raise ValueError(
            f"{path} says what the stored outputs are, and it cannot be read ({error}). Restore "
            "it, or start again under another output prefix."
        ) from error
