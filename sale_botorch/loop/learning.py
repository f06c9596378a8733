"""From evaluations to a surrogate."""

import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from botorch.exceptions import ModelFittingError, OptimizationWarning
from torch import Generator, Tensor

from sale_botorch.diagnostics import far_values
from sale_botorch.diagnostics.posterior import SurrogatePosterior
from sale_botorch.diagnostics.verdict import Checks
from sale_botorch.generation.trust import ClimbAllocation
from sale_botorch.loop.config import Config
from sale_botorch.loop.refresh import GrowingRefresh
from sale_botorch.models.domain import Domain, Mask
from sale_botorch.models.observations import Observations
from sale_botorch.models.outputs.target import Target
from sale_botorch.models.scalar.cliff_fit import CliffFitter, levelled
from sale_botorch.models.scalar.freezing import freeze
from sale_botorch.models.scalar.surrogate import ScalarSurrogate
from sale_botorch.models.surrogate import SurrogateModel
from sale_botorch.sampling.ssmcmc import run_ssmcmc
from sale_botorch.search.landscape import Landscape

Memory = dict[str, Tensor]
_IN_A_CLIMB = GrowingRefresh(min_interval=4, share=1 / 20, leap=1e300, surprise=1e300)


@dataclass(frozen=True)
class Learner:
    """Fits a GP of the log density. A subclass may return another kind of surrogate."""

    dim: int
    config: Config
    infer_noise: bool = False
    # Whether a run begins with local searches even if the user asked for none.
    always_searches: ClassVar[bool] = False
    # Holds the final sampler that suits the surrogate.
    posterior: ClassVar[type[SurrogatePosterior]] = SurrogatePosterior

    @property
    def initial_size(self) -> int:
        return self.config.initial_size(self.dim)

    def ready(self, data: Observations) -> bool:
        """Whether there are enough finite values to fit."""
        return int(data.y.isfinite().sum()) >= min(self.dim + 2, self.initial_size)

    def fit(self, data: Observations, memory: Memory) -> tuple[SurrogateModel, Memory]:
        """A new fit from the last one's memory, and all that `restore` needs besides the data."""
        return self._fitter(data).fit(memory)

    def restore(self, data: Observations, memory: Memory) -> SurrogateModel:
        return self._fitter(data).restore(memory)

    def _fitter(self, data: Observations) -> CliffFitter:
        def build(memory: Memory) -> ScalarSurrogate:
            return freeze(self.model(data, memory))

        return CliffFitter(data.finite(), partial(self._optimise, data), build, self.infer_noise)

    def _optimise(self, data: Observations, memory: Memory) -> tuple[ScalarSurrogate, Memory]:
        model = self.model(data, memory)
        try:
            with torch.enable_grad():
                self.config.surrogate.fit(model, warm=len(memory) > 1)
            if not all(parameter.isfinite().all() for parameter in model.parameters()):
                raise ModelFittingError("a hyperparameter is not finite")
        except (ModelFittingError, RuntimeError, ValueError, ArithmeticError) as error:
            warnings.warn(
                f"The GP fit failed ({error}), so the last good hyperparameters stay in use.",
                OptimizationWarning,
                stacklevel=2,
            )
            model = self.model(data, memory)
        return freeze(model), {k: v.detach().clone() for k, v in _learned(model).items()}

    def model(self, data: Observations, memory: Memory, bounds: Tensor | None = None) -> Any:
        """The BoTorch model of the finite values, on the unit cube or stretched over `bounds`."""
        data = levelled(data, memory)
        if bounds is None:
            bounds = torch.stack([torch.zeros_like(data.X[0]), torch.ones_like(data.X[0])])
        low, high = bounds.to(data.X)
        X = torch.lerp(low, high, data.X)
        model = self.config.surrogate.build(X, data.y, data.noise_var, bounds, self.infer_noise)
        for name, parameter in _learned(model).items():
            if name in memory:
                parameter.data.copy_(memory[name])
        return model.eval()

    def landscape(self, allowed: Mask) -> Landscape:
        """The problem as a local search sees it."""
        return Landscape(Target(_first_output, tuple(range(self.dim))), allowed, scalar=True)

    def draw(
        self,
        surrogate: SurrogateModel,
        domain: Domain,
        previous: Tensor | None,
        generator: Generator,
    ) -> Tensor:
        """The working sample until the next refresh, given the last one."""
        settings, weight = self.parts(surrogate).ssmcmc, domain.log_probability
        return run_ssmcmc(surrogate, settings.size, settings, generator, weight, previous)

    def checks(self, surrogate: SurrogateModel) -> Checks:
        """What the verdict leaves to this kind of surrogate."""
        return far_values.CHECKS

    def parts(self, surrogate: SurrogateModel) -> Config:
        """The sampler, policy, schedule, stopping rule and guard that go with this surrogate."""
        config = self.config
        if not (isinstance(config.policy.allocation, ClimbAllocation) and surrogate.climbing):
            return config
        # In a climb a few calls outdate the fit, and the sample is of little use.
        ssmcmc = replace(config.ssmcmc, size=128, chains=128, steps=2, warmup=1)
        return replace(config, ssmcmc=ssmcmc, refresh=_IN_A_CLIMB)


def _first_output(F: Tensor, U: Tensor) -> Tensor:
    return F[:, 0]


def _learned(model: Any) -> Memory:
    notes = {name: value for name, value in model.named_buffers() if name == "started_at"}
    return dict(model.named_parameters()) | notes
