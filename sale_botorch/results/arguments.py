"""Reading what users hand to a result."""

from __future__ import annotations

import math
from numbers import Integral
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor


def check_integer(name: str, value: Any, minimum: int) -> int:
    """`value` as an int, or an error that names the argument."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name}={value!r} is not an integer. Pass an int of at least {minimum}.")
    if int(value) < minimum:
        raise ValueError(f"{name}={value!r} is too small. Pass an int of at least {minimum}.")
    return int(value)


def history_row(branch: str, **known: Any) -> dict[str, Any]:
    """A row of `Result.history` for an evaluation of which only some figures are known."""
    timings = [f"{step}_seconds" for step in ("call", "fit", "ssmcmc", "bo", "ur")]
    unknown = dict.fromkeys(["bo_probability", "tv_estimate", *timings], math.nan)
    return {"branch": branch, "failure": None, **unknown, **known}


@torch.no_grad()
def training_data(model: Model) -> tuple[Tensor, Tensor]:
    """A GP's `n x d` inputs and `n x 1` values as they were before its transforms."""
    gp: Any = model
    # In eval mode BoTorch swaps in the transformed inputs and keeps the originals aside.
    X = gp._original_train_inputs if gp._has_transformed_inputs else gp.train_inputs[0]
    Y = gp.train_targets.unsqueeze(-1)
    if hasattr(gp, "outcome_transform"):
        Y, _ = gp.outcome_transform.untransform(Y)
    return X.detach().to("cpu", torch.float64), Y.detach().to("cpu", torch.float64)
