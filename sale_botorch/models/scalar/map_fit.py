"""Quick MAP fits: GPyTorch's objective, with its costly gradients by hand."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from sale_botorch._minimise import Evaluation, quasi_newton
from sale_botorch._runtime import even_rows
from sale_botorch.models.frozen import factorise
from sale_botorch.models.noise import JITTER
from sale_botorch.models.prior import Prior, lift, pad

# Nats of log posterior: a smaller gain does not change which hyperparameters are plausible.
_TOLERANCE = 0.4


class MapObjective:
    """Minus the log marginal likelihood of a model, as a function of its flattened parameters.

    Args:
        model: A `LogDensityGP`.
        max_points: Use an even subset of the data if there is more than this.
    """

    def __init__(self, model: Any, max_points: int) -> None:
        self._family, self._noise = model.covar_module.family(), model.likelihood.noise_covar
        rows = even_rows(model.train_targets, max_points)
        self._y, self._known = model.train_targets[rows], self._noise.known[rows]
        self._offset, self._U = model.offset, model.to_unit(model.train_inputs[0][rows])
        self.owners = [
            (module, name.rpartition(".")[2].removesuffix("_prior"))
            for name, module, *_ in model.named_priors()
        ]
        self.parameters = {name: getattr(module, name) for module, name in self.owners}

    def split(self, theta: Tensor) -> dict[str, Tensor]:
        """A flat vector as copies of the named parameters."""
        parts = theta.split([parameter.numel() for parameter in self.parameters.values()])
        pairs = zip(self.parameters.items(), parts, strict=True)
        return {name: part.view_as(parameter).clone() for (name, parameter), part in pairs}

    def __call__(self, theta: Tensor) -> Evaluation:
        """The value, with the means to get its gradient and curvature if those are wanted."""
        values = {name: value.requires_grad_() for name, value in self.split(theta).items()}
        with torch.enable_grad():
            noise = self._noise.law(values)(self._y, self._known)
            fit = _Fit(self._family(values), self._U, self._y - self._offset, noise)

        def gradient() -> Tensor:
            outputs, slopes = fit.slopes()
            parts = torch.autograd.grad(outputs, list(values.values()), slopes)
            return torch.cat([part.reshape(-1) for part in parts])

        return Evaluation(fit.value, gradient, partial(self._curvature, values, fit))

    def _curvature(self, values: dict[str, Tensor], fit: "_Fit") -> Tensor:
        """Gauss and Newton's JᵀK⁻¹J, where J moves the fitted values under fixed whitened weights.

        Each point gets its own copy of the parameters, so one backward pass gives all of J.
        """
        count, old = len(self._y), fit.prior
        copies = {
            name: value.detach().expand(count, *torch.atleast_2d(value).shape).requires_grad_()
            for name, value in values.items()
        }
        sections = old.gained(fit.alpha.unsqueeze(-1), fit.features.detach())
        sections = sections * old.kernel.variance.detach().sqrt()
        white, errors = fit.alpha @ fit.scaled, fit.alpha * fit.noise.detach().sqrt()
        with torch.enable_grad():
            prior = self._family(copies)
            Z, features = prior.embed(self._U.unsqueeze(-2))
            # Out of place, unlike the kernel's own, since this one is differentiated.
            smooth = (pad(Z[:, 0]) @ fit.lifted).clamp(-400, 0).exp2() @ sections
            smooth = prior.gained(smooth.unsqueeze(-1) * prior.kernel.variance.sqrt(), features)
            noise = self._noise.law(copies)(self._y.view(-1, 1, 1), self._known.view(-1, 1, 1))
            trend = (features * (prior.trend_mean + prior.trend_sd * white)).sum()
            total = trend + smooth.sum() + noise.sqrt().view(-1) @ errors
        parts = torch.autograd.grad(total, list(copies.values()))
        J = torch.cat([part.flatten(1) for part in parts], -1)
        J = torch.linalg.solve_triangular(fit.factor, J, upper=False)
        return J.mT @ J


def mll_closure(mll: Any) -> Callable[[], tuple[Tensor, tuple[Tensor, ...]]]:
    """What BoTorch's optimiser takes for a `BoundedGP`: -mll and its gradients, but quicker."""
    model, noise = mll.model, mll.model.likelihood.noise_covar
    U, y = model.to_unit(model.train_inputs[0]), model.train_targets
    parameters, priors = list(mll.parameters()), list(model.named_priors())

    def closure() -> tuple[Tensor, tuple[Tensor, ...]]:
        variances = noise.law()(y, noise.known)
        fit = _Fit(model.prior(), U, y - model.offset, variances)
        outputs, slopes = fit.slopes()
        terms = [prior.log_prob(read(module)).sum() for _, module, prior, read, _ in priors]
        penalty = -torch.stack(terms).sum()
        gradients = torch.autograd.grad([*outputs, penalty], parameters, [*slopes, None])
        return (fit.value + penalty).detach() / len(y), tuple(g / len(y) for g in gradients)

    return closure


class _Fit:
    """Minus the log marginal likelihood of values `y` with this noise at points `U`."""

    def __init__(self, prior: Prior, U: Tensor, y: Tensor, noise: Tensor) -> None:
        self.prior, self.noise, (self.Z, self.features) = prior, noise, prior.embed(U)
        with torch.no_grad():
            self.padded, self.lifted = pad(self.Z), lift(self.Z)
            self.scaled = self.features * prior.trend_sd
            self.correlation = prior.kernel.correlation(self.padded, self.lifted)
            self.gains = None if prior.gain is None else self.features[:, :1] * self.features[:, 0]
            smooth, signal = self._gained(self.correlation), float(prior.kernel.variance)
            covariance = torch.addmm(smooth, self.scaled, self.scaled.mT, beta=signal)
            self.factor, _ = factorise(covariance, noise)
            residuals = y - self.features @ prior.trend_mean
            self.alpha = torch.cholesky_solve(residuals.unsqueeze(-1), self.factor).squeeze(-1)
            value = residuals @ self.alpha / 2 + self.factor.diagonal().log().sum()
            self.value = value + len(y) * math.log(2 * math.pi) / 2

    def _gained(self, matrix: Tensor) -> Tensor:
        return matrix if self.gains is None else matrix * self.gains

    @torch.no_grad()
    def slopes(self) -> tuple[list[Any], list[Any]]:
        """The small tensors that the value depends on, and its slope in each."""
        prior, kernel, alpha, Z = self.prior, self.prior.kernel, self.alpha, self.Z
        # Twice the derivative in the kernel matrix. The rest is the chain rule.
        W = torch.cholesky_inverse(self.factor).mT.addr_(alpha, alpha, alpha=-1)
        noise = W.diagonal() / 2
        W.diagonal().mul_(1 + JITTER)
        reach, W = W @ self.scaled, self._gained(W)
        signal = torch.linalg.vecdot(W, self.correlation)
        weighted = W.mul_(kernel.slope(self.padded, self.lifted, self.correlation))
        features = reach * prior.trend_sd - alpha.outer(prior.trend_mean)
        if self.gains is not None:
            features[:, 0] += kernel.variance * signal / self.features[:, 0]
        pairs = [
            (kernel.variance, signal.sum() / 2),
            (Z, kernel.variance * (weighted @ Z - weighted.sum(-1, keepdim=True) * Z)),
            (prior.trend_sd, (self.features * reach).sum(0)),
            (self.features, features),
            (prior.trend_mean, -alpha @ self.features),
            (self.noise, noise),
        ]
        pairs = [pair for pair in pairs if pair[0].requires_grad]
        return [tensor for tensor, _ in pairs], [slope for _, slope in pairs]


@torch.no_grad()
def fit_map(
    model: Any, max_points: int, iterations: int, afresh: int = 0, tolerance: float = _TOLERANCE
) -> None:
    """Maximise the marginal likelihood times the Gaussian priors, from the current parameters.

    The search runs in prior standard deviations. A second one takes `afresh` steps from the prior
    means, and wins if it ends lower. Each ends once a step promises less than `tolerance` nats.
    """
    objective, columns = MapObjective(model, max_points), []
    for module, name in objective.owners:
        prior, limits = (getattr(module, f"{name}_{part}") for part in ("prior", "constraint"))
        value = getattr(module, name).reshape(-1)
        parts = value, prior.loc, prior.scale, limits.lower_bound, limits.upper_bound
        columns.append(torch.stack([part.to(value).expand_as(value) for part in parts]))
    start, mean, sd, low, high = torch.cat(columns, -1)

    def loss(z: Tensor) -> Evaluation:
        value, gradient, curvature = objective(mean + sd * z)
        return Evaluation(
            value + z @ z / 2,
            lambda: gradient() * sd + z,
            lambda: curvature() * sd.outer(sd) + torch.diag(torch.ones_like(z)),
        )

    z, lower, upper = ((x - mean) / sd for x in (start, low, high))
    starts = [(z, iterations)] + [(0 * z, afresh)] * bool(afresh)
    ends = [quasi_newton(loss, z, lower, upper, steps, tolerance) for z, steps in starts]
    z, _ = min(ends, key=lambda end: end[1])
    for name, value in objective.split(torch.clamp(mean + sd * z, low, high)).items():
        objective.parameters[name].copy_(value)
