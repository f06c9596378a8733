"""Posterior draws in the formats of ArviZ, GetDist and pandas."""

import math
import re
from typing import Any

from torch import Tensor

from sale_botorch._extras import require
from sale_botorch.results.evaluations import Findings

# ArviZ needs more than one chain for its summary, so the draws are dealt into its usual four.
CHAINS = 4
# GetDist sets labels as TeX mathematics, where these characters would be markup. In its files #
# also starts a comment and ! stands for a backslash, so both get a look-alike.
TEX_ESCAPES = str.maketrans(
    {character: "\\" + character for character in "_$%{} "}
    | {"\\": r"\backslash{}", "^": r"\wedge{}", "~": r"\sim{}", "#": r"\sharp{}", "!": "\u01c3"}
)
# Control characters, a byte-order mark and lone surrogates, which neither kind of file can hold.
_UNWRITABLE = r"\x00-\x1f\x7f-\x9f\u2028\u2029\ufeff\ud800-\udfff"


def to_arviz(result: Findings, draws: Tensor) -> Any:
    """The `n x d` draws as the posterior group of an ArviZ container."""
    arviz = require("arviz", extra="arviz")
    # ArviZ drops a variable that is named like one of its dimensions. In a netCDF file / starts a
    # group, . is the current one, and the prefix is taken off on reading.
    names = [re.sub(f"[/{_UNWRITABLE}]|^_nc4_non_coord_", "_", name) for name in result.names]
    names = _distinct(result.names, [re.sub(r"^(chain|draw|\.)$", r"\1_", n) for n in names])
    chains = draws.reshape(math.gcd(len(draws), CHAINS), -1, len(names)).numpy()
    posterior = {name: chains[..., i] for i, name in enumerate(names)}
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(posterior=posterior)
    else:
        data = arviz.from_dict({"posterior": posterior})
    for name, given in zip(names, result.names, strict=True):
        if name != given:
            data.posterior[name].attrs["long_name"] = _one_line(given)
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
    names = [re.sub(rf"[\s*?{_UNWRITABLE}]", "_", name) for name in result.names]
    names, space = _distinct(result.names, names), result.space
    ranges = {
        name: [*ends, True] if given in space.periodic else ends
        for name, given, ends in zip(names, space.names, space.bounds.T.tolist(), strict=False)
    }
    samples = getdist.MCSamples(
        samples=draws.numpy(),
        loglikes=-(log_prob + result.log_evidence).numpy(),
        # The star marks a derived quantity.
        names=[name if name in ranges else name + "*" for name in names],
        labels=[rf"\mathrm{{{_one_line(name).translate(TEX_ESCAPES)}}}" for name in result.names],
        ranges=ranges,
        sampler="uncorrelated",
        ignore_rows=0,
    )
    # Its files would keep nine digits, too few for a date that is known to the second.
    samples.precision = "%.16e"
    return samples


def to_dataframe(result: Findings, draws: Tensor) -> Any:
    """The `n x d` draws with a column per parameter."""
    return require("pandas", extra="pandas").DataFrame(draws.numpy(), columns=list(result.names))


def _one_line(name: str) -> str:
    return re.sub(rf"[\s{_UNWRITABLE}]", " ", name)


def _distinct(original: tuple[str, ...], changed: list[str]) -> list[str]:
    """The changed names, lengthened where one would take the name of another parameter."""
    names: list[str] = []
    for before, name in zip(original, changed, strict=True):
        while name != before and (name in original or name in names):
            name += "_"
        names.append(name)
    return names
