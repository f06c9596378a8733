"""Tempered sequential Monte Carlo: the final posterior's draws and its evidence."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import uniform
from sale_botorch.sampling.metropolis import LogDensity, metropolis
from sale_botorch.sampling.mixture import Mixture
from sale_botorch.sampling.rejection import RejectionChains, log_envelope

_PARTICLES = 2048
_COMPONENTS, _BRIDGE_COMPONENTS = 12, 3
# With more parameters than this, the mixture is much higher at its own particles than at others.
_OVERFITS_ABOVE = 8
_STEPS = 6
_MAX_STAGES = 200
# A draw is moved until at most this share of chains has had no independent proposal accepted.
_UNMOVED = 0.02
_MAX_DRAW_STEPS = 60
# Past this many proposals it pays to fit a closer mixture, to so many draws in so many steps.
_WORTH_A_REFIT, _REFIT_DRAWS, _REFIT_STEPS = 200_000, 8192, 20


@dataclass(frozen=True)
class Population:
    """Equally weighted particles of a density, a proposal fitted to them, and its log integral."""

    log_density: LogDensity
    X: Tensor
    values: Tensor
    proposal: Mixture
    jump_rate: float
    log_evidence: float
    log_evidence_sd: float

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
        closer = Mixture.fit(first, 2 * _COMPONENTS, generator, _REFIT_STEPS)
        closer = closer.blend(self.proposal, 0.05)
        theirs = self.values - closer.log_prob(self.X)
        if (log_closer := log_envelope(theirs)) < log_c:
            chains, ratios = RejectionChains(self.log_density, closer, log_closer, quick), theirs
        return torch.cat([first, chains.run(X, ratios[rows], n - len(first), generator)])


def run_smc(log_density: LogDensity, reference: Mixture, generator: Generator) -> Population:
    """Temper from `reference` to exp(log_density), along reference^(1 - β) · density^β.

    Reweighting gives separated modes their right shares, and the moves adapt at every stage.
    """
    X = reference.sample(_PARTICLES, generator)
    ratios = log_density(X) - reference.log_prob(X)
    if not ratios.isfinite().any():
        raise RuntimeError("The surrogate has no feasible mass yet. Evaluate more points.")
    beta = 0.0
    for stage in range(_MAX_STAGES):
        step = 1 - beta if stage == _MAX_STAGES - 1 else _next_step(ratios, 1 - beta)
        X = X[_resample(step * ratios, generator)]
        beta = 1.0 if step == 1 - beta else beta + step
        if beta == 1:
            break

        def tempered(U: Tensor, beta: float = beta) -> Tensor:
            return (1 - beta) * reference.log_prob(U) + beta * log_density(U)

        X, values, _ = metropolis(tempered, X, _adapted(X, reference, generator), _STEPS, generator)
        ratios = (values - reference.log_prob(X)) / beta
    X, values, _ = metropolis(log_density, X, _adapted(X, reference, generator), _STEPS, generator)
    proposal = _adapted(X, reference, generator)
    X, values, rate = metropolis(log_density, X, proposal, _STEPS, generator, values)
    bridge, held = proposal, slice(None)
    if rate < 0.4 or X.shape[-1] > _OVERFITS_ABOVE:
        # Particles that still sit where the proposal was fitted to them would bias the bridge.
        X, values, _ = metropolis(log_density, X, proposal, 3 * _STEPS, generator, values)
    if X.shape[-1] > _OVERFITS_ABOVE:
        # Resampling keeps relatives side by side, so the two halves are strangers.
        bridge = _adapted(X[: len(X) // 2], reference, generator, _BRIDGE_COMPONENTS)
        held = slice(len(X) // 2, None)
    fresh = bridge.sample(2 * _PARTICLES, generator)
    at_target = values[held] - bridge.log_prob(X[held])
    evidence = _bridge(at_target, log_density(fresh) - bridge.log_prob(fresh))
    return Population(log_density, X, values, proposal, float(rate), *evidence)


def _adapted(
    X: Tensor, reference: Mixture, generator: Generator, components: int = _COMPONENTS
) -> Mixture:
    return Mixture.fit(X, components, generator).blend(reference, 0.1)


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
