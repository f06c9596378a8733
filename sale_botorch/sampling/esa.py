"""Exchange simulated annealing: draws from the annealed objective."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from sale_botorch._checks import check_count, check_range
from sale_botorch._runtime import choose_rows, normal, uniform
from sale_botorch.models.domain import Mask
from sale_botorch.models.paths import PathBasis
from sale_botorch.sampling.mixture import Mixture, covariance_factor, gumbel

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
    X, path = state.X.unsqueeze(1), moves.with_anchors(state.weights)
    middle = -(-len(temperatures) // 2)
    langevin = round(settings.langevin_share * settings.proposals)
    for half, taus in enumerate([temperatures[:middle], temperatures[middle:]]):
        pool = settings.proposals - langevin + settings.auxiliary_proposals[half]
        # All that does not depend on the chains' states is drawn for many levels at once.
        tau = X.new_tensor(taus).view(-1, 1, 1, 1)
        drifts = moves.plan_langevin(tau, len(X), langevin)
        walks = moves.plan_walks(tau, len(X), pool, settings.exchanges[half])
        for drift, walk in zip(drifts, walks, strict=True):
            if langevin:
                X = moves.langevin(X, path[:, None, _ANCHORS:], drift)
            X, path = moves.walk_and_exchange(X, path, walk)
    return EsaState(X.squeeze(1), path[:, _ANCHORS:])


class _Langevin(NamedTuple):
    """One level's draws for `b` chains, each with its own point first among `k` candidates.

    Args:
        back: `b x 1 x d`, the way from the point to the centre.
        steps: `b x k x d`, the way from the point to each candidate, but for the drift.
        pull: `b x k x 1`, the drift per unit of preconditioned gradient.
        lots: `b x k` Gumbel draws, times the temperature.
    """

    back: Tensor
    steps: Tensor
    pull: Tensor
    lots: Tensor


class _Walk(NamedTuple):
    """One level's draws for `b` chains with `k` candidates each, and for `e` exchanges.

    Args:
        fixed, follows: Give the whitened centre, candidates and anchors as fixed + follows · z.
        log_peak, precision: `b x 1`. Near the centre, the proposal's log density is log_peak -
            precision · distance².
        tau: The temperature.
        lots: `b x k` Gumbel draws.
        kicks: `e x b x (anchors + F)`, what each pCN proposal adds to the shrunken path.
        auxiliary_lots: `e x b x (k + anchors)` Gumbel draws.
        thresholds: `e x b x 1` log uniform draws, times the temperature.
    """

    fixed: Tensor
    follows: Tensor
    log_peak: Tensor
    precision: Tensor
    tau: Tensor
    lots: Tensor
    kicks: Tensor
    auxiliary_lots: Tensor
    thresholds: Tensor


class _Moves:
    """ESA's moves, in coordinates z that whiten the sample.

    Both draw a centre c from k(c | z), then candidates from q(z | c), and choose among those and
    the current point in proportion to π(z) k(c | z) / q(z | c). That is a Gibbs step on an
    extended space, so it keeps π exactly.
    """

    def __init__(
        self, basis: PathBasis, sample: Tensor, inside: Mask, settings: ESA, generator: Generator
    ) -> None:
        self.basis, self.inside, self.generator, self.settings = basis, inside, generator, settings
        self.keep = math.sqrt(1 - settings.pcn_step**2)
        self.centre = sample.mean(0)
        self.colouring = covariance_factor(sample, settings.jitter).mT
        self.covariance = self.colouring.mT @ self.colouring
        eye = torch.diag(torch.ones_like(self.centre))
        self.whitening = torch.linalg.solve_triangular(self.colouring, eye, upper=True)
        Z = (choose_rows(sample, _GLOBAL_POINTS, generator) - self.centre) @ self.whitening
        self.mixture = Mixture.fit(Z, _GLOBAL_COMPONENTS, generator)
        self.anchors = self.mixture.sample(_ANCHORS, generator)
        points = self.centre + self.anchors @ self.colouring
        self.at_anchors, self.anchors_outside = basis(points).mT, ~inside(points)
        self.anchors_log_prob = self.mixture.log_prob(self.anchors)

    def with_anchors(self, weights: Tensor) -> Tensor:
        """A path's values at the anchors, then its weights. pCN moves both alike."""
        return torch.cat([weights @ self.at_anchors, weights], -1)

    def _scale(self, tau: Tensor, chains: int, octaves: tuple[float, float]) -> Tensor:
        shares = uniform(tau, self.generator, len(tau), chains, 1, 1)
        return (tau / 2).sqrt() * (octaves[0] + (octaves[1] - octaves[0]) * shares).exp2()

    def plan_langevin(self, tau: Tensor, chains: int, count: int) -> Iterator[_Langevin]:
        """The draws for `count` proposals at each of `levels x 1 x 1 x 1` temperatures."""
        shape = len(tau), chains, count + 1
        scale = self.settings.langevin_step * self._scale(tau, chains, _LANGEVIN_OCTAVES)
        noise = scale * normal(tau, self.generator, *shape, len(self.centre)) @ self.colouring
        back, pull = -noise[:, :, :1], (scale.square() / tau).repeat(1, 1, count + 1, 1)
        pull[:, :, 0] = 0
        lots = tau[..., 0] * gumbel(tau, self.generator, *shape)
        return map(_Langevin, back, noise + back, pull, lots)

    def langevin(self, X: Tensor, weights: Tensor, draws: _Langevin) -> Tensor:
        """A MALA move from `b x 1 x d` points, whose proposals share their centre's gradient."""
        gradient = self.basis.gradient(X + draws.back, weights)
        # Only the way from the centre has a drift.
        steps = torch.addcmul(draws.steps, draws.pull, gradient @ self.covariance)
        candidates = X + steps
        scores = torch.bmm(weights, self.basis(candidates).mT)
        scores = scores.baddbmm_(gradient, steps.mT, alpha=-1).squeeze(1) + draws.lots
        chosen = torch.where(self.inside(candidates), scores, -math.inf).argmax(-1)
        return candidates.take_along_dim(chosen.view(-1, 1, 1), 1)

    def plan_walks(self, tau: Tensor, chains: int, size: int, exchanges: int) -> Iterator[_Walk]:
        """The draws for a pool of `size` points, and for the exchanges, at each temperature."""
        generator, basis, levels, dim = self.generator, self.basis, len(tau), len(self.centre)
        shape, scale = (levels, chains, size + 1), self._scale(tau, chains, _WALK_OCTAVES)
        near = uniform(tau, generator, *shape, 1) >= _GLOBAL_SHARE
        anywhere = self.mixture.sample(math.prod(shape), generator).view(*shape, dim)
        steps = torch.where(near, scale * normal(tau, generator, *shape, dim), anywhere)
        # The first step leads to the centre, and the others go on from there.
        (first, rest), (follows, local) = (t.split([1, size], 2) for t in (steps, near.to(tau)))
        anchors = self.anchors.expand(levels, chains, -1, -1)
        fixed = [first, torch.zeros_like(first), rest + local * first, anchors]
        moving = [follows, torch.ones_like(follows), local * follows, 0 * anchors[..., :1]]
        log_peak = math.log1p(-_GLOBAL_SHARE) - dim * (math.sqrt(math.tau) * scale[..., 0]).log()

        # A path is affine in its latent state, so pCN can act on the weights, and all of its noise
        # goes through the Matheron solve at once.
        tries = levels, exchanges, chains
        noise = self.settings.pcn_step * basis.deviations(basis.latent(math.prod(tries), generator))
        kicks = self.with_anchors(noise.add_(basis.mean_weights, alpha=1 - self.keep))
        return map(
            _Walk,
            torch.cat(fixed, 2),
            torch.cat(moving, 2),
            log_peak,
            0.5 / scale[..., 0].square(),
            tau.flatten(),
            gumbel(tau, generator, *shape),
            kicks.view(*tries, kicks.shape[-1]),
            gumbel(tau, generator, *tries, size + 1 + _ANCHORS),
            tau * uniform(tau, generator, *tries, 1).log(),
        )

    def walk_and_exchange(self, X: Tensor, path: Tensor, draws: _Walk) -> tuple[Tensor, Tensor]:
        """A random-walk move over a pool of points, then an exchange move for each kick.

        With the anchors, the pool is also an importance sample for the auxiliary draws, so one
        matrix of basis functions serves the whole level.
        """
        chains, count = draws.lots.shape
        here = (X - self.centre) @ self.whitening
        Z = torch.addcmul(draws.fixed, draws.follows, here)
        pool = X + (Z[:, 1 : count + 1] - here) @ self.colouring
        outside = torch.cat([~self.inside(pool), self.anchors_outside.expand(chains, -1)], 1)
        # Each path now starts with its values at the pool, and those at the anchors follow.
        paths = torch.cat([path.unsqueeze(0), draws.kicks]).transpose(0, 1)
        at_pool = torch.bmm(paths[..., _ANCHORS:], self.basis(pool).mT)
        path, *kicks = torch.cat([at_pool, paths], -1).unbind(1)

        # The densities of both parts of the proposal, at the pool and then at the anchors.
        distances = torch.linalg.vector_norm(Z[:, 1:] - Z[:, :1], dim=-1).square_()
        near = torch.addcmul(draws.log_peak, draws.precision, distances, value=-1)
        wide = self.mixture.log_prob(Z[:, : count + 1].flatten(0, 1)).view(chains, -1)
        near_pool, far = near[:, :count], wide + math.log(_GLOBAL_SHARE)
        log_ratio = torch.logaddexp(near_pool, far[:, :1]) - torch.logaddexp(near_pool, far[:, 1:])
        scores = torch.addcmul(path[:, :count], draws.tau, log_ratio + draws.lots)
        chosen = scores.masked_fill_(outside[:, :count], -math.inf).argmax(-1, keepdim=True)

        wide = torch.cat([wide[:, 1:], self.anchors_log_prob.expand(chains, -1)], 1)
        log_q = torch.logaddexp(near, wide + math.log(_GLOBAL_SHARE + _ANCHORS / (count - 1)))
        lots = (draws.auxiliary_lots - log_q.masked_fill_(outside, math.inf)) * draws.tau
        for kick, lot, threshold in zip(kicks, lots, draws.thresholds, strict=True):
            proposed = torch.add(kick, path, alpha=self.keep)
            auxiliary = (proposed[:, : count + _ANCHORS] + lot).argmax(-1, keepdim=True)
            gain = proposed - path
            accepted = threshold + gain.gather(-1, auxiliary) < gain.gather(-1, chosen)
            path = torch.where(accepted, proposed, path)
        return pool.take_along_dim(chosen.unsqueeze(-1), 1), path[:, count:]
