"""The posterior of many parameters, by HMC on the emulator."""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Generator, Tensor

from sale_botorch._runtime import chunked, on_device, one_thread
from sale_botorch.diagnostics.audit import Audit
from sale_botorch.diagnostics.margins import Mixing, judge_margins
from sale_botorch.diagnostics.posterior import SurrogatePosterior
from sale_botorch.diagnostics.verdict import Verdict
from sale_botorch.generation.rounds import CHAINS, draw_round, start_chains
from sale_botorch.models.fields.density import FieldDensity
from sale_botorch.models.fields.surrogate import FieldSurrogate
from sale_botorch.sampling.hmc import Chains, log_integral, run_hmc

# Further windows of warm-up, the transitions that the checks read, and the stages of annealing.
_SETTLING, _SWEEPS, _STAGES = 1, 48, 32
# Chains whose means hold more than this share of a variance run again, this many times as long.
_WELL_MIXED, _LONGER = 0.25, 3
# The sampler's error is that of a mean over as many draws as a summary has.
_REPORTED_DRAWS = 4000
_ASCENT_STEPS, _DIFFERENCE = 25, 1e-5


class FieldPosterior(SurrogatePosterior):
    """It has one mode, as far as it can tell, and its `tv_estimate` is that of the worst margin."""

    @property
    def _field(self) -> FieldSurrogate:
        assert isinstance(self._surrogate, FieldSurrogate)
        return self._surrogate

    @property
    def _density(self) -> FieldDensity:
        return self._field.density

    @cached_property
    @torch.no_grad()
    @one_thread()
    def _run(self) -> tuple[Chains, Tensor, Mixing]:
        generator = self._stream("hmc")
        chains = start_chains(self._density, None, generator, _SETTLING)
        for sweeps in (_SWEEPS, _LONGER * _SWEEPS):
            chains, states = run_hmc(self._density, chains, sweeps, generator)
            if self._mixing_of(states).between.max() < _WELL_MIXED:
                break
        return chains, states[:: sweeps // _SWEEPS].clone(), self._mixing_of(states)

    @cached_property
    def draws(self) -> Tensor:
        return self._density.calls.scores.to_cube(self._run[1].transpose(0, 1).flatten(0, 1))

    def _mixing_of(self, states: Tensor) -> Mixing:
        own = self._density.calls.scores.correlated(states)
        between = (own.mean(0).var(0) / own.var((0, 1))).nan_to_num(1)
        return Mixing(between, (between * len(states) / _REPORTED_DRAWS).sqrt())

    def _judge(self, tolerance: float) -> Verdict:
        audit = Audit(self._surrogate, self._domain, self._evidence, self.draws, tolerance)
        return judge_margins(audit, self._checks, self._run[2])

    @cached_property
    @torch.no_grad()
    @one_thread()
    def _integral(self) -> tuple[float, float]:
        return log_integral(self._density, self._run[0], _STAGES, self._stream("evidence"))

    @property
    def log_evidence(self) -> float:
        return self._integral[0] + self._density.calls.scores.log_mass

    @property
    def sampler_sd(self) -> float:
        return self._integral[1]

    def mean_errors(self, columns: Callable[[Tensor], Tensor]) -> Tensor:
        """The columns must be the parameters, fixed ones included."""
        verdict, space = self.verdict(), self._density.calls.scores.space
        errors = space.bounds.new_zeros(space.dim)
        # A share of the mass that lies elsewhere moves a mean by about that share of an sd.
        errors[list(space.free)] = (
            verdict.accuracy.weights.cpu() ** 2 + verdict.mass_at_risk**2
        ).sqrt()
        return errors

    def modes(self) -> list[Tensor]:
        return [self.draws]

    def tail_points(self, n: int, generator: Generator) -> tuple[Tensor, Tensor]:
        """None: a few calls cannot try the tails of hundreds of parameters."""
        return self.draws[:0].cpu(), self.draws[:0, 0].cpu()

    def log_prob(self, U: Tensor) -> Tensor:
        return self.log_density(U) - self.log_evidence

    @torch.no_grad()
    @one_thread()
    def sample(self, n: int, generator: Generator, law: str = "plugin") -> Tensor:
        """The expected posterior is here that with the emulator's error added to the data's."""
        generator, (chains, states, _) = on_device(generator, self._surrogate.X), self._run
        if law != "plugin":
            return draw_round(self._field, self.draws, n, generator)[:n].cpu()
        # Each chain starts at one of its own earlier states, so that two calls share no start.
        sweeps = torch.randint(_SWEEPS, (CHAINS,), generator=generator, device=states.device)
        S = states[sweeps, torch.arange(CHAINS, device=states.device)]
        chains = chains.at(S, self._density)
        Z = run_hmc(self._density, chains, 1 + -(-n // CHAINS), generator)[1][1:].flatten(0, 1)
        return chunked(self._density.calls.scores.to_cube, Z[:n]).cpu()

    @torch.no_grad()
    @one_thread()
    def mode(
        self, extra: Callable[[Tensor], Tensor] | None = None, draws: Tensor | None = None
    ) -> Tensor:
        """By Gauss-Newton steps from the mean of the draws."""
        density, scores = self._density, self._density.calls.scores

        def rest(Z: Tensor) -> Tensor:
            """What the density of the user's parameters adds to that of the scores."""
            U = scores.to_cube(Z)
            added = 0 if extra is None else extra(U.cpu()).to(U)
            return self._field.log_prior(U) + added + Z.square().sum(-1) / 2

        def value(Z: Tensor) -> Tensor:
            return (
                (density(Z)[0] + rest(Z))
                .nan_to_num(-math.inf)
                .masked_fill(~density.allows(Z), -math.inf)
            )

        starts = torch.cat([self._run[1].mean((0, 1))[None], self._run[0].S])
        z, nudges = (
            starts[value(starts).argmax()][None],
            torch.diag(torch.full_like(starts[0], _DIFFERENCE)),
        )
        lengths = z.new_tensor([0, *(0.5**power for power in range(12))])[:, None]
        for _ in range(_ASCENT_STEPS):
            slope = density(z)[1] + ((rest(z + nudges) - rest(z)) / _DIFFERENCE).nan_to_num(0, 0, 0)
            tried = z + lengths * torch.linalg.solve(density.precision(z), slope[0])
            values = value(tried)
            z = tried[values.argmax()][None]
            if values.max() - values[0] < 1e-3:
                break
        return scores.to_cube(z)[0].cpu()
