"""GPs of all of a simulator's outputs, on one Cholesky factor."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Generator, Tensor

from sale_botorch.models.frozen import FrozenGP, Projection
from sale_botorch.models.noise import Noise
from sale_botorch.models.outputs import kernel
from sale_botorch.models.outputs.local import LocalSet
from sale_botorch.models.outputs.rounding import replicate_variance, rounding_variance
from sale_botorch.models.outputs.scales import Scales
from sale_botorch.models.paths import PathBasis

# The errors' covariance across outputs is that of this many held-out calls, the latest of the core.
_LOO_ROWS = 32
# The latest calls join them wherever they lie, so that a step that went wrong shortens the next.
_LATEST = 2
_FIT_POINTS, _COMPONENTS = 400, 24
# A fit goes on from the last, by a step for so many calls of the local set, within these limits.
# Refits grow rarer at the same rate, so the cost of a call stays about level.
_CALLS_PER_STEP, _ITERATIONS = 7, (8, 60)
# An output is logged unless that makes its held-out errors larger by more than this many nats.
_FAVOUR_LOG = 0.05
# Predicting a noisy call from a few others gives up to this many times the noise variance.
_NOISE_SLACK = 2.5

# Maps an emulator and `r x m` changes of its modelled outputs to `r x q` changes that matter.
Weighting = Callable[["Emulator", Tensor], Tensor]


@dataclass(frozen=True)
class Emulator:
    """z(u) = origin + rows(u) · weights, with an error of covariance κ(u, u') · errorsᵀ errors.

    Args:
        gp: A GP of unit size with no values, which gives `rows` and κ.
        local, settings, scales: Where it is accurate, its kernel, and the outputs' scales.
        origin: `m` typical modelled outputs.
        weights: `n x m`, the modelled outputs less `origin`, whitened by the Cholesky factor.
        loo_rows: The `h` calls whose leave-one-out errors size the emulator's own.
        errors: `h x m`, those errors standardised, over √h.
        held_out_sd: `n` values of √κ at each call, without it.
        seen: `2 x m`, the range of the outputs over the calls.
        noise: The κ of the rounding or noise that the outputs are known to have.
    """

    gp: FrozenGP
    local: LocalSet
    settings: kernel.Settings
    scales: Scales
    origin: Tensor
    weights: Tensor
    loo_rows: Tensor
    errors: Tensor
    held_out_sd: Tensor
    seen: Tensor
    noise: Tensor | float = 0.0

    @classmethod
    def build(
        cls, U: Tensor, F: Tensor, local: LocalSet, theta: Tensor, logged: Tensor
    ) -> "Emulator":
        """The emulator of `n x m` outputs at `n x k` points, with these hyperparameters."""
        settings, scales = kernel.Settings.of(theta, local), Scales.of(F, local.core, logged)
        Z, zero = scales.forward(F), U.new_zeros(())
        origin = Z[local.core].median(0).values
        noise = settings.noise(torch.maximum(local.remoteness(U), local.wildness(U, Z)))
        cube = torch.stack([torch.zeros_like(U[0]), torch.ones_like(U[0])])
        gp = FrozenGP(
            settings.prior(local), Noise(zero, zero, zero), U, 0 * U[:, 0], noise, 0, cube
        )
        inverse = torch.linalg.solve_triangular(gp.factor, torch.diag(1 + gp.y), upper=False)
        weights = torch.linalg.solve_triangular(gp.factor, Z - origin, upper=False)
        latest = torch.arange(max(len(U) - _LATEST, 0), len(U), device=U.device)
        loo_rows, sd = (
            torch.cat([local.core, latest]).unique()[-_LOO_ROWS:],
            1 / inverse.norm(dim=0),
        )
        errors = (inverse * sd / math.sqrt(len(loo_rows)))[:, loo_rows].mT @ weights
        seen = torch.stack(F.aminmax(dim=0))
        return cls(gp, local, settings, scales, origin, weights, loo_rows, errors, sd, seen)

    def denoised(self, F: Tensor) -> "Emulator":
        """The emulator of the smooth function behind its `n x m` outputs, if those show noise."""
        local = self.local
        F = F[local.core]
        known = replicate_variance(local.points / local.radius, F).maximum(rounding_variance(F))
        own = (self.errors.norm(dim=0) * self.scales.slope(F.median(0).values)).square()
        shares = (known / own)[own > 0]
        return replace(self, noise=shares.median()) if len(shares) else self

    def smooth_part(self, variance: Tensor) -> Tensor:
        """What is left of κ once the calls have averaged out the known noise."""
        averaged = max(1 - (self.gp.X.shape[-1] + 1) / len(self.local.core), 0)
        return variance - averaged * variance.clamp_max(_NOISE_SLACK * self.noise)

    def roughness(self, U: Tensor) -> Tensor:
        """The part of κ at `... x k` points that a call beside them would not remove."""
        return self.settings.noise(self.local.remoteness(U))

    def project(self, U: Tensor) -> tuple[Projection, Tensor]:
        """The projection of `... x k` points, and κ at each."""
        projected = self.gp.project(U)
        return projected, self.gp.variance(projected) + self.roughness(U)

    def modelled(self, rows: Tensor) -> Tensor:
        """The mean of the modelled outputs, from the `... x n` rows of a projection."""
        return rows @ self.weights + self.origin

    def predict(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs at `... x k` points and their sds, each `... x m`, in their own units."""
        (_, rows), variance = self.project(U)
        F = self.scales.inverse(self.modelled(rows))
        return F, variance.sqrt().unsqueeze(-1) * self.errors.norm(dim=0) * self.scales.slope(F)

    @cached_property
    def misses(self) -> Tensor:
        """`h x m`: the modelled outputs of `loo_rows`, less what the other calls predict."""
        sd = self.held_out_sd[self.loo_rows, None]
        return self.errors * math.sqrt(len(self.errors)) * sd

    def shapes(self, count: int, features: int, generator: Generator) -> Callable[[Tensor], Tensor]:
        """Random functions from `p x k` to `p x (count + 1)`, whose products sum to about κ."""
        basis = PathBasis(self.gp, features, generator)
        weights = basis.deviations(basis.latent(count, generator)).mT / math.sqrt(count)
        return lambda U: torch.cat([basis(U) @ weights, self.roughness(U).sqrt()[:, None]], -1)

    def extended(self, u: Tensor, outputs: Tensor | None = None) -> "Emulator":
        """The emulator given one more call, which came out as predicted if no outputs are given."""
        gp = self.gp.extended(u, u.new_zeros(()), self.roughness(u.unsqueeze(0))[0])
        news, seen = torch.zeros_like(self.origin), self.seen
        if outputs is not None:
            news = self.scales.forward(outputs) - self.modelled(gp.factor[-1, :-1])
            seen = torch.stack([seen[0].minimum(outputs), seen[1].maximum(outputs)])
        weights = torch.cat([self.weights, (news / gp.factor[-1, -1]).unsqueeze(0)])
        return replace(self, gp=gp, weights=weights, seen=seen)


def fit_emulator(
    U: Tensor,
    F: Tensor,
    local: LocalSet,
    weighting: Weighting | None = None,
    start: tuple[Tensor, Tensor] | None = None,
    logs: bool = True,
) -> tuple[Tensor, Tensor]:
    """The hyperparameters, and which outputs to log.

    Args:
        U, F: `n x k` points and their `n x m` outputs.
        local: Where to be accurate.
        weighting: Which errors matter. By default each output's, relative to its spread.
        start: An earlier answer to start from.
        logs: Whether any output may be logged.
    """
    theta, logged = start or (U.new_zeros(kernel.size(U.shape[-1])), F[0].isnan())
    for _ in range(1 if start else 3):
        emulator = (fit_scales if logs else Emulator.build)(U, F, local, theta, logged)
        theta, logged = refitted(emulator, F, theta, weighting), emulator.scales.logged
    return theta, logged


def fit_scales(U: Tensor, F: Tensor, local: LocalSet, theta: Tensor, logged: Tensor) -> Emulator:
    """The emulator on the scales that predict best, judged from those in `logged`."""
    emulator = Emulator.build(U, F, local, theta, logged)
    chosen = _choose_scales(emulator, F)
    return emulator if torch.equal(chosen, logged) else Emulator.build(U, F, local, theta, chosen)


def _choose_scales(emulator: Emulator, F: Tensor) -> Tensor:
    """Whether each output's held-out calls are likelier on the log scale than as they are."""
    factor, rows = emulator.gp.factor, emulator.loo_rows
    reading = torch.cholesky_inverse(factor)[rows] * emulator.held_out_sd[rows, None]
    logs = replace(emulator.scales, logged=torch.ones_like(emulator.scales.logged))
    plain, logged = (
        (reading @ (Z - Z[rows].median(0).values)).norm(dim=0) for Z in (F, logs.forward(F))
    )
    gain = (plain / logged).log() - logs.slope(F[rows]).log().mean(0)
    gain = gain.nan_to_num(0).clamp(-3, 3)
    # A few calls say little about one output, so its neighbours' evidence counts too.
    return (gain + gain.mean() / 2 > -_FAVOUR_LOG) & (plain > 0)


def refitted(
    emulator: Emulator, F: Tensor, theta: Tensor, weighting: Weighting | None = None
) -> Tensor:
    """Hyperparameters for the leading components of the innovations, as `weighting` weighs them."""
    gp, local, Z = emulator.gp, emulator.local, emulator.scales.forward(F)
    if weighting is None:
        spread = Z[local.core].std(0, correction=0)
        weighted = emulator.weights / spread.masked_fill(spread == 0, torch.inf)
    else:
        weighted = weighting(emulator, emulator.weights)
    weighted = weighted / weighted.abs().max().clamp_min(1e-300)
    squares, vectors = torch.linalg.eigh((weighted @ weighted.mT).nan_to_num(0, 0, 0))
    if not squares[-1] > 0:
        return theta
    weights = (squares / squares[-1]).clamp_min(0).sqrt()[-_COMPONENTS:]
    targets = gp.factor @ vectors[:, -_COMPONENTS:]
    remoteness = torch.maximum(local.remoteness(gp.X), local.wildness(gp.X, Z))
    rows = (len(Z) - 1 - remoteness.flip(0).argsort(stable=True))[:_FIT_POINTS]
    steps = min(max(len(local.core) // _CALLS_PER_STEP, _ITERATIONS[0]), _ITERATIONS[1])
    return kernel.fit_kernel(
        theta, local, gp.X[rows], remoteness[rows], targets[rows], weights, steps
    )
