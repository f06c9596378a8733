"""The warps and priors of many parameters, a batch of like ones at a time."""

import json
import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sale_botorch.space.priors import Prior
from sale_botorch.space.warps import Stretch, Warp


def positions(keys: Iterable[Hashable]) -> dict[Any, list[int]]:
    """Where each distinct key stands."""
    found: dict[Any, list[int]] = {}
    for index, key in enumerate(keys):
        found.setdefault(key, []).append(index)
    return found


def prior_key(prior: Prior | None) -> Hashable:
    """Equal for priors that are known to be the same."""
    if prior is None or prior.recipe is None:
        return prior and id(prior.distribution)
    return json.dumps(prior.recipe | {"joint": None})


def normal_moments(prior: Prior | None) -> tuple[float, float] | None:
    """The mean and sd of a prior that is normal."""
    recipe = None if prior is None else prior.recipe
    if recipe is None or recipe["family"] not in ("norm", "Normal"):
        return None
    return recipe["parameters"].get("loc", 0.0), recipe["parameters"].get("scale", 1.0)


class Batches:
    """Does for hundreds of parameters what `Space` does for a few, one by one.

    Args:
        warps: One for each axis of the cube.
        priors: One for each column of a point.
    """

    def __init__(self, warps: Sequence[Warp], priors: Sequence[Prior | None]) -> None:
        self._warps = []
        for (link, plain), axes in positions((w.link, w.stretch is None) for w in warps).items():
            fields = [astuple(stretch) for axis in axes if (stretch := warps[axis].stretch)]
            columns: Any = torch.tensor(fields, dtype=torch.float64, device="cpu").unbind(-1)
            self._warps.append((Warp(link, None if plain else Stretch(*columns)), axes))
        moments = list(map(normal_moments, priors))
        self._normal = [column for column, pair in enumerate(moments) if pair]
        self._mean, self._sd = np.reshape([pair for pair in moments if pair], (-1, 2)).T
        others = (None if pair else prior_key(p) for p, pair in zip(priors, moments, strict=True))
        groups = positions(others).items()
        self._others = [(p, at) for key, at in groups if key and (p := priors[at[0]])]

    def warped(self, method: Callable[[Warp, Tensor], Tensor], X: Tensor) -> Tensor:
        """A method of `Warp`, applied along the last axis."""
        if len(self._warps) == 1:
            return method(self._warps[0][0], X)
        moved = torch.empty_like(X)
        for warp, axes in self._warps:
            moved[..., axes] = method(warp, X[..., axes])
        return moved

    def log_prior(self, X: np.ndarray) -> np.ndarray:
        """The sum of the parameters' own log priors at `n x d` points."""
        with np.errstate(all="ignore"):
            squares = (((X[:, self._normal] - self._mean) / self._sd) ** 2).sum(1)
        total = -np.where(np.isnan(squares), np.inf, squares) / 2
        total -= np.log(math.sqrt(math.tau) * self._sd).sum()
        return total + sum(prior.log_prob(X[:, at]).sum(1) for prior, at in self._others)
