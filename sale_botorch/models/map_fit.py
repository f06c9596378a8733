"""Quick MAP fits: GPyTorch's objective, with its costly gradients by hand."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from sale_botorch._minimise import minimise
from sale_botorch._runtime import even_rows
from sale_botorch.models.frozen import factorise
from sale_botorch.models.noise import JITTER, PRIOR_WIDTHS
from sale_botorch.models.prior import Prior, lift, pad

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
        rows = even_rows(model.train_targets, max_points)
        self.y, self.known = model.train_targets[rows], self.noise.known[rows]
        self.offset, self.trend = model.offset, self.kernel.trend()
        self.U = model.to_unit(model.train_inputs[0][rows])
        self.parameters = [
            getattr(module, name.rpartition(".")[2].removesuffix("_prior"))
            for name, module, *_ in model.named_priors()
        ]

    def __call__(self) -> tuple[Tensor, Tensor]:
        """The value and the flat gradient at the model's current parameters."""
        with torch.enable_grad():
            prior, noise = self.kernel.prior(self.trend), self.noise.law()(self.y, self.known)
            value, outputs, slopes = _likelihood(prior, self.U, self.y - self.offset, noise)
        gradients = torch.autograd.grad(outputs, self.parameters, slopes)
        return value, torch.cat([gradient.reshape(-1) for gradient in gradients])


def mll_closure(mll: Any) -> Callable[[], tuple[Tensor, tuple[Tensor, ...]]]:
    """What BoTorch's optimiser takes for a `BoundedGP`: -mll and its gradients, but quicker."""
    model, noise = mll.model, mll.model.likelihood.noise_covar
    U, y = model.to_unit(model.train_inputs[0]), model.train_targets
    parameters, priors = list(mll.parameters()), list(model.named_priors())

    def closure() -> tuple[Tensor, tuple[Tensor, ...]]:
        variances = noise.law()(y, noise.known)
        value, outputs, slopes = _likelihood(model.prior(), U, y - model.offset, variances)
        terms = [prior.log_prob(read(module)).sum() for _, module, prior, read, _ in priors]
        penalty = -torch.stack(terms).sum()
        gradients = torch.autograd.grad([*outputs, penalty], parameters, [*slopes, None])
        return (value + penalty).detach() / len(y), tuple(g / len(y) for g in gradients)

    return closure


def _likelihood(
    prior: Prior, U: Tensor, y: Tensor, noise: Tensor
) -> tuple[Tensor, list[Any], list[Any]]:
    """Minus the log marginal likelihood, the small tensors it depends on, and its slope in each."""
    (Z, features), kernel = prior.embed(U), prior.kernel
    with torch.no_grad():
        padded, lifted, scaled = pad(Z), lift(Z), features * prior.trend_sd
        correlation = kernel.correlation(padded, lifted)
        covariance = torch.addmm(correlation, scaled, scaled.mT, beta=float(kernel.variance))
        factor, _ = factorise(covariance, noise)
        residuals = y - features @ prior.trend_mean
        alpha = torch.cholesky_solve(residuals.unsqueeze(-1), factor).squeeze(-1)
        value = residuals @ alpha / 2 + factor.diagonal().log().sum()
        value = value + len(alpha) * math.log(2 * math.pi) / 2
        # Twice the derivative in the kernel matrix. The rest is the chain rule.
        W = torch.cholesky_inverse(factor).mT.addr_(alpha, alpha, alpha=-1)
        signal = W.reshape(-1) @ correlation.view(-1) + JITTER * W.trace()
        weighted, reach = kernel.slope(padded, lifted, correlation).mul_(W), W @ scaled
        pairs = [
            (kernel.variance, signal / 2),
            (Z, kernel.variance * (weighted @ Z - weighted.sum(-1, keepdim=True) * Z)),
            (prior.trend_sd, (features * reach).sum(0)),
            (features, reach * prior.trend_sd - alpha.outer(prior.trend_mean)),
            (prior.trend_mean, -alpha @ features),
            (noise, W.diagonal() / 2),
        ]
    pairs = [pair for pair in pairs if pair[0].requires_grad]
    return value, [tensor for tensor, _ in pairs], [slope for _, slope in pairs]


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
