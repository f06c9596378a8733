"""Posterior draws as a Cobaya chain, with every column filled."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from cobaya.collection import SampleCollection
from cobaya.conventions import get_chi2_name
from cobaya.model import LogPosterior, Model

from sale_botorch.integrations.cobaya.calls import Call, Host, output_key
from sale_botorch.integrations.cobaya.emulation import PRODUCTS, Theories
from sale_botorch.integrations.cobaya.parameters import derived_values
from sale_botorch.results.result import Result

# Draws whose products are predicted at once.
_BLOCK = 128


def write_chain(
    result: Result, host: Host, output: Any, count: int, theories: Theories | None
) -> SampleCollection:
    """`count` draws, less any that an external prior or a likelihood rules out."""
    model = host.model
    collection = SampleCollection(model, output, name="1")
    for block in result.sample(count).split(_BLOCK):
        X = block.numpy()
        points = host.for_model(X)
        logpriors = [model.prior.logps(x) for x in points]
        totals = (result.log_prob(block) + result.log_evidence).numpy() - np.sum(logpriors, 1)
        calls = _replayed(result, theories, X) if theories else _shared(result, model, X, totals)
        rows = zip(points, logpriors, totals, calls, strict=True)
        for x, priors, total, (loglikes, outputs) in rows:
            # A surrogate only approximates the edge of an external prior. This makes it exact.
            if -math.inf in priors or -math.inf in loglikes:
                continue
            derived = derived_values(model, x, outputs, loglikes)
            unsplit = math.isnan(sum(loglikes))
            row = LogPosterior(None, priors, [total] if unsplit else loglikes, derived)
            # A resumed run may have kept only the likelihoods' sum, which stays beside the NaNs.
            object.__setattr__(row, "loglikes", loglikes)
            collection.add(x, logpost=row)
    collection.out_update()
    return collection


def _replayed(result: Result, theories: Theories, X: np.ndarray) -> Iterator[Call]:
    """The likelihoods themselves, on the emulated products."""
    mean = result.predict(X).mean
    for row, call in enumerate(theories.replay.calls(mean[PRODUCTS].numpy(), X, derived=True)):
        scalars = {name: float(mean[output_key(name)][row]) for name in theories.scalars}
        yield Call(call.loglikes, scalars | call.outputs)


def _shared(result: Result, model: Model, X: np.ndarray, totals: np.ndarray) -> Iterator[Call]:
    """Each emulated chi2, moved in proportion to its variance until they sum to the surrogate's."""
    mean, sd = ({}, {}) if result.outputs is None else result.predict(X)
    unknown, names = np.full(len(X), math.nan), list(map(get_chi2_name, model.likelihood))
    loglikes, doubts = (np.stack([part.get(n, unknown) for n in names], 1) for part in (mean, sd))
    loglikes, doubts = -loglikes / 2, doubts**2 + 1e-30
    loglikes += doubts / doubts.sum(1, keepdims=True) * (totals - loglikes.sum(1))[:, None]
    if len(names) == 1:
        loglikes = totals[:, None]
    outputs = {n: mean.get(output_key(n), unknown) for n in model.parameterization.output_params()}
    for row, values in enumerate(loglikes.tolist()):
        yield Call(values, {name: float(column[row]) for name, column in outputs.items()})
