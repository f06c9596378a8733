"""A costly model, kept apart from its cheap comparison with data."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from sale_botorch.likelihoods.base import Likelihood, check_likelihood
from sale_botorch.likelihoods.dataset import DataSet
from sale_botorch.likelihoods.synthetic import Synthetic

# The most outputs of a stochastic simulator to compare: as they are, and through errors, where
# the integral over the run takes the cube of their number.
MOST_SYNTHETIC, MOST_WITH_ERRORS = 10_000, 500


class Simulator:
    r"""A model whose outputs are learned, and the likelihood that compares them with data.

    It goes where a log density goes, in `infer` and `Result.validate`. A call's outputs say far
    more than its log density, so a run needs far fewer calls.

    Args:
        simulate: Takes one point without the `nuisance` parameters, and returns an array, or a
            dict of named arrays, of a fixed size. The same point must give the same outputs,
            unless it is `stochastic`.
        likelihood: One of `likelihoods`, or a sum of them.
        nuisance: The names of parameters that only the likelihood reads. They cost no calls.
        stochastic: Whether the outputs are random. Each call is then `simulate(x, seed)`, with a
            new int below 2³¹ that is stored. The data are taken to be one more run: as it is under
            `likelihoods.Synthetic`, or seen through the errors of any other likelihood.

    Example:
        >>> model = Simulator(simulate, Gaussian(observed, sd="sigma"), nuisance=["sigma"])
        >>> result = infer(model, {"rate": (0.1, 5), "start": (0, 2), "sigma": (0.01, 2)})
    """

    stochastic = False

    def __init__(
        self,
        simulate: Callable[..., Any],
        likelihood: Likelihood,
        nuisance: Iterable[str] = (),
        *,
        stochastic: bool = False,
    ) -> None:
        if not callable(simulate) or isinstance(simulate, Likelihood):
            raise TypeError(
                f"simulate={simulate!r} is not a function of one point. The arguments are "
                "Simulator(simulate, likelihood)."
            )
        check_likelihood(likelihood)
        self.simulate, self.likelihood = simulate, likelihood
        self.nuisance = read_nuisance(nuisance)
        self.stochastic = read_stochastic(stochastic, likelihood)
        if self.stochastic:
            _check_takes_seed(simulate)

    def __repr__(self) -> str:
        name = getattr(self.simulate, "__name__", type(self.simulate).__name__)
        flag = ", stochastic=True" * self.stochastic
        return f"Simulator({name}, {self.likelihood!r}, nuisance={list(self.nuisance)}{flag})"


def read_stochastic(stochastic: Any, likelihood: Likelihood) -> bool:
    """Whether a simulator is stochastic. None leaves that to the likelihood."""
    check_likelihood(likelihood)
    outputs = [term.output for term in likelihood.terms if isinstance(term, Synthetic)]
    if len(set(outputs)) < len(outputs):
        raise ValueError(
            "Two Synthetic likelihoods read the same output, but the data are one run. For "
            "replicates, have the simulator return as many, or their mean."
        )
    stochastic = bool(outputs) if stochastic is None else stochastic
    if not isinstance(stochastic, bool | np.bool_):
        raise TypeError(f"stochastic={stochastic!r} must be True or False.")
    if outputs and not stochastic:
        raise ValueError(
            "Synthetic learns the likelihood from a simulator's random scatter. Pass "
            "stochastic=True, or for a deterministic simulator a likelihood such as Gaussian."
        )
    if stochastic:
        sets = [term for term in likelihood.terms if isinstance(term, DataSet)]
        check_compared(sum(int(term.present.sum()) for term in sets), likelihood)
    return bool(stochastic)


def check_compared(count: int, likelihood: Likelihood) -> None:
    """Refuse to learn the scatter of this many outputs, if that would take too long."""
    direct = all(isinstance(term, Synthetic) for term in likelihood.terms)
    if count > (most := MOST_SYNTHETIC if direct else MOST_WITH_ERRORS):
        raise ValueError(
            f"The likelihood compares {count:,} outputs of a stochastic simulator, and the limit "
            f"is {most:,}. Compare summaries, such as weekly sums, which also takes fewer calls."
        )


def _check_takes_seed(simulate: Callable[..., Any]) -> None:
    try:
        signature = inspect.signature(simulate)
    except (TypeError, ValueError):  # Some compiled functions have none.
        return
    try:
        signature.bind(0, seed=0) if "seed" in signature.parameters else signature.bind(0, 0)
    except TypeError as error:
        raise TypeError(
            f"With stochastic=True the simulator is called as simulate(x, seed), but it takes "
            f"{signature} ({error}). Give it a second argument, and draw all its random numbers "
            "from that seed, as in numpy.random.default_rng(seed)."
        ) from None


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
