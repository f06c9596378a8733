"""L-BFGS-B on tensors."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from botorch.generation.gen import get_reasons_against_fast_path
from scipy.optimize import Bounds, OptimizeResult, minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor


@cache
def _blas() -> ThreadpoolController:
    # BoTorch's wrapper finds the loaded libraries again on every call, which takes milliseconds.
    return ThreadpoolController().select(user_api="blas")


def minimise(
    loss: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    low: Tensor,
    high: Tensor,
    iterations: int,
    tolerance: float,
) -> Tensor:
    """A local minimum in a box of a function that returns its value and gradient.

    The search ends once three steps together gain less than `tolerance`. SciPy's own test is
    relative to the value, which for a log density is arbitrary.
    """
    values: list[float] = []

    def wrapped(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = loss(start.new_tensor(x))
        return float(value), gradient.cpu().numpy()

    def watch(intermediate_result: OptimizeResult) -> None:
        values.append(intermediate_result.fun)
        if len(values) > 3 and values[-4] - values[-1] < tolerance:
            raise StopIteration

    with _blas().limit(limits=1):
        result = minimize(
            wrapped,
            start.clamp(low, high).cpu().numpy(),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(low.cpu().numpy(), high.cpu().numpy()),
            callback=watch,
            options={"maxiter": iterations, "maxfun": 2 * iterations, "maxls": 10, "ftol": 1e-13},
        )
    return start.new_tensor(result.x)


def minimise_each(
    loss: Callable[[Tensor], tuple[Tensor, Tensor]],
    starts: Tensor,
    low: Tensor,
    high: Tensor,
    iterations: int,
    tolerance: float,
) -> Tensor:
    """A local minimum in a box from each of `b x d` starts, with the loss taken in batches.

    A search ends once a step gains less than `tolerance`, relative to the loss if that exceeds 1.
    """
    starts = starts.clamp(low, high)
    if get_reasons_against_fast_path("L-BFGS-B", True, {}, None):
        # BoTorch's batched solver reaches into SciPy, and refuses versions that it has not met.
        def single(x: Tensor) -> tuple[Tensor, Tensor]:
            value, gradient = loss(x.unsqueeze(0))
            return value[0], gradient[0]

        return torch.stack([minimise(single, x, low, high, iterations, tolerance) for x in starts])
    from botorch.optim.batched_lbfgs_b import fmin_l_bfgs_b_batched

    def wrapped(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = loss(starts.new_tensor(X))
        return values.cpu().numpy(), gradients.cpu().numpy()

    box = list(zip(low.tolist(), high.tolist(), strict=True))
    with _blas().limit(limits=1):
        found, *_ = fmin_l_bfgs_b_batched(
            wrapped, starts.cpu().numpy(), box, factr=None, ftol=tolerance, maxiter=iterations
        )
    return starts.new_tensor(found)
