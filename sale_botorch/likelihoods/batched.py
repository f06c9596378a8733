"""A likelihood that is the user's own function."""

from __future__ import annotations

import inspect
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from sale_botorch.likelihoods.base import Likelihood
from sale_botorch.likelihoods.layout import Key
from sale_botorch.space.arrays import as_array


class Batched(Likelihood):
    r"""Any likelihood, as a function of many rows at once. It has no gradient.

    Args:
        function: `function(F, X)` gets float64 NumPy arrays: the flattened outputs, `n x m` (a
            dict of such arrays if the simulator returns a dict), and all parameters, `n x d`, in
            declared order and the user's coordinates. It returns `n` log values, and may include
            a prior. NaN or -inf says that a row makes no sense. It is called on about a million
            rows in a run, so it should have no Python loop over them.

    Example:
        >>> Batched(lambda F, X: stats.laplace.logpdf(observed, F, X[:, [2]]).sum(axis=1))
    """

    def __init__(self, function: Callable[[Any, np.ndarray], Any]) -> None:
        super().__init__()
        try:
            # Some built-in functions have no signature to inspect.
            with suppress(ValueError):
                inspect.signature(function).bind(None, None)
        except TypeError as error:
            raise TypeError(
                f"Batched needs a function of two arguments, the outputs F and the parameters X, "
                f"but got {function!r} ({error})."
            ) from None
        self._held = _Held(function)

    def forward(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        X = samples[..., :0] if X is None else X
        shape = samples.shape[:-1]
        if X.shape[:-1] != shape:
            shape = torch.Size(np.broadcast_shapes(shape, X.shape[:-1]))
        if not (n := shape.numel()):
            return samples.new_empty(shape)

        def rows(tensor: Tensor) -> np.ndarray:
            # A copy, since the function may work in place.
            array = np.empty((*shape, tensor.shape[-1]))
            array[...] = tensor.numpy(force=True)
            return array.reshape(n, -1)

        F: Any
        if self.layout is not None and self.layout.named:
            F = {key: rows(samples[..., place]) for key, place in self.layout.columns.items()}
        else:
            F = rows(samples)
        # Predicted outputs can be out of range, and NaN is the agreed answer to those.
        with np.errstate(all="ignore"):
            returned = self._held.function(F, rows(X))
        if returned is None:
            raise TypeError("The function of Batched returned None. Is a `return` missing?")
        values = as_array(returned, "The result of the function of Batched")
        if values.size != n or values.shape not in ((), (n,), (n, 1)):
            raise ValueError(
                f"The function of Batched was given {n} rows, so it must return {n} log values, "
                f"but it returned shape {values.shape}. Sum over the outputs alone, with axis=1."
            )
        return torch.from_numpy(values.reshape(shape)).to(samples)

    def reads(self, samples: Tensor, X: Tensor) -> set[Key]:
        if self.layout is None or not self.layout.named:
            return {None}
        # An array is read if NaN in its place changes the value. Halving finds them in few trials.
        columns, value = self.layout.columns, self.forward(samples, X)

        def felt(keys: tuple[Key, ...]) -> set[Key]:
            moved = samples.clone()
            for key in keys:
                moved[..., columns[key]] = torch.nan
            with suppress(Exception):
                if torch.equal(self.forward(moved, X), value):
                    return set()
            half = len(keys) // 2
            return felt(keys[:half]) | felt(keys[half:]) if half else set(keys)

        return felt(self.layout.keys)

    def __repr__(self) -> str:
        function = self._held.function
        return f"Batched({getattr(function, '__name__', type(function).__name__)})"


class _Held:
    """A function that pickles even if it is a lambda, as long as cloudpickle is installed."""

    def __init__(self, function: Callable[[Any, np.ndarray], Any]) -> None:
        self.function = function

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> bytes:
        try:
            import cloudpickle
        except ImportError:
            try:
                return pickle.dumps(self.function)
            except (pickle.PicklingError, AttributeError) as error:
                raise pickle.PicklingError(
                    f"The function of Batched cannot be pickled ({error}). Define it at the top "
                    "of a module, or install cloudpickle."
                ) from error
        return cloudpickle.dumps(self.function)

    def __setstate__(self, state: bytes) -> None:
        self.function = pickle.loads(state)
