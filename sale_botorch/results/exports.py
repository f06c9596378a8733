"""Posterior draws in the formats of ArviZ, GetDist and pandas."""

import math
import re
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from torch import Tensor

from sale_botorch._extras import require
from sale_botorch.results.evaluations import Findings
from sale_botorch.results.pointwise import Pointwise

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


def to_arviz(result: Findings, draws: Tensor, data: Sequence[Pointwise] = ()) -> Any:
    """The `n x d` draws as an ArviZ container, with the groups that the data sets allow."""
    arviz = require("arviz", extra="arviz")
    names = _for_netcdf(result.names)
    # ArviZ gives a data set's axis to a variable of its name in any group.
    keys = _for_netcdf(tuple(part.name for part in data), names)
    groups = {"posterior": dict(zip(names, map(_in_chains, draws.T.numpy()), strict=True))}
    dims = {key: [f"{key}_index"] for key in keys}
    coords = {f"{key}_index": part.places for key, part in zip(keys, data, strict=True)}
    if data:
        sets = dict(zip(keys, data, strict=True))
        groups["observed_data"] = {key: part.observed for key, part in sets.items()}
        groups["posterior_predictive"] = {key: _in_chains(part.new) for key, part in sets.items()}
        # ArviZ scores one variable, so several data sets are joined into one.
        joint = keys[0] if len(keys) == 1 else _for_netcdf(("data",), names + keys)[0]
        terms = np.concatenate([part.log_likelihood for part in data], -1)
        groups["log_likelihood"] = {joint: _in_chains(terms)}
        if len(keys) > 1:
            dims[joint] = [f"{joint}_index"]
            coords[f"{joint}_index"] = np.array(
                [f"{key}[{i}]" for key, part in sets.items() for i in part.places]
            )
    axes = {"coords": coords, "dims": dims}
    if arviz.__version__.startswith("0."):
        exported = arviz.from_dict(**groups, **axes)
    else:
        exported = arviz.from_dict(groups, **axes)
    for name, given in zip(names, result.names, strict=True):
        if name != given:
            exported.posterior[name].attrs["long_name"] = _one_line(given)
    exported.posterior.attrs.update(
        inference_library="sale-botorch",
        log_evidence=result.log_evidence,
        log_evidence_sd=result.log_evidence_sd,
        tv_estimate=result.tv_estimate,
    )
    return exported


def _for_netcdf(given: tuple[str, ...], taken: Sequence[str] = ()) -> list[str]:
    """Distinct names that ArviZ can store, and that differ from those `taken`."""
    # ArviZ drops a variable that is named like one of its dimensions. In a netCDF file / starts a
    # group, . is the current one, and the prefix is taken off on reading.
    names = [re.sub(f"[/{_UNWRITABLE}]|^_nc4_non_coord_", "_", name) for name in given]
    distinct = [*taken]
    for name in _distinct(given, [re.sub(r"^(chain|draw|\.)$", r"\1_", n) for n in names]):
        while name in distinct:
            name += "_"
        distinct.append(name)
    return distinct[len(taken) :]


def _in_chains(draws: np.ndarray) -> np.ndarray:
    return draws.reshape(math.gcd(len(draws), CHAINS), -1, *draws.shape[1:])


def to_getdist(result: Findings, draws: Tensor, log_prob: Tensor) -> Any:
    """The `n x d` draws and their `n` log densities as `MCSamples`, which know the bounds."""
    getdist = require("getdist", extra="getdist")
    # GetDist has no missing values, so a quantity that exists only in part is left out.
    whole = draws.isfinite().all(0)
    kept, draws = tuple(compress(result.names, whole)), draws[:, whole]
    # GetDist forbids these characters in a name. The label keeps the name as it was given.
    names = [re.sub(rf"[\s*?{_UNWRITABLE}]", "_", name) for name in kept]
    names, space = _distinct(kept, names), result.space
    ranges = {
        name: [*ends, True] if given in space.periodic else ends
        for name, given, ends in zip(names, space.names, space.bounds.T.tolist(), strict=False)
    }
    samples = getdist.MCSamples(
        samples=draws.numpy(),
        loglikes=-(log_prob + result.log_evidence).numpy(),
        # The star marks a derived quantity.
        names=[name if name in ranges else name + "*" for name in names],
        labels=[rf"\mathrm{{{_one_line(name).translate(TEX_ESCAPES)}}}" for name in kept],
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
