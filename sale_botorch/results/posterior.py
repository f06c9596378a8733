"""The posterior that a surrogate implies, on the unit cube."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from botorch.models.model import Model
from torch import Generator, Tensor

from sale_botorch._runtime import choose_rows, chunked, on_device, one_thread, seeded
from sale_botorch.generation.audit import Audit
from sale_botorch.generation.looks import noise_sd
from sale_botorch.models.domain import Domain
from sale_botorch.models.frame import high_level
from sale_botorch.models.observations import Observations
from sale_botorch.models.scalar.freezing import freeze
from sale_botorch.models.scalar.surrogate import ScalarSurrogate
from sale_botorch.models.support import SupportGuard, guarded_mean
from sale_botorch.models.surrogate import SurrogateModel
from sale_botorch.results.accuracy import Accuracy, estimate_accuracy
from sale_botorch.results.checks import Checks, Doubts, Round, revise
from sale_botorch.sampling.ascent import ascend
from sale_botorch.sampling.laplace import laplace_proposal
from sale_botorch.sampling.metropolis import metropolis
from sale_botorch.sampling.mixture import Mixture
from sale_botorch.sampling.smc import Population, run_smc
from sale_botorch.sampling.ssmcmc import THOROUGH, run_ssmcmc

_SCOUTS = 512
# What a posterior is judged by when no tolerance came with it, as from a user's own model.
DEFAULT_TOLERANCE = 0.05
# Draws are checked once the estimate after them is expected within this share of the tolerance. The
# cheaper estimate must first be within the second.
_READY, _PROMISING = 0.92, 1.1
# They teach half as much as the calls since the last refresh did, and at most this factor.
_MOST_GAIN = 1.3


class Evidence(NamedTuple):
    """What a posterior is held against.

    Attributes:
        data: Every evaluation, failed ones too.
        forecasts: `k x 3`: the mean predicted before an evaluation, its value, and the sd.
        exact: Whether the function is said to have no noise.
        checks: The run's own, or None where no call can be asked for.
        earlier_tv: The error estimate before the latest evaluations, which then stands in.
    """

    data: Observations
    forecasts: Tensor
    exact: bool = False
    checks: Checks | None = None
    earlier_tv: float = math.nan


class SurrogatePosterior:
    """The plug-in posterior exp(guarded mean) on a domain, with its evidence and its error.

    Points come and go as CPU tensors on the unit cube. The sampler runs when first needed.

    Args:
        surrogate: About the log density.
        domain: Where the density may be positive.
        guard: Keeps mass out of regions that no evaluation supports, unless None.
        evidence: For the error estimate and the verdict.
        seed: Seeds the sampler.
        build: Makes the BoTorch model over a given `2 x d` box.
    """

    def __init__(
        self,
        surrogate: SurrogateModel,
        domain: Domain,
        guard: SupportGuard | None,
        evidence: Evidence,
        seed: int,
        build: Callable[[Tensor], Model],
    ) -> None:
        self._surrogate, self._domain, self._guard = surrogate, domain, guard
        self._evidence, self._seed = evidence, seed
        self.model = build

    @classmethod
    def from_model(cls, model: Model, bounds: Tensor, seed: int = 0) -> "SurrogatePosterior":
        """The posterior of a model that the user fitted."""
        gp = freeze(model, bounds)
        # Only points in the box bear on its posterior.
        data = Observations(gp.X, gp.y + gp.offset, gp.noise.nugget.expand(len(gp.y)))
        evidence = Evidence(data[Domain().permits(gp.X)], gp.X.new_empty(0, 3))
        return cls(gp, Domain(), SupportGuard(), evidence, seed, partial(_given, model))

    def under(self, checks: Checks) -> "SurrogatePosterior":
        """The same posterior with these checks. What has been sampled is kept."""
        twin = copy(self)
        twin._evidence = self._evidence._replace(checks=checks)
        return twin

    def _log_density(self, U: Tensor, guarded: bool = True) -> Tensor:
        guard, domain = self._guard if guarded else None, self._domain

        def part_density(part: Tensor) -> Tensor:
            mean = guarded_mean(self._surrogate, guard, part.clamp(0, 1)) - domain.drop(part)
            return mean.masked_fill(~domain.contains(part), -math.inf)

        return chunked(part_density, U) if guarded else part_density(U)

    @cached_property
    def _population(self) -> Population:
        surrogate, generator = (
            self._surrogate,
            seeded(self._seed, "smc", device=self._surrogate.X.device),
        )
        with torch.no_grad(), one_thread():
            # Tempering from the whole box would miss a narrow mode, so chains from the high
            # points first find where the mass lies.
            high = surrogate.X[surrogate.y >= high_level(surrogate.X, surrogate.y)]
            X, laplace = choose_rows(high, _SCOUTS, generator), laplace_proposal(surrogate)
            reference = Mixture.fit(high, 4, generator).blend(laplace, 0.5)
            for _ in range(2):
                X = metropolis(self._log_density, X, reference, 8, generator).X
                reference = Mixture.fit(X, 8, generator).blend(laplace, 0.1)
            return run_smc(self._log_density, reference.blend(Mixture.cube(X[0]), 0.1), generator)

    @cached_property
    def _audit(self) -> Audit:
        return Audit(self._surrogate, self._domain, self._evidence.data, self._population.X)

    @cached_property
    def accuracy(self) -> Accuracy:
        """The error estimates, before the checks have their say."""
        generator = seeded(self._seed, "accuracy", device=self._surrogate.X.device)
        with torch.no_grad(), one_thread():
            accuracy = estimate_accuracy(self._audit, self._evidence.forecasts, generator)
            noisy = not self._evidence.exact or noise_sd(self._audit) > 0
        # Under noise, draws cannot show an error as small as the tolerance.
        return accuracy._replace(checked_tv=accuracy.tv) if noisy else accuracy

    @property
    def log_evidence(self) -> float:
        """The log integral of the density over the unit cube."""
        return self._population.log_evidence + self._surrogate.offset

    @property
    def log_evidence_sd(self) -> float:
        """The surrogate's and the sampler's error in `log_evidence`."""
        return math.hypot(self.accuracy.log_evidence_sd, self.sampler_sd)

    @property
    def sampler_sd(self) -> float:
        """The sampler's error alone."""
        return self._population.log_evidence_sd

    @property
    def tv_estimate(self) -> float:
        """The estimated total-variation distance to the true posterior."""
        doubts = self.doubts
        estimate = self.accuracy.checked_tv if doubts.round == Round.PASSED else self.accuracy.tv
        return max(estimate, doubts.seen_tv)

    @property
    @torch.no_grad()
    @one_thread()
    def doubts(self) -> Doubts:
        """What the evaluations say against the posterior."""
        (data, forecasts, exact, checks, _), audit = self._evidence, self._audit
        noise, contradicted = noise_sd(audit) if exact else 0.0, self.accuracy.contradicted
        if checks is None:
            return Doubts(contradicted, noise)
        upset = checks.round == Round.PASSED and checks.surprised(audit, forecasts)
        seen = checks.seen_tv(data, forecasts, not exact or noise > 0)
        return Doubts(contradicted, noise, seen, Round.MISSED if upset else checks.round)

    def converged(self, tolerance: float) -> bool:
        """Whether the estimate is below `tolerance`, and plain draws have borne it out.

        Where no checks can be asked for, it must have been below it some evaluations ago too, and
        a GP needs enough values to fit one mode exactly and to have come upon another.
        """
        checks, (count, dim) = self._evidence.checks, self._surrogate.X.shape
        if checks is None:
            if isinstance(self._surrogate, ScalarSurrogate) and count < dim**2 + 10 * dim + 14:
                return False
            steady = not self._evidence.earlier_tv >= tolerance and self.tv_estimate < tolerance
        else:
            steady = checks.round == Round.PASSED and self._borne_out(tolerance)
        return steady and self._surrogate.mature

    def _borne_out(self, tolerance: float) -> bool:
        """Whether the latest round of draws, taken to be over, leaves the error in tolerance."""
        checks = self._evidence.checks
        if checks is None or not self.accuracy.checked_tv < tolerance:
            return False
        doubts = self.under(replace(checks, round=Round.PASSED)).doubts
        return doubts.round == Round.PASSED and doubts.seen_tv < tolerance

    def next_checks(
        self, audit: Audit, hoped: Accuracy, tolerance: float, reach: float, generator: Generator
    ) -> Checks:
        """The checks to make now. `audit` and `hoped` rest on a cheaper sample than our own."""
        evidence, surrogate = self._evidence, self._surrogate

        def holds(checks: Checks) -> bool:
            if checks.round == Round.OPEN:
                return self._borne_out(tolerance)
            # A run that goes on past its verdict need not run the final sampler each time.
            return hoped.checked_tv < tolerance and not checks.surprised(audit, evidence.forecasts)

        def draw(count: int) -> Tensor | None:
            gain = min(math.sqrt(evidence.earlier_tv / max(hoped.tv, 1e-9)), _MOST_GAIN)
            limit = tolerance * max(gain, 1.0)
            # A GP lacks only high calls to be mature, and the draws will be such calls.
            arrived = (
                not surrogate.climbing
                if isinstance(surrogate, ScalarSurrogate)
                else surrogate.mature
            )
            promising = hoped.checked_tv < _PROMISING * limit and arrived
            if not (promising and self.accuracy.checked_tv < _READY * limit):
                return None
            return choose_rows(self._population.X.unique(dim=0), count, generator)

        return revise(evidence.checks, audit, holds, draw, evidence.exact, reach, generator)

    def log_density(self, U: Tensor) -> Tensor:
        """The unnormalised log density at `m x d` points."""
        return self._relative(U) + self._surrogate.offset

    def log_prob(self, U: Tensor) -> Tensor:
        """The log density at `m x d` points, normalised over the unit cube."""
        return self._relative(U) - self._population.log_evidence

    def _relative(self, U: Tensor) -> Tensor:
        with one_thread():
            return self._log_density(U.to(self._surrogate.X)).cpu()

    def sample(self, n: int, generator: Generator, law: str = "plugin") -> Tensor:
        """`n x d` near-independent draws from the plug-in or the expected posterior."""
        generator = on_device(generator, self._surrogate.X)
        with torch.no_grad(), one_thread():
            if law == "plugin":
                unguarded = partial(self._log_density, guarded=False)
                return self._population.sample(n, generator, unguarded).cpu()

            def guarded(U: Tensor) -> Tensor:
                return self._log_density(U) - self._surrogate.mean(U)

            starts = self._population.X
            return run_ssmcmc(self._surrogate, n, THOROUGH, generator, guarded, starts).cpu()

    def mode(self, extra: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        """The point that maximises the log density plus `extra`, which takes CPU points."""

        def added(U: Tensor) -> Tensor:
            return torch.zeros_like(U[:, 0]) if extra is None else extra(U.cpu()).to(U)

        with torch.no_grad(), one_thread():
            scale = self._population.X.std(0)

            def objective(U: Tensor) -> tuple[Tensor, Tensor]:
                value, gradient = self._surrogate.slope(U)
                steps = torch.diag(1e-5 * scale)
                above, below = ((U.unsqueeze(1) + s).clamp(0, 1) for s in (steps, -steps))
                rise = (added(above.flatten(0, 1)) - added(below.flatten(0, 1))).view_as(U)
                return value + added(U), gradient + (rise / (above - below).sum(-1)).nan_to_num()

            def best(U: Tensor) -> Tensor:
                return U[(self._log_density(U) + added(U)).nan_to_num(-math.inf).argmax()]

            start = best(torch.cat([self._population.X, self._surrogate.X]))
            top = ascend(objective, start, scale, self._domain.contains, 100)
            return best(torch.stack([start, top])).cpu()


def _given(model: Model, bounds: Tensor) -> Model:
    return model
