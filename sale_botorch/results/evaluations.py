"""The evaluations behind a result: their rows in its history, and those of a user's model."""

import math
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import torch
from botorch.models.model import Model
from torch import Tensor

from sale_botorch.diagnostics import Diagnostic
from sale_botorch.likelihoods.layout import EARLIER_CALL
from sale_botorch.loop.record import Evaluation
from sale_botorch.space import Space
from sale_botorch.space.values import RETURNED_NAN

# For calls that were stored before format 3, which have no purpose of their own.
_PURPOSE_OF_BRANCH = {"bo": "search", "ur": "refine"}


class Mode(NamedTuple):
    """One of a posterior's separate modes: its `d`-dim highest point, and its share of the mass."""

    location: Tensor
    mass: float


class Findings(NamedTuple):
    """What a `Result` says, as plain data for its summary, plots and exports.

    For an export, `names` goes on past the parameters to the derived quantities. `noise_sd` is
    that of a function that was said to have none.
    """

    names: tuple[str, ...]
    space: Space
    X: Tensor
    Y: Tensor
    history: list[dict[str, Any]]
    log_evidence: float
    log_evidence_sd: float
    tv_estimate: float
    converged: bool
    stop_reason: str
    tolerance: float
    notes: tuple[str, ...] = ()
    diagnostics: Mapping[str, Diagnostic] = MappingProxyType({})
    mean_error: Mapping[str, float] = MappingProxyType({})
    modes: tuple[Mode, ...] = ()
    noise_sd: float = 0.0


def failed_calls(result: Findings) -> dict[int, str]:
    """The cause of each failed call, by its row."""
    rows = enumerate(zip(result.history, result.Y.squeeze(-1).isnan().tolist(), strict=True))
    causes = {index: row["failure"] or RETURNED_NAN for index, (row, failed) in rows if failed}
    return {index: cause for index, cause in causes.items() if not cause.startswith(EARLIER_CALL)}


def history_row(branch: str, **known: Any) -> dict[str, Any]:
    """A row of `Result.history` for an evaluation of which only some figures are known."""
    timings = [f"{step}_seconds" for step in ("call", "fit", "ssmcmc", "bo", "ur")]
    unknown = dict.fromkeys(["bo_probability", "tv_estimate", *timings], math.nan)
    purpose = _PURPOSE_OF_BRANCH.get(branch, "design")
    return {"branch": branch, "purpose": purpose, "failure": None, **unknown, **known}


def history(evaluations: Iterable[Evaluation]) -> list[dict[str, Any]]:
    """`Result.history` of a run."""
    return [
        history_row(e.branch, failure=e.failure, **e.details)
        | ({"purpose": e.note.purpose} if e.note else {})
        | ({} if e.seed is None else {"seed": e.seed})
        for e in evaluations
    ]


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
