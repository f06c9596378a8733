"""What the built-in likelihoods share: one array of data, compared with one array of outputs."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from sale_botorch.likelihoods.base import Likelihood
from sale_botorch.likelihoods.fills import is_fill, is_marker, without_missing
from sale_botorch.likelihoods.labels import Labels, find, pair, read_labels
from sale_botorch.likelihoods.layout import (
    Key,
    check_count,
    counted,
    describe,
    name_entry,
    same_order,
)
from sale_botorch.likelihoods.series import Series
from sale_botorch.space.arrays import as_array


class DataSet(Likelihood):
    """A normalised law of `observed`, in which NaN is a missing value.

    Attributes:
        observed: The data, in the shape in which they were given.
        output: The name of the simulator's array that they are compared with.
        arguments: The constructor's other arguments, as numbers, arrays and names.
        labels: Those of `observed`, if it came from pandas or xarray.
    """

    labels: Labels = None
    # The columns that pair with `observed`, where labels have chosen them.
    _paired: Tensor | None = None

    def __init__(self, observed: Any, output: str | None, missing: Any = None) -> None:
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
        self.observed = without_missing(self.observed, missing, f"`observed` of {self.kind}")
        self.labels = read_labels(observed)
        self.arguments: dict[str, Any] = {}
        self.present = ~np.isnan(self.observed.ravel())
        if not self.present.any():
            raise ValueError(f"{self.kind} has no data: `observed` is empty, or all of it is NaN.")
        self.require("observed", self.observed, np.isfinite, "finite, or NaN if it is missing")
        self._data = torch.from_numpy(self.observed.ravel()[self.present])
        self._chosen = None if self.present.all() else torch.from_numpy(self.present.nonzero()[0])
        # Settings such as `sd`: a parameter's name, or values for the data present.
        self._settings: dict[str, str | Tensor] = {}

    @abstractmethod
    def log_prob(self, F: Tensor, X: Tensor | None) -> Tensor:
        """The log probability of the `k` data present, given their `... x k` outputs."""

    @abstractmethod
    def draw(self, F: Tensor, X: Tensor | None, rng: np.random.Generator) -> np.ndarray:
        """New data for `n x k` outputs on the CPU, which belong to the data present."""

    @abstractmethod
    def pointwise(self, F: Tensor, X: Tensor | None) -> Tensor:
        """The `n x k` terms of `log_prob`: each datum's, given those before it in `series`."""

    @abstractmethod
    def residuals(self, F: Tensor, X: Tensor | None, rng: np.random.Generator | None) -> np.ndarray:
        """`n x k` residuals that are independent and standard normal if the law is right.

        They are the quantile residuals of Dunn and Smyth (1996), which are random for a datum that
        stands for a range of values. Without `rng`, it stands for the median of that range.
        """

    def ruled_out(self, F: np.ndarray) -> tuple[np.ndarray, str]:
        """Which of the `k` outputs of the data present the law forbids, and what it needs."""
        return np.zeros(len(F), bool), ""

    @property
    def plausible(self) -> tuple[float, float]:
        """The range of outputs that would match the data."""
        return float(np.nanmin(self.observed)), float(np.nanmax(self.observed))

    def filled(self, F: np.ndarray) -> np.ndarray:
        """Which of one call's `k` outputs are fill values or blow-ups."""
        low, high = self.plausible
        return is_fill(F, low, high) | is_marker(F, max(-low, high))

    def centre(self, F: Tensor) -> Tensor:
        """`... x m` outputs on the scale of the data."""
        return F

    def forward(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        return self.log_prob(self.at_data(self.select(samples)), X)

    def reads(self, samples: Tensor, X: Tensor) -> set[Key]:
        return {self.key}

    @property
    def columns(self) -> np.ndarray:
        """The column of all outputs with which each datum that is present is compared."""
        size = self.observed.size if self.layout is None else self.layout.size
        return self.select(torch.arange(size, device="cpu")).numpy()[self.present]

    def refusals(self, outputs: Tensor) -> dict[int, str]:
        columns = self.columns
        F = outputs.numpy(force=True)[columns]
        filled, (forbidden, needs) = self.filled(F), self.ruled_out(F)
        found = {}
        for i in np.flatnonzero(filled | forbidden).tolist():
            column = int(columns[i])
            name = f"output {column}" if self.layout is None else self.layout.entry(column)
            why = "a fill value or a blow-up" if filled[i] else f"and {self.kind} needs {needs}"
            found[column] = f"{name} is {F[i]:.7g}, {why}"
        return found

    def name(self, datum: int) -> str:
        """What messages call one of the data present, by its labels or its index."""
        place = int(np.flatnonzero(self.present)[datum])
        return name_entry(place, self.observed.shape, self.labels)

    def select(self, samples: Tensor) -> Tensor:
        """Of all `... x m` outputs, those that pair with `observed`."""
        if self.layout is not None:
            if samples.shape[-1] != self.layout.size:
                raise ValueError(f"There are {samples.shape[-1]} outputs, not {self.layout.size}.")
            if self._paired is not None:
                return samples.index_select(-1, self._paired.to(samples.device))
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
        if self.output is not None and self._column() is None:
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
            self._check_names(bound.names)
        if bound.layout is not None:
            bound._paired = bound._pair()
        return bound

    def _column(self) -> int | None:
        """Where `output` stands among the last labels of a table that is returned by itself."""
        assert self.layout is not None
        labels = None if self.layout.named else self.layout.axes(None)
        if self.output is None or labels is None or labels[-1] is None:
            return None
        return None if (place := int(find((self.output,), labels[-1])[0])) < 0 else place

    def _pair(self) -> Tensor | None:
        """The columns of the outputs in the order of `observed`, or None if they stand in it."""
        assert self.layout is not None
        key = self.key
        place, labels = self.layout.columns[key], self.layout.axes(key)
        whole = columns = np.arange(place.start, place.stop).reshape(self.layout.shape(key))
        if labels is not None and (column := self._column()) is not None:
            columns, labels = np.asarray(columns[..., column]), labels[:-1]
        names = f"`observed` of {self.kind}", f"the {describe(key)}"
        columns = pair(self.labels, self.observed.shape, labels, columns, names)
        self._check_shape(key, columns.shape)
        same = np.array_equal(columns.ravel(), whole.ravel())
        return None if same else torch.from_numpy(columns.flatten())

    def check(self, bounds: Mapping[str, tuple[float, float]]) -> None:
        self._check_names(list(bounds))
        for argument, name in self.inferred.items():
            if argument != "correlation" and not self._allows(argument, *bounds[name]):
                raise ValueError(
                    f"{self.kind} has {argument}={name!r}, which must be positive, but its bounds "
                    f"are {bounds[name]}. Give it a lower bound of 0 or more."
                )

    def _allows(self, argument: str, low: float, high: float) -> bool:
        # A part of the error that is only added to `sd` may be fixed at 0.
        return low >= 0 and (high > 0 or argument in ("relative", "jitter", "discrepancy"))

    def _check_names(self, names: Sequence[str]) -> None:
        for argument, name in self.inferred.items():
            if name not in names:
                raise ValueError(
                    f"{self.kind} has {argument}={name!r}, but the parameters are {list(names)}. "
                    "Add it to the bounds, or give a number."
                )

    @property
    def inferred(self) -> dict[str, str]:
        """The name of the parameter behind each argument that is one."""
        return {key: name for key, name in self._settings.items() if isinstance(name, str)}

    def has(self, argument: str) -> bool:
        """Whether a setting such as `jitter` was given."""
        return argument in self._settings

    @property
    def series(self) -> Series:
        """Which data are neighbours. By default a table's series run along its longest axis."""
        index = np.arange(self.observed.size).reshape(self.observed.shape or 1)
        axis = int(np.argmax(index.shape))
        groups = np.broadcast_to(index.min(axis, keepdims=True), index.shape)
        at = np.indices(index.shape, dtype=float)[axis]
        return Series(at.ravel()[self.present], groups.ravel()[self.present])

    def read_array(self, name: str, value: Any) -> np.ndarray:
        """An argument with one number, or one for each datum, in the shape of `observed`."""
        array, labels, wanted = as_array(value, name), read_labels(value), self.labels
        if wanted is not None and array.ndim == 1 < len(wanted) and labels and labels[0]:
            # A Series beside a table has a value for each column, or else for each row.
            axis = -1 if wanted[-1] and find(wanted[-1], labels[0]).min() >= 0 else 0
            array = pair(
                (wanted[axis],), (self.observed.shape[axis],), labels, array, ("`observed`", name)
            )
            array = (
                array[:, None]
                if axis == 0 and wanted[0] and find(wanted[0], labels[0]).min() >= 0
                else array
            )
        else:
            array = pair(wanted, self.observed.shape, labels, array, ("`observed`", name))
        self.arguments[name] = array
        if same_order(array.shape, self.observed.shape):
            return array.reshape(self.observed.shape)
        try:
            return np.broadcast_to(array, self.observed.shape)
        except ValueError:
            raise ValueError(
                f"{name} has {counted(array.shape)}, but `observed` has "
                f"{counted(self.observed.shape)}. Pass one number, or one for each."
            ) from None

    def read_setting(self, name: str, value: Any, zero: bool = False) -> None:
        """Take in an argument that is positive, or with `zero` at least 0."""
        if value is None:
            raise TypeError(f"{self.kind} needs {name}: a number, an array, or a parameter's name.")
        expected = "at least 0 and finite" if zero else "positive and finite"
        self.read_values(
            name, value, lambda a: (a >= 0 if zero else a > 0) & (a < np.inf), expected
        )

    def read_values(self, name: str, value: Any, test: Any, expected: str) -> None:
        """Take in a parameter's name, or a number or an array that must pass `test`."""
        if isinstance(value, str):
            self._settings[name] = self.arguments[name] = str(value)
            return
        array = self.read_array(name, value)
        self.require(name, array, test, expected)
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
