"""A plain BoTorch loop with `SALEAcquisition`, and with qLogNEI in its place.

Example:
    python -m benchmarks.run --methods loop_stock_q4 --problems gaussian2 --seeds 1 --calls 60
"""

import warnings
from functools import partial

import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.methods import Snapshot
from benchmarks.methods.meter import Meter
from benchmarks.methods.sale import snapshot
from benchmarks.problems import Problem
from sale_botorch import Result, SALEAcquisition
from sale_botorch.models import LogDensityGP

INITIAL_POINTS = 12


def run(
    problem: Problem, seed: int, calls: list[int], *, stock: bool, q: int, improvement: bool = False
) -> list[Snapshot]:
    """Fit, optimise the acquisition, evaluate, and repeat until the largest budget."""
    torch.manual_seed(seed)
    meter, bounds = Meter(problem.function(seed)), torch.tensor(problem.bounds)
    X = draw_sobol_samples(bounds, INITIAL_POINTS, 1, seed=seed).squeeze(1)
    Y = X.new_tensor([[meter(x.numpy())] for x in X])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        while True:
            if stock:
                model = SingleTaskGP(X, Y, input_transform=Normalize(problem.dim, bounds=bounds))
            else:
                model = LogDensityGP(X, Y, bounds)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            if len(X) >= max(calls):
                return [snapshot(problem, seed, meter, partial(Result.from_model, model, bounds))]
            if improvement:
                sampler = SobolQMCNormalSampler(torch.Size([128]))
                acquisition = qLogNoisyExpectedImprovement(model, X, sampler)
            else:
                acquisition = SALEAcquisition(model, bounds)
            options = {"maxiter": 50}
            new, _ = optimize_acqf(acquisition, bounds, q, 2, raw_samples=64, options=options)
            X, Y = (
                torch.cat([X, new]),
                torch.cat([Y, X.new_tensor([[meter(x.numpy())] for x in new])]),
            )


stock_q1 = partial(run, stock=True, q=1)
stock_q4 = partial(run, stock=True, q=4)
ours_q4 = partial(run, stock=False, q=4)
stock_q1_nei = partial(stock_q1, improvement=True)
stock_q4_nei = partial(stock_q4, improvement=True)
ours_q4_nei = partial(ours_q4, improvement=True)
