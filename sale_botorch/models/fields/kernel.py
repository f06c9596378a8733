"""A polynomial kernel with a scale for each input, fitted by fixed-point steps.

k(w, w') = 10 + Σ linear_j w_j w'_j + g² + cubic g³, where g = Σ metric_j w_j w'_j. The scales find
the few inputs that matter (automatic relevance determination). Each step is MacKay's: a variance is
multiplied by the ratio of the two terms of the marginal likelihood's slope. It costs one inverse of
the kernel matrix, however many inputs there are.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

_CONSTANT = 10.0
# No call is taken to be more exact than this share of its variance, which keeps the factor stable.
_JITTER = 1e-10
# A step changes a variance by at most this factor.
_MOST_CHANGE = 10.0
# The scales are drawn towards their geometric mean, as if by this many observations.
_PRIOR_WEIGHT = 1.0
# The fit reads this many principal components, each weighted by this power of its variance.
_COMPONENTS, _VOTE = 32, 0.25


class Kernel(NamedTuple):
    """`linear` and `metric` have an entry for each input, and `noise` for each of `roughness`."""

    linear: Tensor
    metric: Tensor
    cubic: Tensor
    noise: Tensor

    @classmethod
    def initial(cls, sizes: Tensor, W: Tensor) -> Self:
        """For `n x k` centred inputs, whose effects are expected to have these relative `sizes`."""
        scales = sizes / (W.square() @ sizes).median().clamp_min(1e-30)
        return cls(scales, 0.3 * scales, W.new_tensor(0.05), W.new_tensor([1e-3, 1e-2]))

    def radii(self, W: Tensor) -> Tensor:
        """g between each point and itself: its squared distance from the centre."""
        return W.square() @ self.metric

    def curved(self, g: Tensor) -> Tensor:
        """The terms that are not linear."""
        return (self.cubic * g).add_(1).mul_(g).mul_(g)

    def curved_slope(self, g: Tensor) -> Tensor:
        return (3 * self.cubic * g).add_(2).mul_(g)

    def between(self, A: Tensor, B: Tensor) -> Tensor:
        return self.curved(A * self.metric @ B.mT) + A * self.linear @ B.mT + _CONSTANT

    def variance(self, W: Tensor) -> Tensor:
        """The prior variance at each point, with its noise."""
        own = self.curved(self.radii(W)) + W.square() @ self.linear + _CONSTANT
        return (1 + _JITTER) * own + self.roughness(W) @ self.noise

    def roughness(self, W: Tensor) -> Tensor:
        """The shapes of the noise: a constant, and the terms of fourth order that are left out."""
        return torch.stack([torch.ones_like(W[:, 0]), self.radii(W) ** 4], -1)

    def factor(self, W: Tensor) -> Tensor:
        """The Cholesky factor of the calls' covariance."""
        K = self.between(W, W)
        K.diagonal().copy_(self.variance(W))
        return torch.linalg.cholesky(K)

    def improved(self, W: Tensor, Y: Tensor, sizes: Tensor) -> Self:
        """The kernel after a step on `n x r` values, which are scaled by how much they matter."""
        inverse = torch.cholesky_inverse(self.factor(W))
        solved = inverse @ Y
        squares, axes = (part[..., -_COMPONENTS:] for part in torch.linalg.eigh(Y.mT @ solved))
        if not squares[-1] > 0:
            return self
        # Each principal component has an amplitude of its own, and a vote that grows with it.
        squares = squares.clamp_min(1e-12 * squares[-1])
        votes = (squares / squares[-1]) ** _VOTE
        solved = solved @ axes * (len(W) * votes / squares).sqrt()
        pair = torch.stack([solved @ solved.mT, votes.sum() * inverse])
        g = W * self.metric @ W.mT

        def stepped(old: Tensor, terms: Tensor, usual: Tensor | None = None) -> Tensor:
            fit, cost = terms.clamp_min(0) * old
            new = (old * fit + _PRIOR_WEIGHT * (old if usual is None else usual)) / (
                cost + _PRIOR_WEIGHT
            )
            return new.clamp(old / _MOST_CHANGE, old * _MOST_CHANGE)

        def like(scales: Tensor, shape: Tensor) -> Tensor:
            return shape * (scales / shape).log().mean().exp()

        linear = stepped(self.linear, (pair @ W * W).sum(1), like(self.linear, sizes))
        metric = stepped(
            self.metric,
            (pair * self.curved_slope(g) @ W * W).sum(1),
            like(self.metric, linear.sqrt()),
        )
        # The kernel is at least quadratic in the metric, so it takes half a step.
        metric = (metric * self.metric).sqrt()
        cubic = stepped(self.cubic, (pair * g**3).sum((1, 2)))
        noise = stepped(self.noise, pair.diagonal(dim1=1, dim2=2) @ self.roughness(W))
        return type(self)(linear, metric, cubic, noise)
