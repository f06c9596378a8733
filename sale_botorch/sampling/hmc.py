"""Hamiltonian Monte Carlo on a batch of chains, and annealing for the normalising constant.

See Neal, "MCMC using Hamiltonian dynamics" (2011) and "Annealed importance sampling" (2001).
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import choose_rows, normal, uniform

# The step is tuned to this acceptance rate. A trajectory lasts this long on average, in sds of the
# mass matrix, unless that takes more than the most leapfrog steps. A curved posterior is wider
# than its Hessian says, so that is longer than a Gaussian would need.
_ACCEPTANCE, _DURATION, _MOST_LEAPFROGS = 0.75, 5.0, 24
# Transitions between two updates of the mass matrix.
_WINDOW = 4
# A chain whose log density lies this many sds of a Gaussian's below the median is stuck.
_STUCK = 6.0
# A Newton step gains half a nat a dimension from a draw. A chain is far off if it gains this many.
_FAR, _NEWTON_STEPS, _NEWTON_LENGTHS = 5.0, 40, (1, 0.4, 0.1, 0.01)
# Walls turn back trajectories of any step. They shorten it only if they let fewer than this pass.
_PAST_WALLS = 0.15

Slope = Callable[[Tensor], tuple[Tensor, Tensor]]


class Density(Protocol):
    """A log density of `s x d` points."""

    def __call__(self, S: Tensor) -> tuple[Tensor, Tensor]:
        """The values and their slopes."""

    def allows(self, S: Tensor) -> Tensor:
        """Whether it is positive. Trajectories may cross points where it is not."""

    def precision(self, S: Tensor) -> Tensor:
        """A positive definite approximation to minus its Hessian around the points."""


class Chains(NamedTuple):
    """`s x d` states with their values and slopes, the inverse mass and its root, and the step."""

    S: Tensor
    value: Tensor
    slope: Tensor
    root: Tensor
    inverse_mass: Tensor
    step: float

    def at(self, S: Tensor, density: Slope) -> Self:
        """The same tuning, at other states."""
        value, slope = density(S)
        return self._replace(S=S, value=value, slope=slope)

    def moved(
        self, density: Slope, allows: Callable[[Tensor], Tensor], generator: Generator
    ) -> tuple[Self, float]:
        """The chains after one transition, and the rate of acceptance that the step answers for."""
        # Steps of many sizes let a chain leave a place that is too curved for the usual one.
        steps = self.step * (0.3 + uniform(self.S, generator, len(self.S), 1))
        S, start = self.S, normal(self.S, generator, *self.S.shape)
        velocity, impulse = start @ self.root, steps / 2 * self.slope
        for left in reversed(range(min(math.ceil(_DURATION / self.step), _MOST_LEAPFROGS))):
            S = S + steps * velocity.addmm(impulse, self.inverse_mass)
            value, slope = density(S)
            impulse = impulse + (steps if left else steps / 2) * slope
        momentum = start + impulse @ self.root.mT
        gain = value - self.value + (start.square() - momentum.square()).sum(-1) / 2
        chance = gain.nan_to_num(-torch.inf).clamp_max(0).exp()
        taken = (uniform(S, generator, len(S)) < chance) & (inside := allows(S))
        rate = min(float(chance.mean()), _ACCEPTANCE * float(inside.to(S).mean()) / _PAST_WALLS)
        S, slope = (torch.where(taken[:, None], *p) for p in ((S, self.S), (slope, self.slope)))
        return self._replace(S=S, value=torch.where(taken, value, self.value), slope=slope), rate


def _preconditioned(density: Density, S: Tensor, step: float) -> Chains:
    factor = torch.linalg.cholesky(density.precision(S))
    root = torch.linalg.solve_triangular(factor, torch.diag(torch.ones_like(S[0])), upper=False)
    value, slope = density(S)
    value = value.nan_to_num(-torch.inf, neginf=-torch.inf)
    return Chains(S, value, slope, root, root.mT @ root, step)


def _arrived(density: Density, S: Tensor, step: float) -> Chains:
    """Chains after Newton steps, for as long as those gain far more than they would from a draw.

    HMC cannot come from afar, since the error of a leapfrog step grows with the fall in energy.
    """
    least = _FAR * (S.shape[1] + _FAR)
    for _ in range(_NEWTON_STEPS):
        chains = _preconditioned(density, S, step)
        newton, best = chains.slope @ chains.inverse_mass, chains.value + least
        if ((newton * chains.slope).sum(-1) / 2).median() < least:
            break
        for length in _NEWTON_LENGTHS:
            tried = chains.S + length * newton
            better = ((value := density(tried)[0]) > best) & density.allows(tried)
            S, best = torch.where(better[:, None], tried, S), torch.where(better, value, best)
        if torch.equal(S, chains.S):
            break
    return chains


def warm_up(density: Density, S: Tensor, windows: int, generator: Generator) -> Chains:
    """Chains from these states, tuned as they move. Stuck ones start again from the others."""
    step = 0.3
    for _ in range(windows):
        chains = _arrived(density, S, step)
        for _ in range(_WINDOW):
            chains, rate = chains.moved(density, density.allows, generator)
            change = math.exp(1.5 * (rate - _ACCEPTANCE))
            chains = chains._replace(step=min(chains.step * change, 1.0))
        good = chains.value >= chains.value.median() - _STUCK * math.sqrt(S.shape[1] / 2)
        rows = torch.arange(len(S), device=S.device)
        rows = torch.where(good, rows, choose_rows(rows[good], len(S), generator))
        S, value, slope, step = chains.S[rows], chains.value[rows], chains.slope[rows], chains.step
    return chains._replace(S=S, value=value, slope=slope)


def run_hmc(
    density: Density, chains: Chains, sweeps: int, generator: Generator
) -> tuple[Chains, Tensor]:
    """The chains after this many transitions, and the `sweeps x s x d` states on the way."""
    states = chains.S.new_empty(sweeps, *chains.S.shape)
    for sweep in range(sweeps):
        chains = chains.moved(density, density.allows, generator)[0]
        states[sweep] = chains.S
    return chains, states


def log_integral(
    density: Density, chains: Chains, stages: int, generator: Generator
) -> tuple[float, float]:
    """The log of the density's integral and its sd, given chains that are draws from it.

    Half of them are annealed to a Gaussian, and as many draws from that come the other way. The
    two estimates err on opposite sides, and Bennett's acceptance ratio combines them.
    """
    half, mean, root = len(chains.S) // 2, chains.S.mean(0), chains.root
    factor = torch.linalg.solve_triangular(root, torch.diag(torch.ones_like(mean)), upper=False)
    log_height = factor.diagonal().log().sum() - len(mean) * math.log(math.tau) / 2

    def gaussian(S: Tensor) -> tuple[Tensor, Tensor]:
        white = (S - mean) @ factor
        return log_height - white.square().sum(-1) / 2, -white @ factor.mT

    def between(S: Tensor) -> tuple[Tensor, Tensor]:
        (first, its_slope), (second, slope) = gaussian(S), density(S)
        return first + share * (second - first), torch.lerp(its_slope, slope, share[:, None])

    fresh = mean + normal(mean, generator, 16 * half, len(mean)) @ root
    inside = density.allows(fresh)
    if not inside.any():
        return math.nan, math.inf
    S = torch.cat([choose_rows(fresh[inside], half, generator), chains.S[:half]])
    # The density changes fastest near the Gaussian, whose draws may miss the data by far.
    levels = torch.linspace(0, 1, stages + 1).to(S) ** 2
    shares = torch.stack([levels, levels.flip(0)], -1).repeat_interleave(half, -1)
    work = torch.zeros_like(S[:, 0])
    for before, share in zip(shares[:-1], shares[1:], strict=True):
        work += (share - before) * (density(S)[0] - gaussian(S)[0]).nan_to_num(-1e30, neginf=-1e30)
        S = chains.at(S, between).moved(between, density.allows, generator)[0].S
    estimate, sd = _bennett(work[:half], -work[half:])
    kept = float(inside.to(S).mean())
    return estimate + math.log(kept), math.sqrt(sd**2 + (1 - kept) / int(inside.sum()))


def _bennett(up: Tensor, down: Tensor) -> tuple[float, float]:
    """From equally many log ratios of two densities, along paths from the first and to it."""
    both = torch.cat([up, down])
    low, high = both.aminmax()
    for _ in range(200):
        middle = (low + high) / 2
        above = (both - middle).sigmoid().sum() > len(up)
        low, high = (middle, high) if above else (low, middle)
    overlap = ((both - low).sigmoid() * (low - both).sigmoid()).sum()
    sd = (1 / overlap - 2 / len(up)).clamp_min(1e-4).sqrt()
    # Where the two sets do not overlap, the truth lies between them.
    return float(low), float(sd.clamp_max((down.median() - up.median()).abs() / 2 + 1))
