"""What makes a Cobaya model the one whose calls are stored.

Cobaya compares only the text of the inputs, which shows no edit to a data file or to a likelihood's
code, and `--allow-changes` skips even that.
"""

import os
import uuid
from types import FunctionType
from typing import Any

from cobaya.model import Model

from sale_botorch.evaluation.fingerprint import Fingerprint

# A component's attributes that Cobaya keeps for itself: links to the model, caches and timings.
_BOOKKEEPING = {
    *("provider", "log", "timer", "speed", "stop_at_error", "packages_path"),
    *("_states", "_current_state", "_measured_speed", "_helpers"),
}
# What an input says of a parameter without changing a call's result. The checkpoint has the prior.
_ADVISORY = {"latex", "ref", "proposal", "renames", "min", "max", "prior"}


def identity(model: Model) -> list[Any]:
    """What `Fingerprint` is to read in the model's place. Take it before the model's first call.

    The data that each component has loaded are hashed now, since calls will add caches to them.
    Code and texts stay as they are, so that the files which they name are found.
    """
    info = model.info()
    params = {
        name: {key: value for key, value in sorted(entry.items()) if key not in _ADVISORY}
        for name, entry in sorted(info["params"].items())
    }
    parts: list[Any] = [params, model.prior.external]
    for component in model.components:
        state = {k: v for k, v in sorted(vars(component).items()) if k not in _BOOKKEEPING}
        code = {k: state.pop(k) for k in list(state) if isinstance(state[k], FunctionType | type)}
        loaded = Fingerprint(state)
        texts = [value for value in state.values() if isinstance(value, str | os.PathLike)]
        named = sorted(loaded.files().values())
        # What cannot be hashed must never match.
        parts += [type(component), code, texts, named, loaded.code or uuid.uuid4().hex]
    return parts
