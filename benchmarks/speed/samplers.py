"""Batched ESA and ssMCMC against the literal ones, and the quick MAP fit against BoTorch's.

Example:
    python -m benchmarks.speed.samplers
"""

import arviz
import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Generator, Tensor

from benchmarks.problems import get_problem
from benchmarks.speed.common import cpu_time, record
from benchmarks.speed.literal import literal_esa, literal_ssmcmc
from sale_botorch import Config
from sale_botorch.generation import SearchRegion
from sale_botorch.models import LogDensityGP, PaperGP
from sale_botorch.models.domain import Domain
from sale_botorch.models.frozen import FrozenGP
from sale_botorch.models.paths import PathBasis
from sale_botorch.models.scalar.freezing import freeze
from sale_botorch.sampling import ESA
from sale_botorch.sampling.esa import run_esa, start_esa
from sale_botorch.sampling.ssmcmc import run_ssmcmc

QUERIES = 8
# As many iterations as a cold fit of ours may take.
PLAIN_FIT = {"optimizer": fit_gpytorch_mll_scipy, "optimizer_kwargs": {"options": {"maxiter": 96}}}


def training_data(n: int) -> tuple[Tensor, Tensor, Tensor]:
    """A design like a run's on the 4D Quartic: 20 points anywhere, the rest about the bulk."""
    problem = get_problem("quartic4")
    anywhere = np.random.default_rng(0).uniform(*problem.bounds, (20, problem.dim))
    X = np.vstack([anywhere, (1.5 * problem.reference(n - 20, 0)[0]).clip(*problem.bounds)])
    Y = problem.log_density_batch(X)[:, None]
    return torch.tensor(X), torch.tensor(Y), torch.tensor(problem.bounds)


def effective_size(chains: Tensor) -> float:
    """The least bulk ESS over the coordinates of `chains x draws x d`, and at most their number."""
    sizes = [float(arviz.ess(column.numpy())) for column in chains.unbind(-1)]
    return min(*sizes, chains[..., 0].numel())


def time_samplers(gp: FrozenGP, generator: Generator) -> dict[str, float]:
    """Milliseconds per ESA query and per effective ssMCMC draw, with the paper's settings."""
    settings, esa, dim = Config.paper().ssmcmc, ESA(), gp.X.shape[-1]
    arguments = gp, settings.size, settings, generator
    literal_seconds, chain = cpu_time(literal_ssmcmc, *arguments)
    seconds, sample = cpu_time(run_ssmcmc, *arguments, Domain().log_probability)
    chains = sample.view(-1, settings.chains, dim).transpose(0, 1)
    region = SearchRegion(sample, torch.tensor([[0.0], [1.0]]).expand(2, dim))
    starts = sample[region.contains(sample)]

    def batched() -> None:
        basis = PathBasis(gp, esa.features, generator)
        state = start_esa(basis, starts, 1, generator)
        run_esa(basis, state, sample, region.contains, esa.temperatures, esa, generator)

    pairs = [
        (
            cpu_time(literal_esa, gp, x, sample, region.contains, esa, generator)[0],
            cpu_time(batched)[0],
        )
        for x in starts[:QUERIES]
    ]
    literal_query, query = np.median(pairs, axis=0)
    return {
        "esa_literal_ms": 1e3 * literal_query,
        "esa_ms": 1e3 * query,
        "ssmcmc_literal_ms": 1e3 * literal_seconds / effective_size(chain.unsqueeze(0)),
        "ssmcmc_ms": 1e3 * seconds / effective_size(chains),
    }


def fit(model: LogDensityGP | PaperGP, **options: object) -> None:
    """Fit as a BoTorch user would."""
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **options)


def main() -> None:
    """Measure at n = 200 and n = 600."""
    torch.set_num_threads(1)
    figures = {}
    for n in (200, 600):
        data = training_data(n)
        fit(model := PaperGP(*data))
        with torch.no_grad():
            row = time_samplers(freeze(model), torch.Generator().manual_seed(0))
        row["fit_ms"] = 1e3 * cpu_time(fit, LogDensityGP(*data))[0]
        seconds, _ = cpu_time(lambda d: fit(LogDensityGP(*d), **PLAIN_FIT), data)
        row["fit_literal_ms"] = 1e3 * seconds
        figures[n] = {name: round(value, 4) for name, value in row.items()}
    record("samplers", figures)


if __name__ == "__main__":
    main()
