"""Exchange simulated annealing: draws from the annealed objective."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from sale_botorch._checks import check_count, check_range
from sale_botorch._runtime import choose_rows, normal, uniform
from sale_botorch.models.domain import Mask
from sale_botorch.models.paths import PathBasis
from sale_botorch.sampling.mixture import Mixture, covariance_factor, gumbel, pick

# Each move scales its step by 2^u with u uniform on these ranges. This stands in for the paper's
# secant adaptation, which depends on the chain's history and so does not keep the target.
_LANGEVIN_OCTAVES = (-1.5, 2.5)
_WALK_OCTAVES = (-2.0, 0.5)
# The share of a pool that comes from a mixture fitted to the sample, and not from near the chain.
_GLOBAL_SHARE = 0.3
# Draws from that mixture which join every auxiliary draw of a run. One level's pool alone often
# misses a distant mode, and the exchange move then favours paths that are high there.
_ANCHORS = 256
_GLOBAL_COMPONENTS, _GLOBAL_POINTS = 4, 400


@dataclass(frozen=True)
class ESA:
    """Settings of exchange simulated annealing. The defaults are the paper's.

    Args:
        levels: Temperatures (L). Level l has τ = cooling^-l, from l = 0.
        cooling: The ratio of one temperature to the next.
        proposals: Proposals for the point at each level (L_θ).
        langevin_share: The share of them that are Langevin (MALA); the rest are random walks.
        langevin_step: The typical Langevin step, in standard deviations of the sample.
        exchanges: Exchange moves on the path (L_f), in the warmer and the colder half.
        auxiliary_proposals: Proposals behind an auxiliary draw (L_u), in those halves.
        pcn_step: The pCN step on the path's latent state (ρ).
        features: Fourier features in a path (m).
        jitter: Added to the proposals' covariance, relative to its diagonal (ξ).
        refine_iterations: L-BFGS-B steps on the final path, or 0 for none.
    """

    levels: int = 40
    cooling: float = 1.2
    proposals: int = 20
    langevin_share: float = 0.8
    langevin_step: float = 0.25
    exchanges: tuple[int, int] = (2, 4)
    auxiliary_proposals: tuple[int, int] = (20, 30)
    pcn_step: float = 0.3
    features: int = 1024
    jitter: float = 1e-8
    refine_iterations: int = 100

    def __post_init__(self) -> None:
        check_count(self, 1, "levels", "proposals", "features")
        check_count(self, 0, "refine_iterations")
        check_range(self, 1, 100, "cooling")
        check_range(self, 0, 1, "langevin_share", "pcn_step", "jitter")
        check_range(self, 1e-6, 100, "langevin_step")
        for name, least in (("exchanges", 0), ("auxiliary_proposals", 1)):
            pair = getattr(self, name)
            whole = isinstance(pair, tuple) and all(isinstance(count, int) for count in pair)
            if not whole or len(pair) != 2 or min(pair) < least:
                raise ValueError(f"ESA.{name} must be two counts of at least {least}: {pair!r}.")

    @property
    def temperatures(self) -> list[float]:
        """The cooling schedule."""
        return [self.cooling**-level for level in range(self.levels)]


class EsaState(NamedTuple):
    """`b` chains: `b x d` points, and the `b x F` weights of their paths on the basis."""

    X: Tensor
    weights: Tensor


def start_esa(basis: PathBasis, sample: Tensor, chains: int, generator: Generator) -> EsaState:
    """Chains at random points of `sample`, each with a fresh path."""
    weights = basis.weights(basis.latent(chains, generator))
    return EsaState(choose_rows(sample, chains, generator), weights)


def run_esa(
    basis: PathBasis,
    state: EsaState,
    sample: Tensor,
    inside: Mask,
    temperatures: list[float],
    settings: ESA,
    generator: Generator,
) -> EsaState:
    """Anneal chains whose target at temperature τ is P(df) exp(f(x) / τ) / Z_τ(f).

    The paper's one-at-a-time steps become multiple-proposal moves, which evaluate all of a level's
    proposals in one call and leave the same law invariant.

    Args:
        basis: The paths' basis.
        state: Where the chains start, inside the region.
        sample: `s x d` expected-posterior draws, which shape the proposals.
        inside: The search region.
        temperatures: The levels, in order.
        settings: All but the schedule and the refinement apply.
        generator: On the sample's device.
    """
    moves = _Moves(basis, sample, inside, settings, generator)
    X, weights = state
    halves = [int(2 * level >= len(temperatures)) for level in range(len(temperatures))]
    counts = [settings.exchanges[half] for half in halves]
    # A path is affine in its latent state, so pCN can act on the weights, and all of its noise
    # goes through the Matheron solve at once.
    noise = basis.deviations(basis.latent(sum(counts) * len(X), generator))
    keep = math.sqrt(1 - settings.pcn_step**2)
    kicks = (1 - keep) * basis.mean_weights + settings.pcn_step * noise
    kicks = kicks.view(sum(counts), len(X), len(basis.mean_weights))
    langevin = round(settings.langevin_share * settings.proposals)
    sizes = [settings.proposals - langevin + settings.auxiliary_proposals[half] for half in halves]
    # Each path carries its values at the anchors, which pCN moves as it does the weights.
    path, kicks = (torch.cat([w, w @ moves.at_anchors], -1) for w in (weights, kicks))
    levels = temperatures, moves.pool_noise(len(X), sizes), kicks.split(counts)
    for tau, pool_noise, level_kicks in zip(*levels, strict=True):
        if langevin:
            X = moves.langevin(X, path[:, :-_ANCHORS], tau, langevin)
        X, path = moves.walk_and_exchange(X, path, tau, pool_noise, keep, level_kicks)
    return EsaState(X, path[:, :-_ANCHORS])


class _Moves:
    """ESA's moves, in coordinates z that whiten the sample.

    Both draw a centre c from k(c | z), then candidates from q(z | c), and choose among those and
    the current point in proportion to π(z) k(c | z) / q(z | c). That is a Gibbs step on an
    extended space, so it keeps π exactly.
    """

    def __init__(
        self, basis: PathBasis, sample: Tensor, inside: Mask, settings: ESA, generator: Generator
    ) -> None:
        self.basis, self.inside, self.generator = basis, inside, generator
        self.step, self.centre = settings.langevin_step, sample.mean(0)
        self.factor = covariance_factor(sample, settings.jitter)
        eye = torch.diag(torch.ones_like(self.centre))
        self.whitening = torch.linalg.solve_triangular(self.factor, eye, upper=False).mT
        Z = (choose_rows(sample, _GLOBAL_POINTS, generator) - self.centre) @ self.whitening
        self.mixture = Mixture.fit(Z, _GLOBAL_COMPONENTS, generator)
        self.anchors = self.mixture.sample(_ANCHORS, generator)
        points = self.centre + self.anchors @ self.factor.mT
        self.at_anchors, self.anchors_inside = basis(points).mT, inside(points)
        self.anchors_log_prob = self.mixture.log_prob(self.anchors)

    def _scale(self, X: Tensor, tau: float, octaves: tuple[float, float]) -> Tensor:
        exponent = octaves[0] + (octaves[1] - octaves[0]) * uniform(X, self.generator, len(X), 1, 1)
        return math.sqrt(tau / 2) * exponent.exp2()

    def langevin(self, X: Tensor, weights: Tensor, tau: float, count: int) -> Tensor:
        """A MALA move with `count` proposals, which share the gradient at their centre."""
        scale = self.step * self._scale(X, tau, _LANGEVIN_OCTAVES)
        here = X.unsqueeze(1)
        noise = normal(X, self.generator, len(X), count + 1, X.shape[-1])
        # Offsets from the centre, in units of the step. Only the way from it has a drift.
        back = noise[:, :1]
        centre = here - (scale * back) @ self.factor.mT
        gradient = self.basis.value_and_gradient(centre, weights.unsqueeze(1))[1]
        drift = scale / tau * (gradient @ self.factor)
        offsets = torch.cat([back, noise[:, 1:] + drift], 1)
        candidates = here + (scale * (offsets - back)) @ self.factor.mT
        values = self.basis(candidates) @ weights.unsqueeze(-1)
        scores = (values / tau - offsets @ drift.mT).squeeze(-1)
        chosen = pick(scores.masked_fill(~self.inside(candidates), -math.inf), self.generator)
        return candidates.take_along_dim(chosen.view(-1, 1, 1), 1).squeeze(1)

    def pool_noise(self, chains: int, sizes: list[int]) -> list[tuple[Tensor, ...]]:
        """For each level's centre and pool: normal draws, mixture draws, and which to take."""
        like, lengths = self.centre, [size + 1 for size in sizes]
        noise = normal(like, self.generator, chains, sum(lengths), len(like))
        anywhere = self.mixture.sample(chains * sum(lengths), self.generator).view_as(noise)
        far = uniform(like, self.generator, chains, sum(lengths), 1) < _GLOBAL_SHARE
        return list(zip(*(part.split(lengths, 1) for part in (noise, anywhere, far)), strict=True))

    def walk_and_exchange(
        self,
        X: Tensor,
        path: Tensor,
        tau: float,
        draws: tuple[Tensor, ...],
        keep: float,
        kicks: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """A random-walk move over a pool of points, then an exchange move for each kick.

        With the anchors, the pool is also an importance sample for the auxiliary draws, so one
        matrix of basis functions serves the whole level.
        """
        generator, (chains, dim) = self.generator, X.shape
        scale = self._scale(X, tau, _WALK_OCTAVES)
        here = ((X - self.centre) @ self.whitening).unsqueeze(1)
        noise, anywhere, far = draws
        size = noise.shape[1] - 1
        centre = torch.where(far[:, :1], anywhere[:, :1], here + scale * noise[:, :1])
        Z = torch.cat([here, torch.where(far, anywhere, centre + scale * noise)[:, 1:]], 1)
        pool = X.unsqueeze(1) + (Z - here) @ self.factor.mT
        inside = torch.cat([self.inside(pool), self.anchors_inside.expand(chains, -1)], 1)
        paths = torch.cat([path.unsqueeze(0), kicks]).transpose(0, 1)
        at_pool = paths[..., :-_ANCHORS] @ self.basis(pool).mT
        values = torch.cat([at_pool, paths[..., -_ANCHORS:]], -1)
        values, *on_kicks = (values / tau).unbind(1)

        # The densities of both parts of the proposal, at the pool and then at the anchors.
        offsets = torch.cat([Z, self.anchors.expand(chains, -1, -1)], 1) - centre
        near = math.log1p(-_GLOBAL_SHARE) - dim * (math.sqrt(math.tau) * scale[..., 0]).log()
        near = near - (offsets / scale).square().sum(-1) / 2
        wide = self.mixture.log_prob(torch.cat([centre, Z], 1).flatten(0, 1)).view(chains, -1)
        log_k = torch.logaddexp(near, wide[:, :1] + math.log(_GLOBAL_SHARE))
        wide = torch.cat([wide[:, 1:], self.anchors_log_prob.expand(chains, -1)], 1)
        log_q = torch.logaddexp(near, wide + math.log(_GLOBAL_SHARE))
        scores = (values + log_k - log_q).masked_fill(~inside, -math.inf)
        chosen = pick(scores[:, : size + 1], generator).unsqueeze(-1)

        base = -torch.logaddexp(near, wide + math.log(_GLOBAL_SHARE + _ANCHORS / size))
        base = base.masked_fill(~inside, -math.inf)
        thresholds = uniform(X, generator, len(kicks), chains, 1).log()
        lots = base + gumbel(X, generator, len(kicks), *base.shape)
        for kick, on_kick, threshold, lot in zip(kicks, on_kicks, thresholds, lots, strict=True):
            proposed = torch.add(on_kick, values, alpha=keep)
            auxiliary, gain = (proposed + lot).argmax(-1, keepdim=True), proposed - values
            accepted = threshold < gain.gather(-1, chosen) - gain.gather(-1, auxiliary)
            values = torch.where(accepted, proposed, values)
            path = torch.where(accepted, torch.add(kick, path, alpha=keep), path)
        return pool.take_along_dim(chosen.unsqueeze(-1), 1).squeeze(1), path
