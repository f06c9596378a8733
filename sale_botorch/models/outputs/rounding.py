"""How much of the outputs' roughness is known to be rounding, or a solver's noise.

The emulator's errors include that, but also jumps and whatever else it cannot follow. Only the
first kind is averaged out by more calls, so only it is left out of the posterior's error.
"""

import torch
from torch import Tensor

# Rounding to more digits than this is too fine to matter to any likelihood of real data.
_MOST_DIGITS = 6
# Calls this close, in radii of the local set, are replicates.
_REPLICATE = 3e-4


def rounding_variance(F: Tensor) -> Tensor:
    """The `m` variances of the rounding that `n x m` outputs show, or 0 where they show none."""
    exponents = F.abs().clamp_min(1e-300).log10().floor().amax(0)
    variance = torch.zeros_like(exponents)
    for digits in range(_MOST_DIGITS, 0, -1):
        # The step of the largest value, of which those with a finer one are multiples by chance.
        step = 10 ** (exponents + 1 - digits)
        largest = F.abs() >= 10**exponents
        whole = ((F / step - (F / step).round()).abs() < 1e-6) | ~largest
        variance = torch.where(whole.all(0), step**2 / 12, variance)
    return variance


def replicate_variance(Z: Tensor, F: Tensor) -> Tensor:
    """The `m` variances of outputs between replicates among `n x k` scaled points, or zeros."""
    distances = torch.cdist(Z, Z, compute_mode="donot_use_mm_for_euclid_dist")
    first, second = (distances < _REPLICATE).triu(1).nonzero().unbind(-1)
    return (F[first] - F[second]).square().sum(0) / (2 * max(len(first), 1))
