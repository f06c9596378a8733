"""A plain BoTorch loop on a `LogDensityGP`: under restrictions, and beside qLogNEI."""

import warnings
from collections.abc import Callable

import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

import sale_botorch as sale
from benchmarks.metrics import SCORE_DRAWS, score
from benchmarks.problems import Problem, analytic, get_problem
from benchmarks.problems.simulators import get_simulator
from benchmarks.store import Record
from sale_botorch.models import LogDensityGP

RESTRICTIONS = ("constraint", "menu")
REAL = ("kilpisjarvi", "garch", "planck", "bus", "lynx_hare")
INITIAL_POINTS, BATCH, MENU_POINTS = 12, 4, 4000
RESTRICTED_CALLS, LAST_CALLS, DEEP = 60, 24, 20.0

# From a fitted model, and the points that it knows, to this many new ones.
Choose = Callable[[LogDensityGP, Tensor, int], Tensor]


def loop(problem: Problem, seed: int, calls: int, choose: Choose) -> tuple[Record, Tensor]:
    """The final posterior's score and the values, -inf included, of exactly `calls` calls."""
    torch.manual_seed(seed)
    bounds = torch.tensor(problem.bounds)
    X = draw_sobol_samples(bounds, INITIAL_POINTS, 1, seed=seed).squeeze(1)
    y = torch.tensor(problem.log_density_batch(X.numpy()))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while True:
            # A model takes finite values only, so zero density is told as the lowest value yet.
            model = LogDensityGP(X, y.clamp_min(y[y.isfinite()].min()), bounds)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            if len(X) == calls:
                return _scored(problem, sale.Result.from_model(model, bounds), seed), y
            new = choose(model, X, min(BATCH, calls - len(X)))
            X, y = torch.cat([X, new]), torch.cat([y, y.new_tensor(problem.log_density_batch(new))])


def restricted(way: str, seed: int) -> Record:
    """The 3D Rosenbrock under x1 + x2 >= -7, which cuts off no mass, or from a Sobol menu."""
    problem = analytic.rosenbrock(3)
    bounds = torch.tensor(problem.bounds)
    menu = draw_sobol_samples(bounds, MENU_POINTS, 1, seed=1000 + seed).squeeze(1)
    rules = [(torch.tensor([1, 2]), bounds.new_ones(2), -7.0)]

    def choose(model: LogDensityGP, X: Tensor, q: int) -> Tensor:
        acquisition = sale.SALEAcquisition(model, bounds)
        if way == "menu":
            return optimize_acqf_discrete(acquisition, q, menu)[0]
        return optimize_acqf(acquisition, bounds, q, 1, 16, inequality_constraints=rules)[0]

    record, y = loop(problem, seed, RESTRICTED_CALLS, choose)
    mode = problem.log_density([1.0, 1.0, 1.0])
    return record | {"deep_of_last_24": int((y[-LAST_CALLS:] < mode - DEEP).sum())}


def by_infer(name: str, seed: int) -> Record:
    """`infer` with all its defaults, whose calls the loops then get."""
    problem = _real_problem(name)
    result = sale.infer(problem.function(seed), problem.box, seed=seed, progress=False)
    return _scored(problem, result, seed)


def real(name: str, seed: int, calls: int, way: str) -> Record:
    """One loop, in which nothing but the acquisition function differs between the two ways."""
    problem = _real_problem(name)
    bounds = torch.tensor(problem.bounds)

    def choose(model: LogDensityGP, X: Tensor, q: int) -> Tensor:
        if way == "nei":
            sampler = SobolQMCNormalSampler(torch.Size([128]))
            acquisition = qLogNoisyExpectedImprovement(model, X, sampler)
        else:
            acquisition = sale.SALEAcquisition(model, bounds)
        return optimize_acqf(acquisition, bounds, q, 2, 64, options={"maxiter": 50})[0]

    return loop(problem, seed, calls, choose)[0]


def _real_problem(name: str) -> Problem:
    return get_simulator(name).scalar if name == "planck" else get_problem(name)


def _scored(problem: Problem, result: sale.Result, seed: int) -> Record:
    tv = score(problem, result.sample(SCORE_DRAWS), result.log_prob, seed)["tv"]
    return {"calls": len(result.X), "tv": tv}
