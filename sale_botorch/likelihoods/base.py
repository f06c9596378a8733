"""What every likelihood offers, and the sum of several."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

from botorch.acquisition.objective import MCAcquisitionObjective
from torch import Tensor

from sale_botorch.likelihoods.layout import Key, Layout, read_outputs


class Likelihood(MCAcquisitionObjective):
    r"""The log probability of data, given a simulator's outputs and the parameters.

    It is a Monte Carlo objective of BoTorch: `likelihood(samples, X)` takes `... x m` outputs and
    `... x d` parameters, whose leading axes broadcast, and returns `...` log values. `a + b` is
    the likelihood of two independent data sets.

    Example:
        >>> objective = Gaussian(observed, sd="sigma").bind(["rate", "sigma"])
        >>> acquisition = qSimpleRegret(OutputGP(X, F, bounds), objective=objective)
    """

    names: tuple[str, ...] | None = None
    layout: Layout | None = None

    def bind(self, names: Sequence[str] | None = None, outputs: Any = None) -> Self:
        r"""A copy that can find parameters and outputs by name. A run does this by itself.

        Args:
            names: The names of the columns of `X`, for an argument such as `sd="sigma"`.
            outputs: What one call returned, for `output=`. The columns of `samples` are then its
                arrays, flattened and joined in order.
        """
        bound = copy.copy(self)
        if names is not None:
            bound.names = (names,) if isinstance(names, str) else tuple(names)
        if outputs is not None:
            bound.layout = outputs if isinstance(outputs, Layout) else read_outputs(outputs).layout
        return bound

    def check(self, bounds: Mapping[str, tuple[float, float]]) -> None:
        """Refuse parameters, given with their bounds, that this likelihood cannot work with."""

    def reads(self, samples: Tensor, X: Tensor) -> set[Key]:
        """The arrays of outputs that it looks at, given rows on which it may be tried."""
        return set(() if self.layout is None else self.layout.keys)

    def refusals(self, outputs: Tensor) -> dict[int, str]:
        """The columns of one call's `m` outputs that no parameters can make possible, and why."""
        return {}

    @property
    def terms(self) -> tuple[Likelihood, ...]:
        """The likelihoods of which this is the sum."""
        return (self,)

    def __add__(self, other: Any) -> Likelihood:
        if not isinstance(other, Likelihood):
            raise TypeError(
                f"Only a likelihood can be added to a likelihood, not {other!r}. Wrap a function "
                "of your own in likelihoods.Batched."
            )
        return Sum(*self.terms, *other.terms)

    def __radd__(self, other: Any) -> Likelihood:
        # Python's sum() starts from 0.
        return self if isinstance(other, int) and other == 0 else self + other


class Sum(Likelihood):
    """Independent data sets, as made by `a + b`."""

    def __init__(self, *terms: Likelihood) -> None:
        super().__init__()
        self._terms = terms

    @property
    def terms(self) -> tuple[Likelihood, ...]:
        return self._terms

    def bind(self, names: Sequence[str] | None = None, outputs: Any = None) -> Self:
        bound = super().bind(names, outputs)
        bound._terms = tuple(term.bind(bound.names, bound.layout) for term in self._terms)
        return bound

    def check(self, bounds: Mapping[str, tuple[float, float]]) -> None:
        for term in self._terms:
            term.check(bounds)

    def reads(self, samples: Tensor, X: Tensor) -> set[Key]:
        return {key for term in self._terms for key in term.reads(samples, X)}

    def refusals(self, outputs: Tensor) -> dict[int, str]:
        return {k: why for term in self._terms for k, why in term.refusals(outputs).items()}

    def forward(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        first, *others = (term.forward(samples, X) for term in self._terms)
        return sum(others, first)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._terms))


def check_likelihood(likelihood: Any) -> None:
    """Refuse an argument that is not a likelihood."""
    if not isinstance(likelihood, Likelihood):
        raise TypeError(
            f"likelihood={likelihood!r} is not a likelihood. Pass one such as "
            "likelihoods.Gaussian(observed, sd), or wrap a function in likelihoods.Batched."
        )
