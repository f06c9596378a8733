"""Small fitted models, and exact answers on a grid, for the tests of the BoTorch pieces."""

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from sale_botorch.models import LogDensityGP, PaperGP, PaperSurrogate, Surrogate

BOUNDS = torch.tensor([[-2.0, 10.0], [3.0, 14.0]], dtype=torch.float64)
LINE = torch.tensor([[0.0], [1.0]], dtype=torch.float64)
KINDS = ["default", "paper", "paper_matern", "stock", "stock_raw", "stock_known_matern"]


def banana(X):
    return -(X[..., :1] ** 2) - (X[..., 1:] - 12 - 0.3 * X[..., :1] ** 2) ** 2 + 40


def points(n, seed=0, bounds=BOUNDS):
    generator = torch.Generator().manual_seed(seed)
    return torch.lerp(*bounds, torch.rand(n, bounds.shape[1], generator=generator).double())


def fit(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def make(kind, n=14):
    """A model of `banana`. Ours are fitted; stock ones keep sensible starting values."""
    X = points(n)
    Y = banana(X)
    if kind in ("default", "no_gain"):
        settings = Surrogate() if kind == "default" else Surrogate(gain=0)
        model = LogDensityGP(X, Y, BOUNDS, settings=settings)
        settings.fit(model, warm=False)
    elif kind.startswith("paper"):
        nu = 2.5 if kind == "paper_matern" else None
        model = PaperGP(X, Y, BOUNDS, settings=PaperSurrogate(nu=nu))
    elif kind == "stock":
        model = SingleTaskGP(X, Y, input_transform=Normalize(2))
    elif kind == "stock_raw":
        model = SingleTaskGP(X, Y, covar_module=ScaleKernel(RBFKernel()), outcome_transform=None)
        model.mean_module.constant = 35.0
    else:
        Yvar = torch.linspace(0.01, 0.2, n, dtype=torch.float64).unsqueeze(-1)
        kernel = ScaleKernel(MaternKernel(nu=1.5, ard_num_dims=2))
        normalize = Normalize(2, bounds=BOUNDS + 1)
        model = SingleTaskGP(X, Y, Yvar, covar_module=kernel, input_transform=normalize)
    return model.eval()


def line_model(x, y, lengthscale, variance, noise=1e-4):
    """A stock GP on the unit interval with the given hyperparameters."""
    X, Y = (torch.tensor(values, dtype=torch.float64).unsqueeze(-1) for values in (x, y))
    kernel = ScaleKernel(RBFKernel()).double()
    kernel.base_kernel.lengthscale, kernel.outputscale = lengthscale, variance
    Yvar = torch.full_like(Y, noise)
    return SingleTaskGP(X, Y, Yvar, covar_module=kernel, outcome_transform=None).eval()


def two_hills():
    """A known hill on the left, and on the right a gap where there may be a higher one."""
    return line_model([0.05, 0.15, 0.25, 0.35, 0.5, 0.97], [-3, 1, 1.5, -1, -4, -3], 0.13, 6.0)


def annealed_cdf(model, tau, paths=20_000):
    """The grid's cell edges and the CDF of E_f[exp(f / τ) / Z] there, from GPyTorch's posterior."""
    edges = torch.linspace(0, 1, 201, dtype=torch.float64)
    with torch.no_grad():
        posterior = model.posterior(((edges[1:] + edges[:-1]) / 2).unsqueeze(-1))
        values, vectors = torch.linalg.eigh(posterior.distribution.covariance_matrix)
    noise = torch.randn(paths, 200, generator=torch.Generator().manual_seed(1)).double()
    f = posterior.mean.T + noise @ (vectors * values.clamp_min(0).sqrt()).T
    return edges[1:], (f / tau).softmax(-1).mean(0).cumsum(0)


def cdf_distance(draws, edges, cdf):
    return float(((draws.reshape(-1, 1) <= edges).double().mean(0) - cdf).abs().max())
