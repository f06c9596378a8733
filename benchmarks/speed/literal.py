"""The paper's ssMCMC and ESA as written, one step at a time on bare tensors.

They are the baselines for the batched samplers, so their path evaluation is kept as lean as a
single point allows. It covers the paper's squared-exponential model.
"""

import math

import torch
from torch import Generator, Tensor

from sale_botorch.models.domain import Mask
from sale_botorch.models.frozen import FrozenGP
from sale_botorch.sampling import ESA, SSMCMC

# The share of the box in a first random-walk step, before any covariance is known.
FIRST_STEP = 0.1


class Paths:
    """RFF-Matheron paths that share their features. A path is a pair of weight vectors."""

    def __init__(self, gp: FrozenGP, features: int, generator: Generator) -> None:
        self.gp, self.generator, kernel = gp, generator, gp.prior.kernel
        self.scale, self.variance = kernel.metric.diagonal(), float(kernel.variance)
        self.frequencies = self.normal(features, len(self.scale)) * self.scale
        self.phases = 2 * math.pi * torch.rand(features, generator=generator).double()
        self.amplitude = math.sqrt(2 * self.variance / features)
        self.at_data = self.amplitude * (gp.X @ self.frequencies.T + self.phases).cos()
        self.data, self.noise_sd = gp.X * self.scale, gp.variances.sqrt()

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator).double()

    def accepts(self, log_ratio: float) -> bool:
        return math.exp(min(log_ratio, 0.0)) > float(torch.rand((), generator=self.generator))

    def latent(self) -> Tensor:
        return self.normal(sum(self.at_data.shape))

    def path(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        noise, w = latent.split(list(self.at_data.shape))
        residuals = self.gp.y - self.at_data @ w - self.noise_sd * noise
        return self.amplitude * w, self.variance * self.gp.solve(residuals.unsqueeze(0))[0]

    def value(self, path: tuple[Tensor, Tensor], x: Tensor) -> float:
        sections = (-0.5 * (self.data - x * self.scale).square().sum(-1)).exp()
        return float(self.phases.addmv(self.frequencies, x).cos() @ path[0] + sections @ path[1])

    def gradient(self, path: tuple[Tensor, Tensor], x: Tensor) -> Tensor:
        offsets = self.data - x * self.scale
        pull = (-0.5 * offsets.square().sum(-1)).exp() * path[1]
        sines = self.phases.addmv(self.frequencies, x).sin()
        return (pull @ offsets) * self.scale - (sines * path[0]) @ self.frequencies


def literal_ssmcmc(gp: FrozenGP, n: int, settings: SSMCMC, generator: Generator) -> Tensor:
    """`n` draws after the warm-up, from one chain that takes a new path for each."""
    paths, x, dim = Paths(gp, settings.features, generator), gp.incumbent, gp.X.shape[-1]
    draws = x.new_empty(settings.warmup + n, dim)
    factor = FIRST_STEP / math.sqrt(dim) * torch.eye(dim).double()
    for s in range(len(draws)):
        if s >= settings.warmup and s % 100 == 0:
            covariance = draws[:s].T.cov().reshape(dim, dim) + 1e-12 * torch.eye(dim)
            factor = 2.38 / math.sqrt(dim) * torch.linalg.cholesky(covariance)
        path = paths.path(paths.latent())
        value = paths.value(path, x)
        for _ in range(settings.steps):
            proposal = x + factor @ paths.normal(dim)
            if proposal.min() >= 0 and proposal.max() <= 1:
                new_value = paths.value(path, proposal)
                if paths.accepts(new_value - value):
                    x, value = proposal, new_value
        draws[s] = x
    return draws[settings.warmup :]


def literal_esa(
    gp: FrozenGP, x: Tensor, sample: Tensor, inside: Mask, esa: ESA, generator: Generator
) -> Tensor:
    """One draw from the annealed objective, before refinement, with a fixed preconditioner."""
    paths, dim = Paths(gp, esa.features, generator), len(x)
    covariance = sample.T.cov().reshape(dim, dim)
    factor, metric = torch.linalg.cholesky(covariance), esa.langevin_step**2 * covariance.diagonal()

    def walk(path: tuple[Tensor, Tensor], u: Tensor, value: float) -> tuple[Tensor, float]:
        proposal = u + math.sqrt(tau) * (factor @ paths.normal(dim))
        if inside(proposal):
            new_value = paths.value(path, proposal)
            if paths.accepts((new_value - value) / tau):
                return proposal, new_value
        return u, value

    latent = paths.latent()
    path = paths.path(latent)
    value = paths.value(path, x)
    for level, tau in enumerate(esa.temperatures):
        gradient = None
        for _ in range(esa.proposals):
            if torch.rand((), generator=generator) >= esa.langevin_share:
                (x, value), gradient = walk(path, x, value), None
                continue
            gradient = paths.gradient(path, x) if gradient is None else gradient
            sd, noise = (tau * metric).sqrt(), paths.normal(dim)
            proposal = x + metric * gradient / 2 + sd * noise
            if inside(proposal):
                new_value, slope = paths.value(path, proposal), paths.gradient(path, proposal)
                back = (x - proposal - metric * slope / 2) / sd
                if paths.accepts(
                    (new_value - value) / tau + float(noise @ noise - back @ back) / 2
                ):
                    x, value, gradient = proposal, new_value, slope
        half = int(2 * level >= esa.levels)
        for _ in range(esa.exchanges[half]):
            new_latent = math.sqrt(1 - esa.pcn_step**2) * latent + esa.pcn_step * paths.latent()
            new_path = paths.path(new_latent)
            at_x = paths.value(new_path, x)
            u, at_u = x, at_x
            for _ in range(esa.auxiliary_proposals[half]):
                u, at_u = walk(new_path, u, at_u)
            if paths.accepts((at_x - value + paths.value(path, u) - at_u) / tau):
                latent, path, value = new_latent, new_path, at_x
    return x
