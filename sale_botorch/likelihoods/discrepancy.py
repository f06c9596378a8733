"""A Matérn-3/2 process along the data, integrated out by a Kalman filter in linear time.

The process f has variance 1, and with g = f + f' length / √3 it is Markov (Hartikainen and Särkkä,
2010). Over a step of x = √3 Δ / length, the mean of (f, g) becomes exp(-x) (f + x g, g). What is
seen of it is w[i] = now[i] f[i] - before[i] f[i - 1] + N(0, 1), which covers AR(1) errors too.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

# The covariance of (f, g) when no datum is known.
STATIONARY = ((1.0, 1.0), (1.0, 2.0))
# After a step of this many lengths nothing is remembered, to double precision.
FORGOTTEN = 50.0
# Stretches of the data are filtered side by side until each operation has this many numbers, below
# which Python's own time is the larger part.
WIDTH = 4096


class Observed(NamedTuple):
    """The filter's input, each `... x k`. `x` is the step that leads to each datum."""

    w: Tensor
    x: Tensor
    now: Tensor
    before: Tensor | None


def scaled_steps(steps: np.ndarray, linked: np.ndarray, length: Tensor) -> Tensor:
    """The `... x k` steps x, from `k - 1` distances. A series begins with nothing remembered."""
    x = math.sqrt(3) * length.new_tensor(np.r_[1.0, steps]) / length
    starts = torch.from_numpy(np.r_[True, ~linked]).to(x.device)
    return x.clamp_max(FORGOTTEN).masked_fill(starts, FORGOTTEN)


def innovations(seen: Observed) -> tuple[Tensor, Tensor]:
    """Each datum less its prediction from those before it, and that prediction's sd."""
    shape, rows = _in_lanes(seen, 1)
    zero = torch.zeros_like(rows.w[0])
    errors, variances, _, _ = _filter(rows, zero.new_zeros(2, 1, *zero.shape), (zero, zero, zero))
    return errors[:, 0, 0].T.reshape(shape), variances[:, 0].sqrt().T.reshape(shape)


def deviance(seen: Observed) -> Tensor:
    """-2 log p(w) - k log 2π, for each row.

    Each stretch of the data is filtered as if the state at its start were known, which leaves a
    quadratic in that state. The stretches are then joined by integrating those states out.
    """
    *batch, k = torch.broadcast_shapes(seen.w.shape, seen.x.shape, seen.now.shape)
    lanes = max(min(WIDTH // max(math.prod(batch), 1), math.isqrt(k // 2)), 1)
    if lanes == 1:
        errors, sd = innovations(seen)
        return ((errors / sd).square() + 2 * sd.log()).sum(-1)
    shape, rows = _in_lanes(seen, lanes)
    one = torch.ones_like(rows.w[0])
    # The mean has three columns: what the data add, and what f and g at the start add.
    start = one * one.new_tensor([[0, 1, 0], [0, 0, 1]])[..., None, None]
    errors, variances, means, known = _filter(rows, start, (one, one, 2 * one))
    weighted = errors / variances[:, None]
    quadratic = torch.stack([(weighted * errors[:, [j]]).sum(0) for j in range(3)])
    stationary = one.new_tensor(STATIONARY)[..., None]
    left = stationary[..., None] - torch.stack([torch.stack(known[:2]), torch.stack(known[1:])])
    total, mean, cov = variances.log().sum((0, 1)), one.new_zeros(2, 1, 1), stationary
    for form, end, noise in zip(*(t.unbind(2) for t in (quadratic, means, left)), strict=True):
        part, mean, cov = _integrate(form, mean, cov)
        total, carry = total + part, end[:, 1:]
        mean = end[:, :1] + _times(carry, mean)
        cov = noise + _times(_times(carry, cov), carry.transpose(0, 1))
    return total.reshape(shape[:-1])


def draw(x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The process at `n x k` steps."""
    p, q = np.exp(-x), x * np.exp(-x)
    # The Cholesky factor of what each step adds to the covariance of (g, f).
    of_g = np.sqrt(-2 * np.expm1(-2 * x))
    shared = (1 - p * (p + 2 * q)) / np.where(of_g > 0, of_g, 1)
    of_f = np.sqrt(np.maximum(1 - (p + q) ** 2 - q**2 - shared**2, 0))
    first, second = rng.standard_normal((2, *x.shape))
    f, g = shared * first + of_f * second, of_g * first
    for i in range(1, x.shape[1]):
        f[:, i] += p[:, i] * f[:, i - 1] + q[:, i] * g[:, i - 1]
        g[:, i] += p[:, i] * g[:, i - 1]
    return f


def _in_lanes(seen: Observed, lanes: int) -> tuple[torch.Size, Observed]:
    """The shape of the input, and the input as `steps x lanes x rows`, padded with empty data."""
    shape = torch.broadcast_shapes(*(part.shape for part in seen if part is not None))

    def split(part: Tensor) -> Tensor:
        rows = torch.nn.functional.pad(
            part.expand(shape).reshape(-1, shape[-1]), (0, -shape[-1] % lanes)
        )
        return rows.view(len(rows), lanes, rows.shape[-1] // lanes).permute(2, 1, 0).contiguous()

    before = None if seen.before is None else split(seen.before)
    return shape, Observed(split(seen.w), split(seen.x), split(seen.now), before)


def _filter(
    seen: Observed, mean: Tensor, known: tuple[Tensor, Tensor, Tensor]
) -> tuple[Tensor, Tensor, Tensor, tuple[Tensor, Tensor, Tensor]]:
    """The prediction errors and variances of all steps, and the last state.

    The state is its `2 x columns` mean, of which the first column sees the data, and how far the
    variances of f, of f with g, and of g lie below the stationary ones.
    """
    (f, g), (ff, fg, gg) = mean, known
    decay = (-seen.x).exp()
    sees_data = mean.new_tensor([1, 0, 0][: len(f)])[:, None, None]
    earlier = [None] * len(decay) if seen.before is None else seen.before
    errors, variances = [], []
    for w, p, q, a, b in zip(seen.w, decay, decay * seen.x, seen.now, earlier, strict=True):
        left, right = torch.addcmul(p * ff, q, fg), torch.addcmul(p * fg, q, gg)
        new_f, new_ff, new_fg = (
            torch.addcmul(p * f, q, g),
            torch.addcmul(p * left, q, right),
            p * right,
        )
        # The covariances of this datum with f and g.
        with_f, with_g = (
            torch.addcmul(a, a, new_ff, value=-1),
            torch.addcmul(a, a, new_fg, value=-1),
        )
        error = torch.addcmul(sees_data * w, a, new_f, value=-1)
        if b is None:
            variance = a * with_f
        else:
            lagged = p + q - left
            with_f, with_g = with_f - b * lagged, with_g - b * p * (1 - fg)
            variance, error = (
                a * with_f - b * (a * lagged - b * (1 - ff)),
                torch.addcmul(error, b, f),
            )
        variance = variance.clamp_min(0) + 1
        gain_f, gain_g = with_f / variance, with_g / variance
        f, g = torch.addcmul(new_f, gain_f, error), torch.addcmul(p * g, gain_g, error)
        ff, fg = torch.addcmul(new_ff, gain_f, with_f), torch.addcmul(new_fg, gain_f, with_g)
        gg = torch.addcmul(p * p * gg, gain_g, with_g)
        errors.append(error)
        variances.append(variance)
    return torch.stack(errors), torch.stack(variances), torch.stack([f, g]), (ff, fg, gg)


def _integrate(form: Tensor, mean: Tensor, cov: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """-2 log E exp(-(1, u)' form (1, u) / 2) for u ~ N(mean, cov), and the posterior of u."""
    linear, curvature = form[1:, :1], form[1:, 1:]
    (a, b), (c, d) = _times(cov, curvature)
    a, d = a + 1, d + 1
    determinant = (a * d - b * c).clamp_min(1)
    cov = _times(torch.stack([d, -b, -c, a]).unflatten(0, (2, 2)) / determinant, cov)
    slope = linear + _times(curvature, mean)
    step = _times(cov, slope)
    least = form[0, 0] + ((linear + slope) * mean - slope * step).sum((0, 1))
    return least.clamp_min(0) + determinant.log(), mean - step, cov


def _times(left: Tensor, right: Tensor) -> Tensor:
    """The products of 2 x 2 matrices whose batch is the last axis, where it is fastest."""
    return torch.addcmul(left[:, :1] * right[:1], left[:, 1:], right[1:])
