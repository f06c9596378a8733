"""Stochastic surrogate MCMC: draws from the expected posterior."""

import math
from dataclasses import dataclass

import torch
from botorch.models.model import Model
from torch import Generator, Tensor

from sale_botorch._checks import check_count, check_range, check_size
from sale_botorch._runtime import choose_rows, on_device, one_thread, uniform
from sale_botorch.models.domain import Domain
from sale_botorch.models.scalar.freezing import freeze
from sale_botorch.models.surrogate import SurrogateModel
from sale_botorch.sampling.laplace import laplace_proposal
from sale_botorch.sampling.metropolis import LogDensity, metropolis
from sale_botorch.sampling.mixture import Mixture

_COMPONENTS = 6
# Shares of the proposal kept for the incumbent's neighbourhood and for the whole cube.
_LAPLACE_SHARE, _CUBE_SHARE = 0.15, 0.05


@dataclass(frozen=True)
class SSMCMC:
    """Settings of the expected-posterior sampler.

    Args:
        size: Draws in the working sample (S).
        steps: Metropolis–Hastings steps on each path (L).
        warmup: Draws that only adapt the proposal, and are not kept.
        chains: Chains that move at once, each on a path of its own.
        features: Fourier features in a path (m).
        scouts: The share of chains that start afresh, at evaluated points or anywhere in the
            box, so that mass far from the last sample is found.
    """

    size: int = 384
    steps: int = 6
    warmup: int = 384
    chains: int = 384
    features: int = 128
    scouts: float = 0.1

    def __post_init__(self) -> None:
        check_count(self, 2, "size", "steps", "chains", "features")
        check_count(self, 0, "warmup")
        check_range(self, 0, 1, "scouts")


# For draws that are handed to users. A chain lags behind each new path, and these steps shed that.
THOROUGH = SSMCMC(steps=32, warmup=512, chains=512, features=256)


def run_ssmcmc(
    surrogate: SurrogateModel,
    n: int,
    settings: SSMCMC,
    generator: Generator,
    log_weight: LogDensity,
    previous: Tensor | None = None,
) -> Tensor:
    """`n x d` draws on the unit cube from E_f[exp(f + log_weight) / Z(f)], f being a path.

    Each chain warms up on one path while the proposal adapts to all chains. The proposal is then
    held fixed, and every draw after a chain's first takes a new path.

    Args:
        surrogate: About the log density.
        n: The number of draws.
        settings: All but `size` apply.
        generator: On its device.
        log_weight: -inf outside the domain.
        previous: An earlier sample to start from. By default chains start about the incumbent.
    """
    chains, laplace = settings.chains, laplace_proposal(surrogate)
    X = _starts(surrogate, settings, generator, laplace, previous)
    X = torch.where(log_weight(X).isfinite().unsqueeze(-1), X, surrogate.incumbent.clamp(0, 1))

    def new_paths() -> LogDensity:
        paths = surrogate.paths(chains, settings.features, generator)
        return lambda U: paths(U) + log_weight(U)

    def adapted() -> Mixture:
        fitted = Mixture.fit(X, _COMPONENTS, generator).blend(laplace, _LAPLACE_SHARE)
        return fitted.blend(Mixture.cube(X[0]), _CUBE_SHARE)

    target, values = new_paths(), None
    # Without an earlier sample the chains have further to go.
    for _ in range(-(-settings.warmup // chains) * (2 if previous is None else 1)):
        X, values, _ = metropolis(target, X, adapted(), settings.steps, generator, values)
    proposal, draws = adapted(), X.new_empty(n, X.shape[-1])
    for start in range(0, n, chains):
        if start > 0:
            target, values = new_paths(), None
        X = metropolis(target, X, proposal, settings.steps, generator, values).X
        draws[start : start + chains] = X[: n - start]
    return draws


def working_sample(surrogate: SurrogateModel, generator: Generator) -> Tensor:
    """What a run's first refresh would draw under `Config()`, on the whole unit cube."""
    settings = SSMCMC()
    return run_ssmcmc(surrogate, settings.size, settings, generator, Domain().log_probability)


def max_psrf(first: Tensor, second: Tensor) -> float:
    """The largest coordinatewise Gelman–Rubin factor of two `s x d` samples, taken as chains."""
    size = min(len(first), len(second))
    chains = torch.stack([first[:size], second[:size]])
    within, between = chains.var(1).mean(0), chains.mean(1).var(0)
    return float(((size - 1) / size + between / within).sqrt().nan_to_num(math.inf).max())


def _starts(
    surrogate: SurrogateModel,
    settings: SSMCMC,
    generator: Generator,
    laplace: Mixture,
    previous: Tensor | None,
) -> Tensor:
    scouts = int(settings.scouts * settings.chains / 2)
    rest = settings.chains - 2 * scouts
    if previous is None:
        known = laplace.sample(rest, generator).clamp(0, 1)
    else:
        known = choose_rows(previous, rest, generator)
    anywhere = uniform(surrogate.X, generator, scouts, surrogate.X.shape[-1])
    starts = torch.cat([known, choose_rows(surrogate.X, scouts, generator), anywhere])
    return choose_rows(starts, len(starts), generator)


def sample_expected_posterior(
    model: Model,
    bounds: Tensor,
    n: int,
    *,
    settings: SSMCMC | None = None,
    generator: Generator | None = None,
) -> Tensor:
    r"""Draw from the expected posterior E_f[exp(f) / Z(f)] of a GP over log densities f.

    Args:
        model: A fitted model of the log density.
        bounds: `2 x d`.
        n: The number of draws.
        settings: The sampler's settings. By default it takes more steps than a run's does.
        generator: The source of randomness. By default torch's global one seeds it.

    Returns:
        `n x d` float64 draws.

    Example:
        >>> sample = sample_expected_posterior(model, bounds, 1000)
    """
    check_size("n", n)
    with torch.no_grad(), one_thread():
        gp = freeze(model, bounds)
        generator = on_device(generator, gp.X)
        draws = run_ssmcmc(gp, n, settings or THOROUGH, generator, Domain().log_probability)
        return gp.from_unit(draws)
