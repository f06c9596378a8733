"""The ask-and-tell interface."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from os import PathLike
from typing import Any, Literal, Self

import torch
from torch import Tensor

from sale_botorch._checks import check_integer
from sale_botorch.likelihoods import Likelihood
from sale_botorch.likelihoods.comparison import Comparison
from sale_botorch.likelihoods.simulator import read_nuisance, read_stochastic
from sale_botorch.loop.config import Config
from sale_botorch.results.result import Result
from sale_botorch.runs import tables
from sale_botorch.runs.arguments import load_run, open_run, read_folder
from sale_botorch.runs.run import Run
from sale_botorch.space import Space


class SALE:
    r"""Inference for users who own the loop: ask for points, and tell what the calls gave.

    The arguments are those of `infer`, with these differences:

    Args:
        likelihood, nuisance: Those of a `Simulator`. Each `tell` then has `outputs`.
        stochastic: That of a `Simulator`, which `Synthetic` implies. Use the run's `seeds`.
        budget: The most points to hand out. None sets no limit, and "auto" is that of `infer`.
        noise: "returned" means that every `tell` has `Yvar`.
        pass_as: Only `Result.validate` calls a function.
        checkpoint: It is locked until `close`.

    Example:
        >>> run = SALE({"rate": (0.1, 5), "scale": (0.01, 2)}, seed=0)
        >>> while not run.settled:
        ...     X = run.ask(4)
        ...     run.tell(X, [log_density(x) for x in X])
        >>> result = run.result()
    """

    def __init__(
        self,
        bounds: Any = None,
        *,
        likelihood: Likelihood | None = None,
        nuisance: Iterable[str] = (),
        stochastic: bool | None = None,
        prior: Mapping[Any, Any] | Sequence[Any] | None = None,
        plausible: Any = None,
        log_scale: Iterable[str] = (),
        periodic: Iterable[str] = (),
        constraint: Callable[[Any], Any] | None = None,
        budget: int | Literal["auto"] | None = None,
        tolerance: float | None = None,
        seed: int | None = None,
        starts: int | None = None,
        x0: Any = None,
        data: Any = None,
        noise: float | str | None = None,
        pass_as: str = "numpy",
        checkpoint: str | PathLike[str] | None = None,
        config: Config | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        space = Space(
            bounds,
            prior=prior,
            plausible=plausible,
            log_scale=log_scale,
            pass_as=pass_as,
            periodic=periodic,
            constraint=constraint,
        )
        if likelihood is None and read_nuisance(nuisance):
            raise ValueError(f"nuisance={nuisance!r} needs a likelihood. Pass likelihood= too.")
        if likelihood is None and stochastic:
            raise ValueError(
                "stochastic=True is for a simulator, and needs likelihood= too. For a noisy log "
                "density, pass noise=."
            )
        comparison = None
        if likelihood is not None:
            stochastic = read_stochastic(stochastic, likelihood)
            comparison = Comparison(space, likelihood, nuisance, stochastic)
        self._run = open_run(
            space,
            comparison,
            budget,
            tolerance,
            seed,
            x0,
            data,
            noise,
            checkpoint,
            config,
            device,
            starts,
        )

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        *,
        likelihood: Likelihood | None = None,
        prior: Mapping[Any, Any] | None = None,
        constraint: Callable[[Any], Any] | None = None,
        config: Config | None = None,
        device: torch.device | str | None = None,
    ) -> Self:
        r"""Read a saved run, or the checkpoint of a job that is still running.

        The copy lives in memory and has no budget. It writes to `path` only through `save`.

        Args:
            path: The folder.
            likelihood: Replaces a simulator's stored likelihood: other data or errors, with no new
                call. Needed if that was your own code.
            prior: The priors that the folder could not hold, such as a class of your own.
            constraint: The run's constraint, if it had one.
            config: Replaces the stored config. Needed if that had a part of your own.
            device: Where the surrogate lives.
        """
        sale = cls.__new__(cls)
        sale._run = load_run(path, prior, config, device, likelihood, constraint)
        return sale

    def ask(self, q: int = 1) -> Tensor:
        r"""The next `q x d` points. They keep away from each other and from pending points."""
        queries = self._run.ask(check_integer("q", q, minimum=1))
        return self._run.record.tensor([query.x for query in queries])

    def seeds(self, X: Any) -> list[int]:
        r"""The seeds for a stochastic simulator's calls at points that `ask` has handed out.

        Example:
            >>> X = run.ask(4)
            >>> run.tell(X, outputs=[simulate(x, seed) for x, seed in zip(X, run.seeds(X))])
        """
        return tables.read_seeds(self._run.settings, self._run.record, X)

    def tell(self, X: Any, Y: Any = None, Yvar: Any = None, *, outputs: Any = None) -> None:
        r"""Record evaluations, whether or not they were asked for. Bad input records none.

        Args:
            X: `n x d` points, or a DataFrame or dict with a column for each parameter. Nuisance
                parameters may be left out.
            Y: `n` or `n x 1` values: -inf for zero density, NaN for a failed call. It may be
                left out if `X` has a column `log_density`. Dicts carry derived quantities too.
            Yvar: The known noise variance of each value, or one for all.
            outputs: In place of `Y` if the run has a likelihood: an array with a row for each
                point, a dict of such arrays, or a list of what each call returned. NaN or None
                is a failed call.
        """
        run = self._run
        run.add(tables.read_told(run.settings, run.record, X, Y, Yvar, outputs))

    def result(self) -> Result:
        r"""The posterior from the evaluations so far. It does not change the points that follow."""
        return self._run.result()

    def save(self, path: str | PathLike[str]) -> None:
        r"""Write the run to a folder, which may hold an earlier save of it but no other run."""
        self._run.save(read_folder("path", path))

    def close(self) -> None:
        r"""Release the checkpoint. The run goes on in memory alone."""
        self._run.close()

    @property
    def settled(self) -> bool:
        """Whether the stopping rule is met: by default, whether every check has passed."""
        return self._run.settled(waiting=False)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order of the columns."""
        return self._run.settings.space.names

    @property
    def X(self) -> Tensor:
        """The `n x d` evaluated points."""
        return self._run.record.X

    @property
    def Y(self) -> Tensor:
        """Their `n x 1` values as told, or log likelihoods of outputs. NaN for a failed call."""
        return self._run.record.Y

    @property
    def outputs(self) -> Any:
        """Their outputs or derived quantities, as in `Result.outputs`."""
        predictor = self._run.predictor()
        return None if predictor is None else predictor.outputs

    @property
    def pending(self) -> Tensor:
        """The `m x d` points that were asked for and not yet told."""
        record = self._run.record
        return record.tensor([query.x for query in record.pending])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        record = self._run.record
        return (
            f"SALE(names={self.names}, evaluations={len(record.evaluations)}, "
            f"pending={len(record.pending)}, seed={self._run.settings.seed})"
        )


def public_face(run: Run) -> SALE:
    """The `SALE` over a run that is already open."""
    sale = SALE.__new__(SALE)
    sale._run = run
    return sale
