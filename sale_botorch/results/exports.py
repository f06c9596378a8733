"""Posterior draws in the formats of ArviZ, GetDist and pandas."""

import math
import re
from typing import Any

from torch import Tensor

from sale_botorch._extras import require
from sale_botorch.results.evaluations import Findings

# ArviZ needs more than one chain for its summary, so the draws are dealt into its usual four.
CHAINS = 4
# GetDist sets labels as TeX mathematics, where these characters would be markup.
TEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "_$%#{} "}
    | {"\\": r"\backslash{}", "^": r"\wedge{}", "~": r"\sim{}"}
)


def to_arviz(result: Findings, draws: Tensor) -> Any:
    """The `n x d` draws as the posterior group of an ArviZ container."""
    arviz = require("arviz", extra="arviz")
    # A variable that shares its name with one of ArviZ's dimensions would be dropped.
    names = _distinct(result.names, [re.sub("^(chain|draw)$", r"\1_", n) for n in result.names])
    chains = draws.reshape(math.gcd(len(draws), CHAINS), -1, len(names)).numpy()
    posterior = {name: chains[..., i] for i, name in enumerate(names)}
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(posterior=posterior)
    else:
        data = arviz.from_dict({"posterior": posterior})
    data.posterior.attrs.update(
        inference_library="sale-botorch",
        log_evidence=result.log_evidence,
        log_evidence_sd=result.log_evidence_sd,
        tv_estimate=result.tv_estimate,
    )
    return data


def to_getdist(result: Findings, draws: Tensor, log_prob: Tensor) -> Any:
    """The `n x d` draws and their `n` log densities as `MCSamples`, which know the bounds."""
    getdist = require("getdist", extra="getdist")
    # GetDist forbids these characters in a name. The label keeps the name as it was given.
    names = _distinct(result.names, [re.sub(r"[\s*?]", "_", name) for name in result.names])
    return getdist.MCSamples(
        samples=draws.numpy(),
        loglikes=-(log_prob + result.log_evidence).numpy(),
        names=names,
        labels=[rf"\mathrm{{{name.translate(TEX_ESCAPES)}}}" for name in result.names],
        ranges=dict(zip(names, result.space.bounds.T.tolist(), strict=True)),
        sampler="uncorrelated",
        ignore_rows=0,
    )


def to_dataframe(result: Findings, draws: Tensor) -> Any:
    """The `n x d` draws with a column per parameter."""
    return require("pandas", extra="pandas").DataFrame(draws.numpy(), columns=list(result.names))


def _distinct(original: tuple[str, ...], changed: list[str]) -> list[str]:
    """The changed names, lengthened where one would take the name of another parameter."""
    names: list[str] = []
    for before, name in zip(original, changed, strict=True):
        while name != before and (name in original or name in names):
            name += "_"
        names.append(name)
    return names
