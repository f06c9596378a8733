"""What the built-in likelihoods share: one array of data, compared with one array of outputs."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from sale_botorch.likelihoods.base import Likelihood
from sale_botorch.likelihoods.layout import Key, check_count, counted, describe, same_order
from sale_botorch.space.arrays import as_array


class DataSet(Likelihood):
    """A normalised law of `observed`, in which NaN is a missing value.

    Attributes:
        observed: The data, in the shape in which they were given.
        output: The name of the simulator's array that they are compared with.
        arguments: The constructor's other arguments, as numbers, arrays and names.
    """

    def __init__(self, observed: Any, output: str | None) -> None:
        super().__init__()
        self.kind = type(self).__name__
        if isinstance(observed, Mapping):
            raise TypeError(
                f"{self.kind} takes one array of data, not a dict. Add a likelihood for each "
                f'entry: {self.kind}(a, ..., output="a") + {self.kind}(b, ..., output="b").'
            )
        if not isinstance(output, str | None):
            raise TypeError(f"output={output!r} is not a name. Pass a key of the simulator's dict.")
        self.observed, self.output = as_array(observed, "observed"), output
        check_count(self.observed.size)
        self.arguments: dict[str, Any] = {}
        self.present = ~np.isnan(self.observed.ravel())
        if not self.present.any():
            raise ValueError(f"{self.kind} has no data: `observed` is empty, or all of it is NaN.")
        self.require("observed", self.observed, np.isfinite, "finite, or NaN if it is missing")
        self._data = torch.from_numpy(self.observed.ravel()[self.present])
        self._chosen = None if self.present.all() else torch.from_numpy(self.present.nonzero()[0])
        # Positive settings such as `sd`: a parameter's name, or values for the data present.
        self._settings: dict[str, str | Tensor] = {}

    @abstractmethod
    def log_prob(self, F: Tensor, X: Tensor | None) -> Tensor:
        """The log probability of the `k` data present, given their `... x k` outputs."""

    @abstractmethod
    def draw(self, F: Tensor, X: Tensor | None, rng: np.random.Generator) -> np.ndarray:
        """New data for `n x k` outputs on the CPU, which belong to the data present."""

    def centre(self, F: Tensor) -> Tensor:
        """`... x m` outputs on the scale of the data."""
        return F

    def forward(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        return self.log_prob(self.at_data(self.select(samples)), X)

    def reads(self, samples: Tensor, X: Tensor) -> set[Key]:
        return {self.key}

    def select(self, samples: Tensor) -> Tensor:
        """Of all `... x m` outputs, those that pair with `observed`."""
        if self.layout is not None:
            if samples.shape[-1] != self.layout.size:
                raise ValueError(f"There are {samples.shape[-1]} outputs, not {self.layout.size}.")
            return samples[..., self.layout.columns[self.key]]
        if self.output is not None:
            raise ValueError(
                f"{self.kind} cannot tell which columns are the output {self.output!r}. Use "
                "likelihood.bind(outputs=simulate(x))."
            )
        self._check_shape(None, (samples.shape[-1],))
        return samples

    def at_data(self, F: Tensor) -> Tensor:
        """The columns of `F` whose data are not missing."""
        return F if self._chosen is None else F.index_select(-1, self._chosen.to(F.device))

    @property
    def key(self) -> Key:
        """The array of outputs that is read: `output`, or else the only candidate."""
        assert self.layout is not None
        keys = self.layout.keys
        if self.output in keys:
            return self.output
        if self.output is not None:
            raise ValueError(
                f"{self.kind} reads the output {self.output!r}, but the simulator returned "
                f"{self.layout}. Return a dict with that key, or change `output`."
            )
        arrays = keys if len(keys) == 1 else [k for k in keys if k not in self.layout.scalars]
        if len(arrays) != 1:
            raise ValueError(
                f"The simulator returned {self.layout}. Say which of them {self.kind} compares "
                f"with its data, as in output={keys[0]!r}."
            )
        return arrays[0]

    def bind(self, names: Sequence[str] | None = None, outputs: Any = None) -> Self:
        bound = super().bind(names, outputs)
        if bound.names is not None:
            bound.check(dict.fromkeys(bound.names, (0.0, math.inf)))
        if bound.layout is not None:
            self._check_shape(bound.key, bound.layout.shape(bound.key))
        return bound

    def check(self, bounds: Mapping[str, tuple[float, float]]) -> None:
        for argument, name in self._settings.items():
            if not isinstance(name, str):
                continue
            if name not in bounds:
                raise ValueError(
                    f"{self.kind} has {argument}={name!r}, but the parameters are {list(bounds)}. "
                    "Add it to the bounds, or give a number."
                )
            if bounds[name][0] < 0 or bounds[name][1] <= 0:
                raise ValueError(
                    f"{self.kind} has {argument}={name!r}, which must be positive, but its bounds "
                    f"are {bounds[name]}. Give it a lower bound of 0 or more."
                )

    def read_array(self, name: str, value: Any) -> np.ndarray:
        """An argument with one number, or one for each datum, in the shape of `observed`."""
        array = self.arguments[name] = as_array(value, name)
        if same_order(array.shape, self.observed.shape):
            return array.reshape(self.observed.shape)
        try:
            return np.broadcast_to(array, self.observed.shape)
        except ValueError:
            raise ValueError(
                f"{name} has {counted(array.shape)}, but `observed` has "
                f"{counted(self.observed.shape)}. Pass one number, or one for each."
            ) from None

    def read_setting(self, name: str, value: Any) -> None:
        """Take in a positive argument: a number, an array, or a parameter's name."""
        if value is None:
            raise TypeError(f"{self.kind} needs {name}: a number, an array, or a parameter's name.")
        if isinstance(value, str):
            self._settings[name] = self.arguments[name] = str(value)
            return
        array = self.read_array(name, value)
        self.require(name, array, lambda a: (a > 0) & (a < np.inf), "positive and finite")
        values = array.ravel()[self.present]
        self._settings[name] = torch.from_numpy(values[:1] if np.ptp(values) == 0 else values)

    def setting(self, name: str, F: Tensor, X: Tensor | None) -> Tensor:
        """A setting that broadcasts against `F`: `k` values, or `... x 1` if all data share it."""
        setting = self._settings[name]
        if not isinstance(setting, str):
            return setting.to(F)
        if X is None or self.names is None or X.shape[-1] != len(self.names):
            raise ValueError(
                f"{self.kind} has {name}={setting!r}, so it needs X and a name for each of its "
                "columns: likelihood.bind(names)(samples, X)."
            )
        return X[..., self.names.index(setting), None].to(F)

    def require(self, name: str, array: np.ndarray, test: Any, expected: str) -> None:
        """Refuse an array, of the data's shape, that fails `test` where data are present."""
        bad = self.present & ~test(array).ravel()
        if bad.any():
            index = np.unravel_index(bad.argmax(), array.shape)
            place = f" at index {', '.join(map(str, index))}" if index else ""
            raise ValueError(
                f"{self.kind} has {name}={float(array[index])!r}{place}. It must be {expected}."
            )

    def _check_shape(self, key: Key, shape: tuple[int, ...]) -> None:
        if not same_order(shape, self.observed.shape):
            raise ValueError(
                f"The {describe(key)} has {counted(shape)}, but `observed` of {self.kind} has "
                f"{counted(self.observed.shape)}. Return one output for each, in the same order. "
                "NaN in `observed` marks an output that has no datum."
            )

    def __repr__(self) -> str:
        given = {"observed": self.observed, **self.arguments, "output": self.output}
        shown = [f"{name}={_brief(value)}" for name, value in given.items() if value is not None]
        return f"{self.kind}({', '.join(shown)})"


def _brief(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return repr(value)
    return f"{value.item():g}" if value.size == 1 else f"<{counted(value.shape)}>"
