"""Tempered sequential Monte Carlo: the final posterior's draws and its evidence."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import choose_rows, uniform
from sale_botorch.sampling.metropolis import LogDensity, metropolis
from sale_botorch.sampling.mixture import Mixture
from sale_botorch.sampling.rejection import RejectionChains, log_envelope
from sale_botorch.sampling.sample import ks_distance

# Makes a proposal that covers the density, with new randomness each time.
Reference = Callable[[], Mixture]

_PARTICLES, _COMPONENTS, _STEPS = 1536, 26, 6
# The chains behind a first proposal, and the range of the powers to which they raise the density.
_EXPLORERS, _POWERS = 768, (0.6, 1.5)
_MAX_STAGES, _MAX_ROUNDS = 200, 24
# Perfect runs of this size lie about 0.05 apart in their worst marginal, by chance.
_AGREED = 0.06
# The pooled draws are twice as many, and a drift goes on, so a change in them counts for more.
_DRIFT = 1.3
# The share of the particles that may not yet have taken an independent draw.
_STUCK = 0.01
# Nats. The most by which one particle's weight in a refit exceeds the usual.
_MOST_EMPHASIS = 3.0
# Below this acceptance rate local steps do more, and only one step a round is an independent draw.
_RARE_JUMPS = 0.1
# A refit rests on this many of the latest rounds.
_MEMORY = 2
# A draw is moved until at most this share of chains has had no independent proposal accepted.
_UNMOVED = 0.02
_MAX_DRAW_STEPS = 60
# Past this many proposals it pays to fit a closer mixture, to so many draws in so many steps.
_WORTH_A_REFIT, _REFIT_DRAWS, _REFIT_STEPS = 200_000, 8192, 20


@dataclass(frozen=True)
class Population:
    """Equally weighted particles of a density, a proposal fitted to them, and its log integral.

    `disagreement` is the largest marginal KS distance between the two runs that made it.
    """

    log_density: LogDensity
    X: Tensor
    values: Tensor
    proposal: Mixture
    jump_rate: float
    log_evidence: float
    log_evidence_sd: float
    disagreement: float = 0.0

    def sample(self, n: int, generator: Generator, quick: LogDensity | None = None) -> Tensor:
        """`n x d` near-independent draws, by rejection unless Metropolis steps are cheaper.

        `quick` is as for `RejectionChains`.
        """
        rate = min(max(self.jump_rate, 1e-3), 0.9)
        steps = min(2 * math.ceil(math.log(_UNMOVED) / math.log1p(-rate)) - 1, _MAX_DRAW_STEPS)
        rows = torch.randperm(len(self.X), generator=generator, device=self.X.device)[:n]
        first = self._by_rejection(n, rows, 2 * steps, generator, quick)
        if len(first) == n:
            return first
        X, values, draws = self.X[rows], self.values[rows], first.new_empty(n, first.shape[-1])
        draws[: len(first)] = first
        for start in range(len(first), n, len(self.X)):
            X, values = X[: n - start], values[: n - start]
            X, values, _ = metropolis(self.log_density, X, self.proposal, steps, generator, values)
            draws[start : start + len(X)] = X
        return draws

    def _by_rejection(
        self, n: int, rows: Tensor, most: int, generator: Generator, quick: LogDensity | None
    ) -> Tensor:
        """Up to `n` draws by chains from these rows, or none if one would cost `most` proposals."""
        X, ratios = self.X[rows], self.values - self.proposal.log_prob(self.X)
        log_c = log_envelope(ratios)
        if not log_c - self.log_evidence < math.log(most):
            return X[:0]
        chains = RejectionChains(self.log_density, self.proposal, log_c, quick)
        if n * (log_c - self.log_evidence).exp() < _WORTH_A_REFIT:
            return chains.run(X, ratios[rows], n, generator)
        first = chains.run(X, ratios[rows], min(n, _REFIT_DRAWS), generator)
        if len(first) < min(n, _REFIT_DRAWS):
            return first
        closer = Mixture.fit(first, _COMPONENTS, generator, _REFIT_STEPS)
        closer = closer.blend(self.proposal, 0.05)
        theirs = self.values - closer.log_prob(self.X)
        if (log_closer := log_envelope(theirs)) < log_c:
            chains, ratios = RejectionChains(self.log_density, closer, log_closer, quick), theirs
        return torch.cat([first, chains.run(X, ratios[rows], n - len(first), generator)])


def run_smc(log_density: LogDensity, reference: Reference, generator: Generator) -> Population:
    """Sample exp(log_density) in two independent runs, and go on moving both until they agree.

    Each run tempers from a proposal of its own, made by `reference`, along
    proposal^(1 - β) · density^β (Del Moral, Doucet and Jasra, 2006). Reweighting gives separated
    modes their shares. Further rounds refit the proposal, which lets it spread along a ridge.
    """
    runs = [_Run(log_density, reference(), generator) for _ in range(2)]
    past, tries = list[Tensor](), 0.0
    for _ in range(_MAX_ROUNDS):
        tries += _STEPS / runs[0].period
        rate = sum(run.move() for run in runs) / 2
        X = torch.cat([run.X for run in runs])
        disagreement = ks_distance(runs[0].X, runs[1].X)
        if past:
            # Two runs that still drift the same way would agree too soon.
            disagreement = max(disagreement, _DRIFT * ks_distance(X, past[len(past) // 2]))
            stuck = sum(run.stuck(tries * rate) for run in runs) / 2
            if disagreement < _AGREED and (stuck < _STUCK or 2 * len(past) >= _MAX_ROUNDS):
                break
        past.append(X)
    # A mixture is too high at the particles that it was fitted to, so each run takes the other's.
    (first, first_sd), (second, second_sd) = (
        run.evidence(other.proposal) for run, other in (runs, runs[::-1])
    )
    error = max(math.hypot(first_sd, second_sd), abs(first - second)) / 2
    order = torch.randperm(len(X), generator=generator, device=X.device)
    values = torch.cat([run.values for run in runs])[order]
    proposal = runs[0].proposal.blend(runs[1].proposal, 0.5)
    return Population(
        log_density, X[order], values, proposal, rate, (first + second) / 2, error, disagreement
    )


def reference_about(
    log_density: LogDensity, points: Tensor, local: Mixture, generator: Generator
) -> Mixture:
    """A proposal that covers the mass near high `points`. `local` has the shape of one mode.

    Tempering from the whole cube would miss a narrow mode. These chains start in every mode and
    arm that has a point, and take the density to several powers: low ones favour wide tails, and
    high ones thin arms.
    """
    X = choose_rows(points, _EXPLORERS, generator)
    powers = torch.linspace(*_POWERS, len(X), dtype=X.dtype, device=X.device)
    reference = Mixture.fit(points, 4, generator).blend(local, 0.5)
    for _ in range(2):
        X = metropolis(lambda U: powers * log_density(U), X, reference, 8, generator).X
        reference = Mixture.fit(X, _COMPONENTS, generator).blend(local, 0.1)
    return reference.blend(Mixture.cube(X[0]), 0.05)


class _Run:
    """One population of particles, tempered to the density when it is made."""

    def __init__(self, log_density: LogDensity, reference: Mixture, generator: Generator) -> None:
        self._log_density, self._reference, self._generator = log_density, reference, generator
        self.X, self.proposal = reference.sample(_PARTICLES, generator), reference
        self._past: tuple[list[Tensor], list[Tensor]] = [], []
        self.period = 2
        ratios, beta = log_density(self.X) - reference.log_prob(self.X), 0.0
        if not ratios.isfinite().any():
            raise RuntimeError("The surrogate has no feasible mass yet. Evaluate more points.")
        for stage in range(_MAX_STAGES):
            step = 1 - beta if stage == _MAX_STAGES - 1 else _next_step(ratios, 1 - beta)
            rows = _resample(step * ratios, generator)
            self.X, beta = self.X[rows], 1.0 if step == 1 - beta else beta + step
            self.values = reference.log_prob(self.X) + beta * ratios[rows]
            if beta == 1:
                break

            def tempered(U: Tensor, beta: float = beta) -> Tensor:
                return (1 - beta) * reference.log_prob(U) + beta * log_density(U)

            self.move(tempered)
            ratios = (self.values - reference.log_prob(self.X)) / beta

    def move(self, target: LogDensity | None = None) -> float:
        """Take some steps, and give the share of jumps that were accepted.

        Each half moves under a mixture fitted to the other. One that was fitted to the particles
        themselves would drive them out of the places where it fits worst, such as a thin arm.
        """
        X, values, rate = list(self.X.chunk(2)), list(self.values.chunk(2)), 0.0
        for own, other in ((0, 1), (1, 0)):
            self.proposal = self._refitted(X[other], values[other], self._past[other])
            X[own], values[own], jumps = metropolis(
                target or self._log_density,
                X[own],
                self.proposal,
                _STEPS,
                self._generator,
                values[own],
                self.period,
            )
            rate += float(jumps) / 2
        self.X, self.values = torch.cat(X), torch.cat(values)
        self.period = 2 if rate > _RARE_JUMPS else _STEPS
        return rate

    def stuck(self, jumps: float) -> float:
        """The share of particles that have not jumped, if a typical one has this many times.

        A particle leaves its place the more rarely, the more the density there tops the proposal.
        """
        ratios = (self.values - self.proposal.log_prob(self.X)).chunk(2)[1]
        return float((-jumps * (ratios.median() - ratios).clamp_max(0).exp()).exp().mean())

    def _refitted(self, X: Tensor, values: Tensor, past: list[Tensor]) -> Mixture:
        """A fit that leans towards where the last was too thin, such as the end of a ridge."""
        excess = (values - self.proposal.log_prob(X)) / 2
        excess = excess.clamp_max(excess.median() + _MOST_EMPHASIS)
        past += [X, X[_resample(excess, self._generator)]]
        del past[: -2 * _MEMORY]
        fitted = Mixture.fit(torch.cat(past), _components(X), self._generator)
        return fitted.blend(self._reference, 0.05)

    def evidence(self, bridge: Mixture) -> tuple[float, float]:
        fresh = bridge.sample(2 * _PARTICLES, self._generator)
        at_proposal = self._log_density(fresh) - bridge.log_prob(fresh)
        return _bridge(self.values - bridge.log_prob(self.X), at_proposal)


def _components(X: Tensor) -> int:
    """As many as a few parameters need, and as `n x d` particles can fit."""
    count, dim = X.shape
    return min(_COMPONENTS, 6 * dim, count // (4 * dim) + 1)


def _next_step(ratios: Tensor, most: float) -> float:
    """The largest rise in β that keeps half of the live particles' effective size."""
    live = ratios[ratios.isfinite()]
    steps = most * torch.logspace(0, -12, 97, dtype=live.dtype, device=live.device)
    size = 1 / (steps.unsqueeze(-1) * live).softmax(-1).square().sum(-1)
    enough = size >= len(live) / 2
    enough[-1] = True
    return float(steps[enough][0])


def _resample(log_weights: Tensor, generator: Generator) -> Tensor:
    count, edges = len(log_weights), log_weights.softmax(0).cumsum(0)
    grid = torch.arange(count, device=edges.device) + uniform(edges, generator, 1)
    return torch.searchsorted(edges, grid / count * edges[-1], right=True).clamp_max(count - 1)


def _bridge(at_target: Tensor, at_proposal: Tensor) -> tuple[float, float]:
    """Meng and Wong's optimal bridge from log(density / proposal) under each, and its error."""
    log_evidence = at_target.median()
    tilt = math.log(len(at_target) / len(at_proposal))
    for _ in range(30):
        up = torch.sigmoid(at_proposal - log_evidence + tilt)
        down = torch.sigmoid(log_evidence - at_target - tilt)
        log_evidence = log_evidence + up.sum().clamp_min(1e-300).log() - down.sum().log()
    variance = sum(side.var() / side.mean().square() / len(side) for side in (up, down))
    return float(log_evidence), math.sqrt(variance)
