"""How far a log density lies below its smooth upper piece, beyond a cliff."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# An exact drop is a polynomial: a step, a ramp or a quadratic penalty. These weigh its terms.
_POLYNOMIALS = ((0.0, 0.0), (1.0, 0.0), (1.0, 1.0))
# It is exact to this share of its depth.
_EXACT_TO = 0.003
# Any other drop is smooth in its logarithm, up to one of these standard deviations.
_SCATTERS = (0.15, 0.5, 1.2)
# Nats. A smaller drop has no logarithm to speak of.
_LEAST = 0.05
# A value that reaches a prediction with less than this variance has not fallen.
_SURE = 0.25


def _kernel(A: Tensor, B: Tensor, terms: Tensor) -> Tensor:
    inner = A @ B.mT / A.shape[-1]
    square_distance = A.square().mean(-1, keepdim=True) + B.square().mean(-1) - 2 * inner
    smooth = (-square_distance).clamp_min(-300).exp()
    return terms[0] + terms[1] * inner + terms[2] * inner.square() + terms[3] * smooth


def gaussian_score(covariance: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The log density of centred Gaussian `values`, and the covariance's Cholesky factor."""
    factor, failed = torch.linalg.cholesky_ex(covariance)
    half = torch.linalg.solve_triangular(factor, values.unsqueeze(-1), upper=False)
    score = -half.square().sum() / 2 - factor.diagonal().log().sum()
    score = score - len(values) * math.log(2 * math.pi) / 2
    return score.nan_to_num(-math.inf).masked_fill(failed != 0, -math.inf), factor


@dataclass(frozen=True)
class Drop:
    """A kernel regression of the drop, or of its logarithm, on whitened points.

    Args:
        points: `m x d`, the points beyond the cliff.
        terms: The weights of the kernel's constant, linear, quadratic and smooth terms.
        factor: The Cholesky factor of their covariance.
        weights: The `m` predictive weights.
        middle: The prior mean of the logarithm, or None for a polynomial in the drop itself.
        scatter: The sd of the logarithm about the regression.
        score: The log marginal likelihood of the drops.
    """

    points: Tensor
    terms: Tensor
    factor: Tensor
    weights: Tensor
    middle: Tensor | None
    scatter: float
    score: float

    def __call__(self, Z: Tensor) -> Tensor:
        """The drop at `... x d` points, never negative."""
        return self._depth(_kernel(Z, self.points, self.terms) @ self.weights)

    def _depth(self, latent: Tensor) -> Tensor:
        return latent.clamp_min(0) if self.middle is None else (latent + self.middle).exp()

    def moments(self, Z: Tensor) -> tuple[Tensor, Tensor]:
        """The drop at `s x d` points, and the variance of a new one about it."""
        cross, inner = _kernel(Z, self.points, self.terms), Z.square().mean(-1)
        prior = self.terms[0] + self.terms[1] * inner + self.terms[2] * inner**2 + self.terms[3]
        half = torch.linalg.solve_triangular(self.factor, cross.mT, upper=False)
        variance, depth = (prior - half.square().sum(0)).clamp_min(0), cross @ self.weights
        depth = self._depth(depth)
        if self.middle is not None:
            variance = variance * depth.square()
        return depth, variance + (self.scatter * depth).square()

    def log_odds(self, Z: Tensor, shortfall: Tensor, variance: Tensor) -> Tensor:
        """The log odds that values lie beyond the cliff, whatever side their place suggests.

        Args:
            Z: Their `s x d` points.
            shortfall: How far each lies below what the upper piece predicts.
            variance: Of that prediction, with the noise.
        """
        depth, doubt = self.moments(Z)
        above, below = _heavy(shortfall, variance), _heavy(shortfall - depth, variance + doubt)
        # Another cliff may be of any depth: one case in ten, spread evenly over 8 e-folds.
        other = -(80 * (shortfall.square() + 9 * variance).sqrt()).log()
        odds = torch.logaddexp(below, other.masked_fill(shortfall <= 0, -math.inf)) - above
        return odds.masked_fill((shortfall <= 0) & (variance < _SURE), -math.inf)

    def levelling(self, Z: Tensor, shortfall: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """What to raise values beyond the cliff by, and its variance. Arguments as for `log_odds`.

        A value that the regression does not explain is raised to the upper piece, and trusted no
        further than its miss.
        """
        depth, doubt = self.moments(Z)
        miss = (shortfall - depth).square()
        odd = miss > 9 * (variance + doubt)
        return torch.where(odd, shortfall, depth), torch.where(odd, miss, doubt).clamp_min(1e-12)


def _heavy(error: Tensor, variance: Tensor) -> Tensor:
    """The log density of a Student t with 8 degrees of freedom, since a GP flatters itself."""
    return -4.5 * (error.square() / variance / 8).log1p() - variance.log() / 2 - 0.95


def learn_drop(Z: Tensor, drops: Tensor, covariance: Tensor) -> Drop:
    """The likeliest regression of `m` measured drops, whose errors have this covariance."""
    size = float(drops.square().mean())
    found: list[tuple[float, Tensor, Tensor, Tensor, Tensor | None, float]] = []
    exact = covariance + torch.diag((_EXACT_TO * drops).square())
    for linear, quadratic in _POLYNOMIALS:
        terms = size * Z.new_tensor([1, linear, quadratic, 0])
        score, factor = gaussian_score(_kernel(Z, Z, terms) + exact, drops)
        found.append((float(score), terms, factor, drops, None, _EXACT_TO))
    sizes = drops.clamp_min(_LEAST)
    logs, terms = sizes.log(), Z.new_tensor([2.0, 2.0, 0.0, 1.0])
    smooth = _kernel(Z, Z, terms) + torch.diag((covariance.diagonal() / sizes**2).clamp_max(4))
    for scatter in _SCATTERS:
        noise = torch.diag(torch.full_like(logs, scatter**2))
        score, factor = gaussian_score(smooth + noise, logs - logs.mean())
        # A value above the upper piece has no place in this model.
        score = score - logs.sum() - ((sizes - drops).square() / covariance.diagonal()).sum() / 2
        score = (
            score - (2 * math.pi * covariance.diagonal() / sizes**2).clamp_min(1).log().sum() / 2
        )
        found.append((float(score), terms, factor, logs - logs.mean(), logs.mean(), scatter))
    best, terms, factor, values, middle, scatter = max(found, key=lambda one: one[0])
    weights = torch.cholesky_solve(values.unsqueeze(-1), factor).squeeze(-1)
    return Drop(Z, terms, factor, weights, middle, scatter, best)
