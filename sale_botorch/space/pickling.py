"""Pickling the user's own objects, which a result holds: a constraint, or a prior's class."""

import pickle
from typing import Any

from sale_botorch._extras import require


class Portable:
    """Unpickles as the object that it holds, which may be a lambda or of a local class."""

    def __init__(self, value: Any) -> None:
        self._value = value

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            # By name, a function of the script would be missing in any other process.
            content = require("cloudpickle", extra="parallel").dumps(self._value)
        except ImportError as missing:
            try:
                content = pickle.dumps(self._value)
            except (pickle.PicklingError, AttributeError):
                raise pickle.PicklingError(
                    f"{self._value!r} cannot be pickled. {missing}"
                ) from None
        # Some objects are written without complaint and fail on loading, when it is too late.
        pickle.loads(content)
        return pickle.loads, (content,)
