"""Whether a simulator that was not declared stochastic is random, by enough to matter.

A smooth function is predicted ever better from calls that lie ever closer. Where that stops, one
call is repeated. Rounding and a solver's errors come out the same again, and randomness does not.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from sale_botorch.models.observations import Observations

# Maps `n x m` outputs and `n x d` points to `n` log densities.
LogDensity = Callable[[Tensor, Tensor], Tensor]

# Calls with outputs that the test needs: four in each of its three groups.
_FEWEST = 12
# Scatter matters if it moves the log likelihood by half a nat, and is a twentieth of the data's
# errors. Both are given as squares.
_MATTERS, _MATTERS_EACH = 0.25, 0.0025
# Among the closest calls, noise shows in three ways. It takes a curvature this many times the
# outputs' spread, over the square of the box, which a smooth model seldom has.
_CURVATURE = 50.0
# A plane misses by this share of what the nearest call does, where pure noise gives 0.7.
_PLANE = 0.35
# And it misses by this share of what it does among calls that lie further apart.
_FLAT = 0.3
# Outputs that the likelihood cannot weigh differ if they do so by this share of their size.
_DIFFERENT = 1e-3


def _usable(data: Observations, columns: tuple[int, ...]) -> tuple[Tensor, Tensor, Tensor]:
    assert data.outputs is not None
    rows = data.outputs.isfinite().all(-1).nonzero()[:, 0]
    return rows, data.X[rows][:, list(columns)], data.outputs[rows]


def _matters(data: Observations, log_density: LogDensity, A: Tensor, B: Tensor) -> bool:
    """Whether most pairs of `s x m` outputs lie apart, in units of the data's errors."""
    best = data.X[data.y.nan_to_num(-torch.inf).argmax()]
    values = log_density(torch.cat([A, B, (A + B) / 2]), best.expand(3 * len(A), -1)).view(3, -1)
    # Half the squared distance of two runs, by a second difference, is the variance of one.
    variance = 2 * (values[0] + values[1] - 2 * values[2]).abs()
    large = variance > max(_MATTERS, _MATTERS_EACH * A.shape[-1])
    differ = (A - B).norm(dim=-1) > _DIFFERENT * A.norm(dim=-1)
    return bool(2 * torch.where(variance.isfinite(), large, differ).sum() > len(A))


def repeated_pair(data: Observations, columns: tuple[int, ...]) -> tuple[int, int] | None:
    """The rows of two calls at one point: the two that differ most, if there are several."""
    rows, U, F = _usable(data, columns)
    if not len(rows):
        return None
    places = U.unique(dim=0, return_inverse=True)[1]
    order = torch.arange(len(U), device=U.device)
    firsts = order.scatter_reduce(0, places, order, "amin", include_self=False)[places]
    if not len(later := order[firsts != order]):
        return None
    second = later[(F[later] - F[firsts[later]]).norm(dim=-1).argmax()]
    return int(rows[firsts[second]]), int(rows[second])


def differ(data: Observations, log_density: LogDensity, pair: tuple[int, int]) -> bool:
    """Whether two calls at one point show scatter that matters."""
    assert data.outputs is not None
    first, second = data.outputs[list(pair)].split(1)
    return not torch.equal(first, second) and _matters(data, log_density, first, second)


def rough_call(data: Observations, log_density: LogDensity, columns: tuple[int, ...]) -> int | None:
    """The row of a call to repeat, if the closest calls look like noise that matters."""
    rows, U, F = _usable(data, columns)
    if len(U) < _FEWEST:
        return None
    distances = torch.cdist(U, U, compute_mode="donot_use_mm_for_euclid_dist")
    count = min(len(columns) + 3, len(U) - 1)
    radii, near = distances.fill_diagonal_(torch.inf).topk(count, largest=False)
    # The weights with which a plane through its neighbours, the nearest above all, predicts a call.
    offsets = (U[near] - U.unsqueeze(1)) / radii[:, -1:, None].clamp_min(1e-300)
    emphasis = (radii[:, :1] / radii).nan_to_num(1).square().clamp_min(1e-6)
    design = torch.cat([torch.ones_like(offsets[..., :1]), offsets], -1) * emphasis.unsqueeze(-1)
    weights = torch.linalg.pinv(design, rtol=1e-8)[:, 0] * emphasis
    norms = (1 + weights.square().sum(-1)).sqrt()
    misses = (F - torch.zeros_like(distances).scatter(1, near, weights) @ F) / norms.unsqueeze(-1)
    sizes, bends = misses.norm(dim=-1), (weights.abs() * radii.square()).sum(-1) / norms
    closest, further, _ = bends.argsort(stable=True).tensor_split(3)
    changes, typical = (F - F[near[:, 0]]).norm(dim=-1), sizes[closest].median()
    rough = (
        (sizes / bends)[closest].median() > _CURVATURE * F.std(0).norm()
        and typical > _PLANE * changes[closest].median()
        and typical > _FLAT * sizes[further].median()
    )
    # Two runs differ by √2 times the scatter of one.
    others = (F - 2**0.5 * misses)[closest].clamp(*F.aminmax(dim=0))
    if not (rough and _matters(data, log_density, F[closest], others)):
        return None
    return int(rows[closest[sizes[closest].argmax()]])
