"""The user's test of one point, applied to many."""

import inspect
import reprlib
from collections.abc import Callable, Iterable, Sequence
from itertools import repeat
from typing import Any

import numpy as np
import torch

from sale_botorch.space.pickling import Portable


def _arguments(points: np.ndarray, names: Sequence[str], pass_as: str) -> Iterable[Any]:
    """Copies of `n x d` points, one by one, in the form that the user's functions take."""
    if pass_as == "dict":
        return map(dict, map(zip, repeat(names), points.tolist()))
    copy = np.array(points, dtype=np.float64, order="C")
    return copy if pass_as == "numpy" else torch.from_numpy(copy).unbind()


class Constraint:
    """Says which points the user allows.

    The function only ever sees one point. Many would work on whole columns too, but some of those
    would then mean something else, as `x[0] < x.mean()` does.
    """

    def __init__(self, function: Callable[[Any], Any], names: Sequence[str], pass_as: str) -> None:
        if not callable(function) or inspect.iscoroutinefunction(function):
            raise TypeError(
                f"constraint={reprlib.repr(function)} is not a function of one point. Pass one, "
                "such as lambda x: x[0] < x[1], and join several tests with `and`."
            )
        self.function, self._names, self._pass_as = function, tuple(names), pass_as

    def __reduce__(self) -> tuple[Any, ...]:
        return Constraint, (Portable(self.function), self._names, self._pass_as)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Whether each of `n x d` points is allowed."""
        try:
            with np.errstate(all="ignore"):
                answers = map(self.function, _arguments(points, self._names, self._pass_as))
                return np.fromiter(map(bool, answers), dtype=bool, count=len(points))
        except Exception:
            return self.checked(points)

    def checked(self, points: np.ndarray) -> np.ndarray:
        """The same, but slower, with an error that names the point for any odd answer."""
        pairs = zip(points, _arguments(points, self._names, self._pass_as), strict=True)
        with np.errstate(all="ignore"):
            return np.array([self._answer(*pair) for pair in pairs], dtype=bool)

    def _answer(self, point: np.ndarray, argument: Any) -> bool:
        try:
            answer = self.function(argument)
            array = np.asarray(answer)
            if array.size != 1 or array.dtype.kind not in "biu" or array.item() not in (0, 1):
                raise TypeError(
                    f"constraint must return True or False, but returned {reprlib.repr(answer)}. "
                    "Compare a number with its limit, as in g(x) >= 0, and join tests with all()."
                )
        except ArithmeticError:
            # Samplers stray far out, where Python's floats overflow and NumPy's give NaN.
            return False
        except Exception as error:
            where = dict(zip(self._names, point.tolist(), strict=True))
            error.add_note(
                f"This came from `constraint` at {where}, passed as pass_as={self._pass_as!r} "
                "says. It must answer for any point within the bounds."
            )
            raise
        return bool(array.item())
