"""SALE's policy as BoTorch sampling strategies."""

import torch
from botorch.generation.sampling import SamplingStrategy
from botorch.models.model import Model
from torch import Generator, Tensor

from sale_botorch._checks import check_size
from sale_botorch._runtime import on_device, one_thread
from sale_botorch.generation.annealed import AnnealedObjective
from sale_botorch.generation.policy import Policy
from sale_botorch.generation.unguided import FixedAllocation
from sale_botorch.models.domain import Domain
from sale_botorch.models.scalar.base import check_bounds
from sale_botorch.models.scalar.freezing import ModelReader
from sale_botorch.sampling.esa import ESA
from sale_botorch.sampling.ssmcmc import working_sample


class SALESampling(SamplingStrategy):
    r"""SALE's next queries: the allocation rule over the BO and the UR branch.

    Args:
        model: A fitted model of the log density.
        bounds: `2 x d`.
        policy: The parts that choose a point. By default those of `Config()`.
        X_pending: `m x d` points whose values have not come back.
        generator: The source of randomness. By default torch's global one seeds each call.

    Example:
        >>> sample = sample_expected_posterior(model, bounds, 500)
        >>> X_next = SALESampling(model, bounds)(sample, num_samples=4)
    """

    bounds: Tensor

    def __init__(
        self,
        model: Model,
        bounds: Tensor,
        *,
        policy: Policy | None = None,
        X_pending: Tensor | None = None,
        generator: Generator | None = None,
    ) -> None:
        super().__init__()
        self.model, self.X_pending = model, X_pending
        self._policy, self._generator, self._read = policy or Policy(), generator, ModelReader()
        self.register_buffer("bounds", check_bounds(bounds, self._read(model).X).clone())

    def forward(self, X: Tensor | None = None, num_samples: int = 1) -> Tensor:
        """Choose points, each with those before it pending.

        Args:
            X: `batch x s x d` expected-posterior draws. By default they are drawn here.
            num_samples: How many points to choose.

        Returns:
            `batch x num_samples x d` points.
        """
        check_size("num_samples", num_samples)
        if isinstance(X, Tensor) and X.ndim > 2:
            return torch.stack([self.forward(sample, num_samples) for sample in X])
        with torch.no_grad(), one_thread():
            gp, domain = self._read(self.model, self.bounds), Domain()
            generator, nothing = on_device(self._generator, gp.X), gp.X[:0]
            if X is None:
                sample = working_sample(gp, generator)
            else:
                sample = gp.to_unit(gp.check_points(X, "X")).clamp(0, 1)
            pending = nothing
            if self.X_pending is not None and len(self.X_pending):
                pending = gp.to_unit(gp.check_points(self.X_pending, "X_pending"))
            for _ in range(num_samples):
                choice = self._policy.choose(gp, sample, pending, nothing, domain, generator)
                pending = torch.cat([pending, choice.point.unsqueeze(0)])
            points = gp.from_unit(pending[-num_samples:])
            return points.to(X) if isinstance(X, Tensor) else points


class AnnealedObjectiveSampling(SALESampling):
    r"""The BO branch alone: draws from the annealed objective E_f[exp(f / τ) / Z_τ(f)] by ESA.

    The input, an expected-posterior sample, gives the search region, the starting points and the
    proposals' shape. A draw that would repeat a call gives way to the UR branch's point.

    Args:
        model: A fitted model of the log density.
        bounds: `2 x d`.
        esa: The sampler's settings. By default the paper's.
        trim: The search region's trimming level α.
        X_pending: `m x d` points whose values have not come back.
        generator: The source of randomness. By default torch's global one seeds each call.

    Example:
        >>> X_next = AnnealedObjectiveSampling(model, bounds)(sample)
    """

    def __init__(
        self,
        model: Model,
        bounds: Tensor,
        *,
        esa: ESA | None = None,
        trim: float = 0.1,
        X_pending: Tensor | None = None,
        generator: Generator | None = None,
    ) -> None:
        policy = Policy(FixedAllocation(1.0), AnnealedObjective(esa or ESA()), trim=trim)
        super().__init__(model, bounds, policy=policy, X_pending=X_pending, generator=generator)
