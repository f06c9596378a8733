"""A Cobaya model as a `Simulator`: its theories are called, and its likelihoods replayed."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from cobaya.model import Model

from sale_botorch.integrations.cobaya.calls import (
    Call,
    Host,
    Point,
    output_key,
    outputs_of,
)
from sale_botorch.integrations.cobaya.products import Provider, Template, Unfit

# The key of the products among a call's outputs. No parameter's name has a space in it.
PRODUCTS = "theory products"
# Nats. A replay repeats a call's arithmetic, unless the theory gave single precision.
_SAME_VALUE = 1e-3
# Marks a replayed state in a likelihood's cache, so that no real call can be answered from it.
_REPLAYED = ["replayed"]


def nuisance_parameters(model: Model) -> list[str]:
    """The sampled parameters that no theory depends on, directly or through an input's function."""
    read: set[str] = set()
    # The public `sampled_dependence` misses inputs that a theory gets as requirements.
    for component, more in zip(model._component_order, model._params_of_dependencies, strict=True):
        if component in model.theory.values():
            read |= {*component.input_params, *more}
    functions = model.parameterization.input_dependencies
    read = read.union(*(functions.get(name, ()) for name in read))
    return [name for name in model.prior.params if name not in read]


@contextmanager
def _intercepted(model: Model, answer: Callable[[str, Callable[[], Any]], Any]) -> Iterator[None]:
    provider = Provider(model.provider, answer)
    try:
        for likelihood in model.likelihood.values():
            likelihood.provider = provider
        yield
    finally:
        for likelihood in model.likelihood.values():
            likelihood.provider = model.provider


def record(host: Host, x: np.ndarray) -> tuple[Call, dict[str, Any] | None]:
    """Make a real call. Also give the products by request, or None if a theory failed."""
    products: dict[str, Any] = {}

    def answer(request: str, ask: Callable[[], Any]) -> Any:
        products[request] = product = ask()
        # The likelihood may change it in place. What cannot be copied is refused later.
        with suppress(Exception):
            products[request] = copy.deepcopy(product)
        return product

    model = host.model
    with _intercepted(model, answer):
        call = host.call(x)
    if not np.isfinite(call.loglikes).all():
        # A likelihood may have refused sound products, at these values of its own parameters.
        inputs = model.parameterization.to_input(host.for_model(x))
        for theory in model.theory.values():
            state = vars(theory).get("_current_state", {"params": {}})["params"]
            if not products or any(state.get(p) != inputs[p] for p in theory.input_params):
                return call, None
    return call, products


class Replay:
    """The likelihoods, on products that come from a vector of floats."""

    def __init__(self, host: Host, template: Template) -> None:
        self.host, self.template = host, template

    def calls(self, F: np.ndarray, X: np.ndarray, derived: bool = False) -> list[Call]:
        """The likelihoods' values for `n x m` products at `n x d` points, and their outputs."""
        model, faults = self.host.model, list[Unfit]()
        likelihoods = list(model.likelihood.values())

        def answer(request: str, ask: Callable[[], Any]) -> Any:
            try:
                return self.template.make(request, flat)
            except Unfit as fault:
                # Cobaya would swallow it, and report zero density.
                faults.append(fault)
                raise

        def value(likelihood: Any) -> float:
            given = {name: inputs[name] for name in likelihood.input_params}
            # A prediction may make no sense, which is no reason for `stop_at_error` to stop.
            strict, likelihood.stop_at_error = likelihood.stop_at_error, False
            try:
                if likelihood.check_cache_and_compute(given, _REPLAYED, derived, cached=False):
                    return float(likelihood.current_logp)
                return -math.inf
            except Exception:
                return -math.inf
            finally:
                likelihood.stop_at_error = strict

        calls, points = [], self.host.for_model(X).tolist()
        with _intercepted(model, answer), np.errstate(all="ignore"):
            for flat, x in zip(F, points, strict=True):  # noqa: B007 (`answer` reads it)
                inputs = model.parameterization.to_input(x)
                model.provider.set_current_input_params(inputs)
                loglikes = [value(likelihood) for likelihood in likelihoods]
                if faults:
                    raise faults[0]
                sound = derived and math.isfinite(sum(loglikes))
                calls.append(Call(loglikes, outputs_of(likelihoods) if sound else {}))
        return calls

    def repeats(self, x: np.ndarray, flat: np.ndarray, call: Call) -> bool:
        """Whether these products give at `x` what the real call gave."""
        again = self.calls(flat[None], x[None], derived=True)[0]
        outputs = [
            (call.outputs.get(name, math.nan), value) for name, value in again.outputs.items()
        ]
        return np.allclose(again.loglikes, call.loglikes, rtol=1e-6, atol=_SAME_VALUE) and all(
            np.isclose(*pair, rtol=1e-5, atol=0, equal_nan=True) for pair in outputs
        )

    def __call__(self, F: dict[str, np.ndarray], X: np.ndarray) -> np.ndarray:
        """The function of a `Batched` likelihood."""
        calls = self.calls(F[PRODUCTS], X)
        priors = map(self.host.external_prior, X)
        return np.array([sum(call.loglikes) + p for call, p in zip(calls, priors, strict=True)])


class Theories:
    """The function of a `Simulator`. Each call also checks that a replay can stand in for it.

    Args:
        replay: The likelihoods.
        anchor: A whole point of positive density, whose nuisance values every real call takes.
        scalars: The theories' output parameters.
    """

    may_be_noisy = True

    def __init__(self, replay: Replay, anchor: list[float], scalars: list[str]) -> None:
        self.replay, self.anchor, self.scalars = replay, anchor, scalars
        self.nuisance = nuisance_parameters(replay.host.model)
        self._read = [i for i, name in enumerate(replay.host.names) if name not in self.nuisance]
        self._known: dict[Point, dict[str, Any]] = {}
        self._earlier: tuple[np.ndarray, np.ndarray, Call] | None = None

    def fingerprint(self) -> Any:
        return self.replay.host.identity

    def __call__(self, inputs: np.ndarray) -> dict[str, Any]:
        if (known := self._known.get(tuple(inputs.tolist()))) is not None:
            return known
        x = np.array(self.anchor)
        x[self._read] = inputs
        call, products = record(self.replay.host, x)
        try:
            return self._outputs(x, call, products)
        except Unfit as fault:
            raise Unfit(fault.args[0], {tuple(x.tolist()): call}) from None

    def remember(self, x: Point, call: Call, products: dict[str, Any] | None) -> None:
        """Take a call that was made before the run, so that the run does not repeat it."""
        point = np.array(x)
        self._known[tuple(point[self._read].tolist())] = self._outputs(point, call, products)

    def _outputs(self, x: np.ndarray, call: Call, products: Any) -> dict[str, Any]:
        sound = np.isfinite(call.loglikes).all()
        if products is None or not (sound or len(products) == len(self.replay.template.shape[1])):
            return {PRODUCTS: math.nan}
        flat = self.replay.template.flatten(products)
        scalars = call.outputs if sound else outputs_of(self.replay.host.model.theory.values())
        outputs = {PRODUCTS: flat} | {output_key(name): scalars[name] for name in self.scalars}
        if not sound:
            return outputs
        if not all(np.isfinite(part).all() for part in outputs.values()):
            raise Unfit("the theory gives numbers that are not finite")
        # An earlier call's replay shows a likelihood that reaches the theory by another way.
        for real in filter(None, [self._earlier, (x, flat, call)]):
            if not self.replay.repeats(*real):
                raise Unfit("the likelihoods read more than the floats that their provider gives")
        self._earlier = x, flat, call
        return outputs

    def as_calls(self, X: np.ndarray, outputs: dict[str, np.ndarray]) -> dict[Point, Call]:
        """The real calls that stored outputs amount to at `n x d` points, as far as they do."""
        calls = {}
        for row, x in enumerate(X):
            with suppress(Unfit):
                loglikes, own = self.replay.calls(outputs[PRODUCTS][row, None], x[None], True)[0]
                scalars = {name: float(outputs[output_key(name)][row]) for name in self.scalars}
                failed = np.isnan(outputs[PRODUCTS][row]).any()
                calls[tuple(x.tolist())] = Call([-math.inf] if failed else loglikes, scalars | own)
        return calls
