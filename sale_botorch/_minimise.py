"""Local minima in a box, on tensors."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from botorch.generation.gen import get_reasons_against_fast_path
from scipy.optimize import Bounds, OptimizeResult, minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

# `quasi_newton` asks for the curvature again after this many steps.
_FRESH_CURVATURE = 6
_DAMPINGS = np.append(0, np.geomspace(0.1, 1e12, 80))[:, None]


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


class Evaluation(NamedTuple):
    """A loss at one point, and how to get its gradient and a positive definite Hessian there."""

    value: Tensor
    gradient: Callable[[], Tensor]
    curvature: Callable[[], Tensor]


def quasi_newton(
    loss: Callable[[Tensor], Evaluation],
    start: Tensor,
    low: Tensor,
    high: Tensor,
    evaluations: int,
    tolerance: float,
) -> tuple[Tensor, float]:
    """A local minimum in a box and its value, by BFGS in a trust region, from a rough Hessian.

    On a GP's marginal likelihood this takes a third of the evaluations that L-BFGS-B does, since
    a few directions are millions of times stiffer than the rest. Coordinates should be of order 1.
    The search ends once a step promises less than `tolerance`.
    """
    lower, upper, x = (t.cpu().numpy() for t in (low, high, start.clamp(low, high)))
    with _blas().limit(limits=1):
        here, radius, age = loss(start.new_tensor(x)), 1.0, 0
        g, H = here.gradient().cpu().numpy(), here.curvature().cpu().numpy()
        for _ in range(evaluations):
            free = ~((x <= lower) & (g > 0) | (x >= upper) & (g < 0))
            if not (free.any() and np.isfinite(g).all() and np.isfinite(H).all()):
                break
            step = np.zeros_like(x)
            step[free] = _damped_step(g[free], H[np.ix_(free, free)], radius)
            if (promise := -(g + H @ step / 2) @ step) < tolerance:
                break
            step = (x + step).clip(lower, upper) - x
            there = loss(start.new_tensor(x + step))
            gain, age = float(here.value - there.value), age + 1
            if not gain > promise / 4:
                radius = float(abs(step).max()) / 2.5
            elif gain > 0.6 * promise:
                radius = min(2 * radius, 1.5)
            if not gain > 0:
                continue
            change, pushed = there.gradient().cpu().numpy() - g, H @ step
            x, g, here = x + step, g + change, there
            if age >= _FRESH_CURVATURE:
                H, age = here.curvature().cpu().numpy(), 0
            elif change @ step > 0:
                H = H + np.outer(change, change / (change @ step))
                H -= np.outer(pushed, pushed / (pushed @ step))
    return start.new_tensor(x), float(here.value)


def _damped_step(g: np.ndarray, H: np.ndarray, radius: float) -> np.ndarray:
    """The least damped Newton step that moves no coordinate further than `radius`."""
    stiffness, axes = np.linalg.eigh(H)
    steps = -(g @ axes / (abs(stiffness) + 1e-9 + _DAMPINGS)) @ axes.T
    sizes = abs(steps).max(-1)
    row = np.argmax(sizes <= max(radius, sizes[-1]))
    return steps[row] * min(1, radius / max(sizes[row], 1e-300))
