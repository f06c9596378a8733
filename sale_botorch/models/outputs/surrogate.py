"""An emulator under a likelihood, as a `SurrogateModel`. That protocol describes the members."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor

from sale_botorch._newton import Summit, newton
from sale_botorch._runtime import normal
from sale_botorch.models.domain import Domain, Mask
from sale_botorch.models.feasibility import learn_feasibility
from sale_botorch.models.frame import high_depth
from sale_botorch.models.observations import Observations
from sale_botorch.models.outputs.calls import Calls, Sensitivity, gave_outputs
from sale_botorch.models.outputs.emulator import Emulator
from sale_botorch.models.outputs.target import NUISANCE_SCALE
from sale_botorch.models.surrogate import Probe

# A path of the outputs mixes this many scalar paths, each with an error vector of its own.
_SHAPES, _FEATURES = 24, 256
# Each path costs a likelihood at every point, and the error estimate needs no more than these.
_MOST_ERRORS = 24
# No forecast claims to be better than this many nats, which is far below what a posterior shows.
_EXACT = 0.003
# The sd inflation once many calls are high, as measured on the benchmarks.
_INFLATION = 0.3
# A verdict needs a high call for each simulated parameter, to fix the slopes, and these more.
_SPARE_CALLS = 3


@dataclass(frozen=True)
class OutputSurrogate:
    """f(x) = likelihood(outputs(x), x), where a path of the outputs gives a path of f.

    Args:
        calls: What it rests on.
        emulator: Of the outputs, with the pending points taken as evaluated.
        sensitivity: How its errors reach f.
        offset: A constant near the values.
        region: Where the simulator works, as known at the fit.
        summit: The top of the expected f above the best call, as found at the fit.
    """

    calls: Calls
    emulator: Emulator
    sensitivity: Sensitivity
    offset: float
    region: Domain
    summit: Summit

    @classmethod
    def of(cls, calls: Calls, fitted: tuple[Tensor, Tensor], region: Domain) -> "OutputSurrogate":
        """The surrogate from these calls, given what `fit_emulator` returned."""
        emulator = Emulator.build(calls.U, calls.F, calls.local, *fitted).denoised(calls.F)
        top, row = calls.y.max(0)
        start = Summit(calls.X[row], 0 * top, top)
        surrogate = cls(calls, emulator, calls.sensitivity(emulator), float(top), region, start)
        return replace(surrogate, summit=surrogate.climb(surrogate.expected, start.point))

    @property
    def X(self) -> Tensor:
        return self.calls.X

    @property
    def y(self) -> Tensor:
        return self.calls.y - self.offset

    @property
    def incumbent(self) -> Tensor:
        return self.summit.point

    @property
    def best(self) -> Tensor:
        return torch.maximum(self.summit.value, self.y.max())

    @property
    def predicted_improvement(self) -> float:
        """How many nats the summit is expected to lie above the best call."""
        return float(self.best - self.y.max())

    @property
    def level(self) -> Tensor:
        return self.y.max() - high_depth(self.X.shape[-1])

    @property
    def climbing(self) -> bool:
        return bool(self.summit.value > 3 + len(self.incumbent) / 2)

    @property
    def sd_inflation(self) -> float:
        # While few calls are high, the errors are sized by calls that lie elsewhere.
        scarcity = (self.calls.U.shape[-1] + 1) / int(self.calls.high.sum())
        return _INFLATION + scarcity**2 / 2

    @property
    def noise_sd(self) -> float:
        return float(self.sensitivity.sd(self.y.new_zeros(()) + self.emulator.noise))

    @property
    def columns(self) -> tuple[int, ...]:
        return self.calls.target.simulated

    @property
    def calls_lacking(self) -> int:
        return len(self.columns) + _SPARE_CALLS - int(self.calls.high.sum())

    def climb(self, function: Callable[[Tensor], Tensor], start: Tensor) -> Summit:
        """A local maximum of the mean or a path, where the simulator works."""
        scale = torch.full_like(start, NUISANCE_SCALE)
        radius = self.emulator.local.radius
        scale[list(self.calls.target.simulated)] = radius / len(radius) ** 0.5
        if self.region.whole:
            return newton(function, start, scale)
        inside = self.region.contains
        return newton(lambda U: function(U).masked_fill(~inside(U), -torch.inf), start, scale)

    def _project(self, U: Tensor) -> tuple[Tensor, Tensor]:
        (_, rows), variance = self.emulator.project(self.calls.target.inputs(U))
        return rows, variance

    def _values(self, U: Tensor, rows: Tensor, noise: Tensor | None = None) -> Tensor:
        """f where the outputs are their mean plus `noise @ errors`."""
        emulator = self.emulator

        def outputs(part: slice) -> Tensor:
            Z = emulator.modelled(rows[part])
            return emulator.scales.inverse(
                Z if noise is None else Z.addmm(noise[part], emulator.errors)
            )

        return self.calls.target(outputs, U, emulator.seen) - self.offset

    def mean(self, U: Tensor) -> Tensor:
        return self._values(U, self.emulator.gp.project(self.calls.target.inputs(U))[1])

    def expected(self, U: Tensor) -> Tensor:
        """The average over paths. It falls where the emulator is unsure: a trust region."""
        rows, variance = self._project(U)
        return self._values(U, rows) - self.sensitivity.fall * variance

    def sd(self, U: Tensor) -> Tensor:
        return self._sd(self._project(U)[1])

    def _sd(self, variance: Tensor) -> Tensor:
        return self.sensitivity.sd(self.emulator.smooth_part(variance))

    def moments(self, U: Tensor, exact_above: float) -> tuple[Tensor, Tensor]:
        rows, variance = self._project(U)
        return self._values(U, rows), self._sd(variance)

    def slope(self, U: Tensor) -> tuple[Tensor, Tensor]:
        steps = torch.diag(1e-3 * (self.curvature().diagonal().abs() + 1).rsqrt())
        above, below = ((U.unsqueeze(1) + step).clamp(0, 1) for step in (steps, -steps))
        rise = (self.mean(above.flatten(0, 1)) - self.mean(below.flatten(0, 1))).view_as(U)
        return self.mean(U), (rise / (above - below).sum(-1)).nan_to_num(0, 0, 0)

    def curvature(self) -> Tensor:
        return self.summit.curvature

    def _draw(self, count: int, features: int, generator: Generator) -> tuple[Callable, Tensor]:
        """Shapes over the points, and for each path the mix of errors that each carries."""
        shapes, inputs = (
            self.emulator.shapes(_SHAPES, features, generator),
            self.calls.target.inputs,
        )
        mixes = normal(self.X, generator, count, _SHAPES + 1, len(self.emulator.errors))
        return lambda U: (self.emulator.gp.project(inputs(U))[1], shapes(inputs(U))), mixes

    def paths(self, count: int, features: int, generator: Generator) -> Callable[[Tensor], Tensor]:
        parts, mixes = self._draw(count, features, generator)

        def values(U: Tensor) -> Tensor:
            rows, shapes = parts(U)
            return self._values(U, rows, (shapes.unsqueeze(1) @ mixes).squeeze(1))

        return values

    def path(self, generator: Generator) -> Callable[[Tensor], Tensor]:
        """One path, as a function of `m x d` points."""
        return self.paths(1, _FEATURES, generator)

    def errors(self, U: Tensor, count: int, generator: Generator) -> Tensor:
        parts, mixes = self._draw(min(count, _MOST_ERRORS), _FEATURES, generator)
        (rows, shapes), emulator = parts(U), self.emulator
        variance = self._project(U)[1]
        shapes = shapes * (emulator.smooth_part(variance) / variance).sqrt().unsqueeze(-1)
        errors, index = [], torch.arange(len(U), device=U.device)
        for part in index.split(max(1, 2**20 // len(emulator.origin))):
            Z, points = emulator.modelled(rows[part]), U[part]
            noise = torch.cat([torch.zeros_like(mixes[:1]), mixes])
            values = torch.stack([self._perturbed(points, Z, shapes[part] @ mix) for mix in noise])
            errors.append(values[1:] - values[0])
        # Random errors spoil a fit, but the data came from the truth, so it may as well fit better.
        signs = 1 - 2 * (torch.arange(len(mixes), device=U.device) % 2)
        return (torch.cat(errors, -1) * signs.unsqueeze(-1)).nan_to_num(0).clamp(-100, 100)

    def _perturbed(self, U: Tensor, Z: Tensor, noise: Tensor) -> Tensor:
        emulator = self.emulator
        F = emulator.scales.inverse(Z.addmm(noise, emulator.errors))
        return self.calls.target(F.__getitem__, U, emulator.seen)

    def probe(self, sample: Tensor) -> Probe:
        emulator, inputs = self.emulator, self.calls.target.inputs
        projected, variance = emulator.project(inputs(sample))
        weighted = self._sd(variance).square()

        def reduction(candidates: Tensor, weights: Tensor) -> Tensor:
            theirs, own = emulator.project(inputs(candidates))
            return (
                emulator.gp.covariance(theirs, projected).square()
                @ (weights * weighted / variance)
                / own
            )

        return Probe(self._values(sample, projected[1]), weighted, reduction)

    def held_out(self) -> tuple[Tensor, Tensor]:
        emulator, calls, rows = self.emulator, self.calls, self.emulator.loo_rows
        F = emulator.scales.inverse(emulator.scales.forward(calls.F[rows]) - emulator.misses)
        errors = calls.y[rows] - calls.target(F.__getitem__, calls.X[rows], emulator.seen)
        return errors, self.sensitivity.sd(emulator.held_out_sd[rows].square()) + _EXACT

    def forecast(self, new: Observations) -> Tensor:
        rows, variance = self._project(new.X)
        count = len(self.emulator.errors)
        steps = torch.diag((count * variance).sqrt().expand(count))
        noise = torch.cat([0 * steps[:1], steps, -steps])
        values = self._values(new.X.expand(len(noise), -1), rows.expand(len(noise), -1), noise)
        values = values.clamp_min(self.y.min() - 1e6)
        sd = (values[1:] - values[0]).square().mean().sqrt() + _EXACT
        guess = values[0] + self.offset
        if torch.maximum(guess, new.y[0]) - self.offset < self.level:
            # How far off it is in the depths says nothing about the posterior.
            sd = torch.maximum(sd, (guess - new.y[0]).abs())
        return torch.stack([guess, new.y[0], sd])

    def conditioned(self, new: Observations) -> Self:
        assert new.outputs is not None
        F = self.calls.as_modelled(new.outputs)
        emulator = self.emulator.extended(self.calls.target.inputs(new.X[0]), F[0])
        return replace(self, calls=self.calls.joined(new.X, F, new.y), emulator=emulator)

    def believing(self, U: Tensor | None) -> Self:
        if U is None or not len(U):
            return self
        emulator = self.emulator
        for u in self.calls.target.inputs(U):
            emulator = emulator.extended(u)
        return replace(self, emulator=emulator)

    def domain(self, observations: Observations, allowed: Mask | None) -> Domain:
        return working_region(observations, allowed)


def working_region(data: Observations, allowed: Mask | None) -> Domain:
    """Where the simulator gives outputs. Where the likelihood refuses those, it says so itself."""
    good, lowest = gave_outputs(data), data.y[data.y.isfinite()].min()
    y = torch.where(data.y.isfinite(), data.y, torch.where(good, lowest, torch.nan))
    return Domain(allowed, learn_feasibility(replace(data, y=y, outputs=None)))
