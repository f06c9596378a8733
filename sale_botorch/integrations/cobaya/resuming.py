"""Whether an input may go on from a stored run, and refusals and advice in Cobaya's terms."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from cobaya.model import Model

from sale_botorch.integrations.cobaya.calls import Host
from sale_botorch.results.summary import wrap
from sale_botorch.runs.continuity import Changed
from sale_botorch.storage import log
from sale_botorch.storage.checkpoint import LOG, find_manifest

# How a checkpoint refuses other settings. What follows is advice for a Python program.
_OTHER_SETTINGS = re.compile(r"holds a run with (.*)\. Nothing was changed\.")
# The paragraph in which a summary tells a Python program how to go on. It may be wrapped anywhere.
_GO_ON = re.compile(
    r"^(The means (?s:.*?))from the same checkpoint,(?s:.*?)result\.outputs\)\.".replace(
        " ", r"\s+"
    ),
    re.MULTILINE,
)


class Refused(ValueError):
    """The input is not that of the stored run."""


def refusal(folder: Path, difference: str) -> Refused:
    # Cobaya has by now written the new input over its record of the old one.
    return Refused(
        f"The model has changed since the calls in {folder} were made. {difference}. Those calls "
        "are left as they were. Restore the model and its data, and resume (with --allow-changes "
        "if the input was edited). Or start anew, under another output prefix or with --force."
    )


def advised(summary: str) -> str:
    """A summary whose advice on how to go on suits Cobaya."""
    how = "with --resume, which repeats no call if the input has an `output`."
    return _GO_ON.sub(lambda found: wrap(" ".join([*found[1].split(), how])), summary)


def stored_names(folder: Path | None, model: Model) -> tuple[str, ...]:
    """The stored run's order of the model's sampled parameters, or nothing without a run."""
    if folder is None or (stored := find_manifest(folder)) is None:
        return ()
    if set(stored.names) != set(model.prior.params):
        sampled = f"The run samples {list(stored.names)}, not {list(model.prior.params)}"
        raise refusal(folder, sampled)
    return stored.names


def check_prior_block(folder: Path, host: Host) -> None:
    """Refuse a `prior` block that rules out stored values, which one call elsewhere would miss."""
    for call in log.read(folder / LOG, host.names)[0]:
        if call.value > -math.inf and not host.allows(np.array(call.x)):
            point = dict(zip(host.names, call.x, strict=True))
            raise refusal(folder, f"The prior block now rules out {point}")


@contextmanager
def explained(folder: Path | None) -> Iterator[None]:
    """Turn the refusals of `infer` into ours."""
    try:
        yield
    except ValueError as error:
        if folder and isinstance(error, Changed):
            raise refusal(folder, error.difference) from None
        if folder and (found := _OTHER_SETTINGS.search(str(error))):
            raise refusal(folder, f"The run has {found[1]}") from None
        raise
