"""SALE as an acquisition function."""

from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Generator, Tensor

from sale_botorch._runtime import draw_seed, one_thread, seeded
from sale_botorch.generation.policy import Policy
from sale_botorch.generation.strategies import SALESampling
from sale_botorch.models.base import check_bounds
from sale_botorch.models.freezing import ModelReader
from sale_botorch.models.frozen import FrozenGP
from sale_botorch.sampling.ssmcmc import working_sample

# Distances count in millionths of the box, so that an optimiser's absolute tolerances stop it well
# within the width of a narrow posterior.
_RESOLUTION = 1e-6


class SALEAcquisition(AcquisitionFunction):
    r"""An acquisition function whose maximiser is SALE's next batch of queries.

    SALE draws its queries, and no fixed score over the box ranks points as it does. So this runs
    `SALESampling` once for the model and the pending points, and returns minus the squared
    distance to what that chose. Its value means nothing else.

    Args:
        model: A fitted model of the log density.
        bounds: `2 x d`.
        X_pending: `m x d` points whose values have not come back.
        policy: The parts that choose a point. By default those of `Config()`.
        generator: Seeds the draws. By default torch's global generator does.

    Example:
        >>> acquisition = SALEAcquisition(model, bounds)
        >>> X_next, _ = optimize_acqf(acquisition, bounds, q=4, num_restarts=1, raw_samples=16)
    """

    bounds: Tensor
    seed: Tensor

    def __init__(
        self,
        model: Model,
        bounds: Tensor,
        X_pending: Tensor | None = None,
        *,
        policy: Policy | None = None,
        generator: Generator | None = None,
    ) -> None:
        super().__init__(model)
        self._policy, self._read = policy, ModelReader()
        like = self._read(model).X
        self.register_buffer("bounds", check_bounds(bounds, like).clone())
        self.register_buffer("seed", torch.tensor(draw_seed(generator), device=like.device))
        # What `_sample` was drawn for, and the pending points that `_targets` follow.
        self._drawn_for: tuple[FrozenGP, int] | None = None
        self._sample = self._pending = self._targets = like[:0]
        self.set_X_pending(X_pending)

    def _queries(self, q: int) -> Tensor:
        gp, seed = self._read(self.model, self.bounds), int(self.seed)
        pending = gp.X[:0] if self.X_pending is None else self.X_pending.to(gp.X)
        if self._drawn_for != (gp, seed):
            draws = working_sample(gp, seeded(seed, "sample", device=gp.X.device))
            self._drawn_for, self._sample = (gp, seed), gp.from_unit(draws)
            self._pending, self._targets = pending, gp.X[:0]
        if not torch.equal(pending, self._pending):
            self._pending, self._targets = pending.clone(), gp.X[:0]
        while len(self._targets) < q:
            before = torch.cat([pending, self._targets])
            generator = seeded(seed, len(before), device=gp.X.device)
            sampling = SALESampling(
                gp, gp.bounds, policy=self._policy, X_pending=before, generator=generator
            )
            self._targets = torch.cat([self._targets, sampling(self._sample)])
        return self._targets[:q]

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x d` points, giving `batch` values that are 0 at SALE's queries."""
        with torch.no_grad(), one_thread():
            queries = self._queries(X.shape[-2])
        unit = _RESOLUTION * (self.bounds[1] - self.bounds[0])
        return -((X - queries) / unit).square().sum((-2, -1)).to(X)


@acqf_input_constructor(SALEAcquisition)
def _construct_inputs(
    model: Model,
    bounds: list[tuple[float, float]],
    X_pending: Tensor | None = None,
    posterior_transform: PosteriorTransform | None = None,
    policy: Policy | None = None,
) -> dict[str, Any]:
    if posterior_transform is not None and not (
        isinstance(posterior_transform, ScalarizedPosteriorTransform)
        and torch.as_tensor(posterior_transform.weights).tolist() == [1.0]
    ):
        raise UnsupportedError(
            "SALEAcquisition needs a model of the log density itself, to be maximised. To minimise "
            "a negative log density in Ax, use sale_botorch.integrations.ax.generation_strategy."
        )
    box = torch.tensor(bounds, dtype=torch.float64).T
    return {"model": model, "bounds": box, "X_pending": X_pending, "policy": policy}
