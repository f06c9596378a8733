"""A costly model, kept apart from its cheap comparison with data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from sale_botorch.likelihoods.base import Likelihood, check_likelihood


class Simulator:
    r"""A model whose outputs are learned, and the likelihood that compares them with data.

    It goes where a log density goes, in `infer` and `Result.validate`. A call's outputs say far
    more than its log density, so a run needs far fewer calls.

    Args:
        simulate: Takes one point without the `nuisance` parameters, and returns an array, or a
            dict of named arrays, of a fixed size. The same point must give the same outputs.
        likelihood: One of `likelihoods`, or a sum of them.
        nuisance: The names of parameters that only the likelihood reads. They cost no calls.

    Example:
        >>> model = Simulator(simulate, Gaussian(observed, sd="sigma"), nuisance=["sigma"])
        >>> result = infer(model, {"rate": (0.1, 5), "start": (0, 2), "sigma": (0.01, 2)})
    """

    def __init__(
        self, simulate: Callable[[Any], Any], likelihood: Likelihood, nuisance: Iterable[str] = ()
    ) -> None:
        if not callable(simulate) or isinstance(simulate, Likelihood):
            raise TypeError(
                f"simulate={simulate!r} is not a function of one point. The arguments are "
                "Simulator(simulate, likelihood)."
            )
        check_likelihood(likelihood)
        self.simulate, self.likelihood = simulate, likelihood
        self.nuisance = read_nuisance(nuisance)

    def __repr__(self) -> str:
        name = getattr(self.simulate, "__name__", type(self.simulate).__name__)
        return f"Simulator({name}, {self.likelihood!r}, nuisance={list(self.nuisance)})"


def read_nuisance(nuisance: Any) -> tuple[str, ...]:
    """The distinct names in a list, or one name by itself."""
    names = [nuisance] if isinstance(nuisance, str) else () if nuisance is None else nuisance
    if isinstance(names, Iterable) and not isinstance(names, Mapping):
        names = list(names)
        if all(isinstance(name, str) for name in names):
            return tuple(dict.fromkeys(map(str, names)))
    raise TypeError(
        f"nuisance must be a list of parameters' names, not {nuisance!r}. Their bounds go with "
        "the others'."
    )
