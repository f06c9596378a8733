"""The search region of the BO branch."""

import torch
from torch import Tensor
from torch.nn import Module

from sale_botorch.models.scalar.base import check_bounds

# Below this share of the box, a direction counts as one in which the sample does not vary.
_DEGENERATE_SD = 1e-12


class SearchRegion(Module):
    r"""The points of the box whose whitened coordinates lie within the sample's quantiles.

    As in the paper, whitening takes the symmetric pseudo-inverse root of the covariance, so a
    direction in which the sample does not vary is left unrestricted.

    Args:
        sample: `s x d` expected-posterior draws.
        bounds: `2 x d`.
        trim: The share α of the sample cut off along each direction, half at either end.

    Example:
        >>> inside = SearchRegion(sample, bounds).contains(X)
    """

    bounds: Tensor
    centre: Tensor
    whitening: Tensor
    limits: Tensor

    def __init__(self, sample: Tensor, bounds: Tensor, trim: float = 0.1) -> None:
        super().__init__()
        device = getattr(sample, "device", None)
        sample = torch.as_tensor(sample, dtype=torch.float64, device=device)
        if sample.ndim != 2 or len(sample) == 0 or not sample.isfinite().all():
            raise ValueError(f"sample must be finite and s x d: got {tuple(sample.shape)}.")
        if not 0 <= trim < 1:
            raise ValueError(f"trim must be at least 0 and below 1, not {trim!r}.")
        bounds = check_bounds(bounds, sample)
        width, centre = bounds[1] - bounds[0], sample.mean(0)
        scaled = (sample - centre) / width / max(len(sample) - 1, 1) ** 0.5
        _, sds, axes = torch.linalg.svd(scaled, full_matrices=False)
        inverse = torch.where(sds > _DEGENERATE_SD, 1 / sds, 0.0)
        whitening = (axes.mT * inverse) @ axes / width.unsqueeze(-1)
        Z = whitening.mT @ (sample - centre).mT
        limits = torch.stack([-_upper_quantile(-Z, trim / 2), _upper_quantile(Z, trim / 2)])
        self.register_buffer("bounds", bounds)
        self.register_buffer("centre", centre)
        self.register_buffer("whitening", whitening)
        self.register_buffer("limits", limits)

    def contains(self, X: Tensor) -> Tensor:
        """Whether `... x d` points lie in the region."""
        Z = (X - self.centre) @ self.whitening
        # The slack keeps a point on a quantile inside, whatever the rounding.
        inside = (Z.clamp(*self.limits.unbind()) - Z).abs_() <= 1e-9
        return (inside & (X.clamp(*self.bounds.unbind()) == X)).all(-1)


def _upper_quantile(Z: Tensor, tail: float) -> Tensor:
    """What `Z.quantile(1 - tail, -1)` gives, without sorting whole rows."""
    rank, fraction = divmod(tail * (Z.shape[-1] - 1), 1)
    top = Z.topk(min(int(rank) + 2, Z.shape[-1])).values
    return top[:, int(rank)].lerp(top[:, -1], fraction)
