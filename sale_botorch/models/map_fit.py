"""A quick MAP fit of `LogDensityGP`: GPyTorch's objective, with its costly gradients by hand."""

import math
from typing import Any

import torch
from torch import Tensor

from sale_botorch._minimise import minimise
from sale_botorch.models.frozen import factorise
from sale_botorch.models.noise import PRIOR_WIDTHS

# Nats of log posterior: a smaller gain does not change which hyperparameters are plausible.
_TOLERANCE = 0.03


class MapObjective:
    """Minus the log marginal likelihood, and its gradient in a model's parameters.

    Args:
        model: A `LogDensityGP`.
        max_points: Use an even subset of the data if there is more than this.
    """

    def __init__(self, model: Any, max_points: int) -> None:
        self.kernel, self.noise = model.covar_module, model.likelihood.noise_covar
        y = model.train_targets
        count = min(len(y), max_points)
        rows = torch.arange(count, device=y.device) * len(y) // count
        self.y, self.known, self.offset = y[rows], self.noise.known[rows], model.offset
        self.centred = model.to_unit(model.train_inputs[0][rows]) - self.kernel.frame.centre
        self.trend = self.kernel.trend()
        self.parameters = [
            getattr(module, name.rpartition(".")[2].removesuffix("_prior"))
            for name, module, *_ in model.named_priors()
        ]

    def __call__(self) -> tuple[Tensor, Tensor]:
        """The value and the flat gradient at the model's current parameters."""
        with torch.enable_grad():
            prior = self.kernel.prior(self.trend)
            bent = self.centred if prior.bend is None else prior.bend(self.centred)
            Z, features = bent @ prior.kernel.metric, self.trend(bent)
            noise = self.noise.law()(self.y, self.known)
        with torch.no_grad():
            scaled = features * prior.trend_sd
            stationary = prior.kernel(Z, Z)
            factor, _ = factorise(torch.addmm(stationary, scaled, scaled.mT), noise)
            residuals = self.y - self.offset - features @ prior.trend_mean
            alpha = torch.cholesky_solve(residuals.unsqueeze(-1), factor).squeeze(-1)
            value = residuals @ alpha / 2 + factor.diagonal().log().sum()
            value = value + len(alpha) * math.log(2 * math.pi) / 2
            # Twice the derivative in the kernel matrix. The rest is the chain rule.
            W = torch.cholesky_inverse(factor).addr_(alpha, alpha, alpha=-1)
            weighted = stationary.mul_(W)
            pull, reach = weighted.sum(-1, keepdim=True), W @ scaled
            pairs = [
                (prior.kernel.variance, pull.sum() / (2 * prior.kernel.variance)),
                (Z, weighted @ Z - pull * Z),
                (prior.trend_sd, (features * reach).sum(0)),
                (features, reach * prior.trend_sd - alpha.outer(prior.trend_mean)),
                (prior.trend_mean, -alpha @ features),
                (noise, W.diagonal() / 2),
            ]
        outputs, slopes = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
        gradients = torch.autograd.grad(outputs, self.parameters, slopes)
        return value, torch.cat([gradient.reshape(-1) for gradient in gradients])


def fit_map(model: Any, max_points: int, iterations: int) -> None:
    """Maximise the marginal likelihood times the Gaussian priors, from the current parameters.

    The search runs in prior standard deviations, which conditions it well.
    """
    objective = MapObjective(model, max_points)
    parameters = objective.parameters
    sizes = [parameter.numel() for parameter in parameters]
    priors = [prior for _, _, prior, *_ in model.named_priors()]
    mean = torch.cat([prior.loc.expand(n) for prior, n in zip(priors, sizes, strict=True)])
    sd = torch.cat([prior.scale.expand(n) for prior, n in zip(priors, sizes, strict=True)])

    def assign(z: Tensor) -> None:
        for parameter, values in zip(parameters, (mean + sd * z).split(sizes), strict=True):
            parameter.data.copy_(values.view_as(parameter))

    def loss(z: Tensor) -> tuple[Tensor, Tensor]:
        assign(z)
        value, gradient = objective()
        return value + z @ z / 2, gradient * sd + z

    start = (torch.cat([parameter.data.reshape(-1) for parameter in parameters]) - mean) / sd
    limit = torch.full_like(mean, PRIOR_WIDTHS)
    assign(minimise(loss, start, -limit, limit, iterations, tolerance=_TOLERANCE))
