"""A fitted GP as bare tensors, which is what the samplers work on."""

from functools import cached_property
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from sale_botorch._runtime import chunked
from sale_botorch.models.noise import JITTER, Noise
from sale_botorch.models.prior import Prior, lift
from sale_botorch.models.tracking import TrackedRows

# Points embedded by the prior, and their rows of k(U, X) L^-T.
Projection = tuple[tuple[Tensor, Tensor], Tensor]


def factorise(covariance: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of `covariance + diag(noise)`, and that diagonal with its jitter.

    The jitter is relative to each point's prior variance, and grows only if it must.
    """
    for growth in range(10):
        total = noise + JITTER * 10**growth * covariance.diagonal()
        matrix = covariance.detach().clone()
        matrix.diagonal().add_(total.detach())
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed and factor.diagonal().isfinite().all():
            return factor, total
    raise NotPSDError("The kernel matrix is not positive definite, even with jitter.")


class FrozenGP(Model):
    """An exact GP whose hyperparameters and data never change, so no cache can go stale.

    `posterior` is BoTorch's, in the coordinates of `bounds`. Every other method takes points of
    the unit cube and gives values less `offset`.

    Args:
        prior: The prior of f - offset on the unit cube.
        noise: The noise law of a value less `offset`.
        X: `n x d` points of the unit cube.
        y: `n` values less `offset`.
        variances: `n` noise variances of those values.
        offset: A constant near the values, which keeps their digits.
        bounds: `2 x d`, the box that the unit cube stands for.
        factor: The Cholesky factor, if `variances` already include their jitter.
    """

    def __init__(
        self,
        prior: Prior,
        noise: Noise,
        X: Tensor,
        y: Tensor,
        variances: Tensor,
        offset: float,
        bounds: Tensor,
        factor: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.prior, self.noise, self.X, self.y = prior, noise, X, y
        self.offset, self.bounds = offset, bounds
        self.embedded = prior.embed(X)
        if factor is None:
            factor, variances = factorise(prior.covariance(self.embedded, self.embedded), variances)
        self.factor, self.variances = factor, variances
        self._tracked = TrackedRows()

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def check_points(self, X: Any, name: str) -> Tensor:
        """`X` as a non-empty `n x d` tensor like the data, or an error that names it."""
        points = torch.as_tensor(X, dtype=self.X.dtype, device=self.X.device).detach()
        dim = self.X.shape[-1]
        if points.ndim != 2 or points.shape[-1] != dim or len(points) == 0:
            raise ValueError(f"{name} must be n x {dim} with n > 0, not {tuple(points.shape)}.")
        if not points.isfinite().all():
            raise ValueError(f"{name} must be finite, but holds NaN or an infinity.")
        return points

    def to_unit(self, X: Tensor) -> Tensor:
        """From the coordinates of `bounds` to the unit cube."""
        return (X.to(self.X) - self.bounds[0]) / (self.bounds[1] - self.bounds[0])

    def from_unit(self, U: Tensor) -> Tensor:
        """From the unit cube to the coordinates of `bounds`."""
        return torch.lerp(self.bounds[0], self.bounds[1], U)

    def solve(self, residuals: Tensor) -> Tensor:
        """`residuals @ (K + noise)^-1`, for `b x n` residuals."""
        half = torch.linalg.solve_triangular(self.factor, residuals.mT, upper=False)
        return torch.linalg.solve_triangular(self.factor.mT, half, upper=True).mT

    def weights_for(self, residuals: Tensor) -> tuple[Tensor, Tensor]:
        """Weights on the trend features and kernel sections that explain `b x n` residuals."""
        sections = self.solve(residuals)
        return (sections @ self.embedded[1]) * self.prior.trend_variance, sections

    @cached_property
    def mean_weights(self) -> tuple[Tensor, Tensor]:
        """The posterior mean's `F` trend weights and `n` kernel weights."""
        residuals = self.y - self.embedded[1] @ self.prior.trend_mean
        trend, sections = self.weights_for(residuals.unsqueeze(0))
        return self.prior.trend_mean + trend[0], sections[0]

    @cached_property
    def lifted(self) -> Tensor:
        """The evaluated points as the kernel's `correlation` takes them."""
        return lift(self.embedded[0])

    @cached_property
    def fitted(self) -> Tensor:
        """The posterior mean at the `n` evaluated points."""
        return self.y - self.variances * self.mean_weights[1]

    @cached_property
    def incumbent(self) -> Tensor:
        """The evaluated point with the highest posterior mean, among those it fits well."""
        return self.X[self.supported_values.argmax()]

    @property
    def supported_values(self) -> Tensor:
        """`fitted`, but never further above a value than the noise at the top explains."""
        excess = (self.noise.slope * (self.noise.level - self.y).clamp_min(0)) > 0
        return torch.where(excess, torch.minimum(self.fitted, self.y), self.fitted)

    def mean(self, U: Tensor) -> Tensor:
        """The posterior mean at `... x d` points."""
        return chunked(self._mean, U)

    def _mean(self, U: Tensor) -> Tensor:
        return self.prior.combined(U, self.lifted, self._mean_sections, self.mean_weights[0])

    @cached_property
    def _mean_sections(self) -> Tensor:
        return self.mean_weights[1] * self.section_scales

    @cached_property
    def section_scales(self) -> Tensor:
        """From weights on the kernel's `n` sections to weights on their correlations."""
        signal = self.prior.kernel.variance.expand(len(self.y), 1)
        return self.prior.gained(signal, self.embedded[1])[:, 0]

    def project(self, U: Tensor) -> Projection:
        """The embedding of `... x d` points, and their `... x n` rows of k(U, X) L^-T."""
        coordinates, features = self.prior.embed(U)
        flat = coordinates.flatten(0, -2), features.flatten(0, -2)
        cross = self.prior.covariance(flat, self.embedded)
        rows = torch.linalg.solve_triangular(self.factor, cross.mT, upper=False).mT
        return (coordinates, features), rows.reshape(*U.shape[:-1], len(self.y))

    def project_again(self, U: Tensor) -> Projection:
        """`project` for `s x d` points that are asked about after each new value.

        The rows are kept from one call to the next, so a value costs O(sn) and not O(sn²). They
        agree with `project`'s up to rounding, and are valid until the next call.
        """
        embedded = self.prior.embed(U)

        def cross(start: int) -> Tensor:
            coordinates, features = self.embedded
            return self.prior.covariance((coordinates[start:], features[start:]), embedded)

        given = torch.cat([self.X, self.variances.unsqueeze(-1)], -1)
        return embedded, self._tracked.solve(U, given, self.factor, cross).mT

    def projected_mean(self, projected: Projection) -> Tensor:
        """The posterior mean of a result of `project`, without another kernel evaluation."""
        (_, features), rows = projected
        return features @ self.prior.trend_mean + rows @ self._whitened_residuals

    @cached_property
    def _whitened_residuals(self) -> Tensor:
        residuals = (self.y - self.embedded[1] @ self.prior.trend_mean).unsqueeze(-1)
        return torch.linalg.solve_triangular(self.factor, residuals, upper=False).squeeze(-1)

    def covariance(self, first: Projection, second: Projection) -> Tensor:
        """The posterior covariance between two results of `project`."""
        return self.prior.covariance(first[0], second[0]) - first[1] @ second[1].mT

    def variance(self, projected: Projection) -> Tensor:
        """The posterior variance of a result of `project`, kept above rounding error."""
        prior = self.prior.variance(projected[0][1])
        return torch.maximum(prior - projected[1].square().sum(-1), 1e-16 * prior)

    def joint_covariance(self, projected: Projection, noise: Tensor | float) -> Tensor:
        """The `... x q x q` covariance of values with this noise, jitter included."""
        diagonal = noise + JITTER * self.prior.variance(projected[0][1])
        return self.covariance(projected, projected) + torch.diag_embed(diagonal)

    def sd(self, U: Tensor) -> Tensor:
        """The posterior standard deviation at `m x d` points."""
        return chunked(lambda part: self.variance(self.project(part)).sqrt(), U)

    def extended(self, u: Tensor, y: Tensor, known: Tensor | float = 0.0) -> Self:
        """The GP given one more value `y` at the point `u`, in O(n²)."""
        projected = self.project(u.unsqueeze(0))
        variance = self.noise(y, known) + JITTER * self.prior.variance(projected[0][1])
        factor = torch.nn.functional.pad(self.factor, (0, 1, 0, 1))
        factor[-1, :-1] = projected[1][0]
        factor[-1, -1:] = (self.variance(projected) + variance).sqrt()
        gp = type(self)(
            self.prior,
            self.noise,
            torch.cat([self.X, u.unsqueeze(0)]),
            torch.cat([self.y, y.reshape(1)]),
            torch.cat([self.variances, variance]),
            self.offset,
            self.bounds,
            factor,
        )
        gp._tracked = self._tracked
        return gp

    @cached_property
    def typical_known(self) -> Tensor:
        """The known noise variance to expect of the next value: that of the better half so far."""
        better = self.y >= self.y.median()
        return (self.variances - self.noise(self.y))[better].median().clamp_min(0)

    def believing(self, U: Tensor | None) -> Self:
        """The GP once the pending `m x d` points return their means: only the variance moves."""
        gp = self
        for u in () if U is None else U:
            gp = gp.extended(u, gp.mean(u.unsqueeze(0))[0], self.typical_known)
        return gp

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **kwargs: Any,
    ) -> Posterior:
        """BoTorch's posterior at `batch x q x d` points."""
        U = self.to_unit(X)
        projected, mean = self.project(U), self.mean(U)
        covariance = self.covariance(projected, projected)
        if isinstance(observation_noise, Tensor):
            covariance = covariance + torch.diag_embed(observation_noise.squeeze(-1))
        elif observation_noise:
            covariance = covariance + torch.diag_embed(self.noise(mean, self.typical_known))
        normal = MultivariateNormal(mean + self.offset, to_linear_operator(covariance))
        posterior = GPyTorchPosterior(normal)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)
