"""SALE as an acquisition function."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.input_constructors import acqf_input_constructor
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import BotorchWarning, UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Generator, Tensor

from sale_botorch._runtime import draw_seed, one_thread, seeded
from sale_botorch.generation.policy import Policy
from sale_botorch.integrations.scores import Score, score_for
from sale_botorch.loop.config import Config
from sale_botorch.models.outputs.model import OutputGP
from sale_botorch.models.scalar.base import check_bounds
from sale_botorch.models.scalar.freezing import ModelReader, same_tensors
from sale_botorch.sampling.ssmcmc import working_sample


class SALEAcquisition(AcquisitionFunction):
    r"""What a batch of calls is worth for learning the posterior.

    Each place in the batch, counted on from the pending points, draws its branch once with the
    allocation rule's probability. The value is the sum over the batch of

    - for BO, the height of a sample path drawn for that place;
    - for UR, log(Δ / V): the share of the posterior-weighted variance that the call removes, given
      the pending points and those before it in the batch.

    Both are lowered where a point lies outside the expected posterior's reach, so that an optimiser
    finds a narrow posterior from anywhere, and where it nearly repeats another call. Of two points
    that teach alike, UR prefers the higher.

    Args:
        model: A fitted model of the log density, or an `OutputGP`.
        bounds: `2 x d`, the box of the posterior. The optimiser's may be narrower.
        X_pending: `m x d` points whose values have not come back.
        likelihood: For an `OutputGP`, and for no other model. It maps `n x m` outputs and `n x d`
            points to `n` log densities, as those of `sale_botorch.likelihoods` do. It needs no
            gradient. `objective` is BoTorch's name for the same.
        policy: The allocation rule and the branches. By default those of `Config()`. If a branch
            only names a point, the value is minus the squared distance to the policy's points.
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
        likelihood: Callable[[Tensor, Tensor], Tensor] | None = None,
        objective: Callable[[Tensor, Tensor], Tensor] | None = None,
        policy: Policy | None = None,
        generator: Generator | None = None,
    ) -> None:
        super().__init__(model)
        if likelihood is not None and objective is not None:
            raise TypeError("likelihood and objective are two names for one argument. Pass one.")
        self.likelihood = objective if likelihood is None else likelihood
        if isinstance(model, OutputGP) != callable(self.likelihood):
            raise UnsupportedError(
                "An OutputGP needs likelihood=, a function of its outputs and the points, and any "
                f"other model must be of the log density itself. This is a {type(model).__name__} "
                f"with likelihood={self.likelihood!r}."
            )
        self._read, self._seen = ModelReader(), list[Tensor]()
        if isinstance(model, OutputGP):
            self._policy, like = policy or Config().emulation.policy, model.train_X
        else:
            self._policy, like = policy or Policy(), self._read(model).X
        self.register_buffer("bounds", check_bounds(bounds, like).clone())
        self.register_buffer("seed", torch.tensor(draw_seed(generator), device=like.device))
        # The surrogate and seed that `_sample` was drawn for, and the pending points of `_score`.
        self._drawn_for: tuple[Any, int] = None, 0
        self._sample = self._pending = like[:0]
        self._score: Score | None = None
        self.set_X_pending(X_pending)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_drawn_for": (None, 0), "_seen": [], "_score": None}

    def _surrogate(self) -> Any:
        """The same object for as long as the model, the likelihood and the bounds hold."""
        if not isinstance(self.model, OutputGP):
            return self._read(self.model, self.bounds)
        if same_tensors(self._seen, contents := [*self.parameters(), *self.buffers()]):
            return self._drawn_for[0]
        surrogate = self.model.surrogate(self.likelihood, self.bounds)  # type: ignore[arg-type]
        self._seen = [tensor.clone() for tensor in contents]
        return surrogate

    @t_batch_mode_transform()  # type: ignore[arg-type]
    def forward(self, X: Tensor) -> Tensor:
        """Score `batch x q x d` points, giving `batch` values."""
        with torch.no_grad(), one_thread():
            surrogate, seed = self._surrogate(), int(self.seed)
            bounds = self.bounds.to(surrogate.X)
            pending = bounds[:0] if self.X_pending is None else self.X_pending.to(bounds)
            if self._drawn_for[0] is not surrogate or self._drawn_for[1] != seed:
                self._sample = working_sample(
                    surrogate, seeded(seed, "sample", device=bounds.device)
                )
                self._drawn_for, self._score = (surrogate, seed), None
            if self._score is None or not torch.equal(pending, self._pending):
                U = (pending - bounds[0]) / (bounds[1] - bounds[0])
                self._score = score_for(self._policy, surrogate, self._sample, U, seed)
                self._pending = pending.clone()
        return self._score(X.to(bounds).flatten(0, -3), bounds).view(X.shape[:-2]).to(X)


@acqf_input_constructor(SALEAcquisition)
def _construct_inputs(
    model: Model,
    bounds: list[tuple[float, float]],
    X_pending: Tensor | None = None,
    posterior_transform: PosteriorTransform | None = None,
    policy: Policy | None = None,
    training_data: Any = None,
    objective: Any = None,
) -> dict[str, Any]:
    Y = getattr(training_data, "Y", None)
    if Y is not None and len(Y) > 1 and Y.mean().abs() < 1e-6 and (Y.std() - 1).abs() < 1e-6:
        warnings.warn(
            "The values have been standardised, so SALEAcquisition takes a flattened log density "
            "for the real one. In Ax, add 'transforms': ax.adapter.registry.MBM_X_trans to the "
            "generator_kwargs, which leaves the values as they are.",
            BotorchWarning,
            stacklevel=2,
        )
    if posterior_transform is not None and not (
        isinstance(posterior_transform, ScalarizedPosteriorTransform)
        and torch.as_tensor(posterior_transform.weights).tolist() == [1.0]
    ):
        raise UnsupportedError(
            "SALEAcquisition needs a model of the log density itself, to be maximised. To minimise "
            "a negative log density in Ax, use sale_botorch.integrations.ax.generation_strategy."
        )
    box = torch.tensor(bounds, dtype=torch.float64).T
    inputs = {"model": model, "bounds": box, "X_pending": X_pending, "policy": policy}
    return inputs | ({"objective": objective} if isinstance(model, OutputGP) else {})
