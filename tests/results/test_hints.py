import math

import pytest
import torch

from sale_botorch.results.hints import sign_is_reversed

GRID = torch.cartesian_prod(*2 * [torch.linspace(0, 1, 700).double()])


def decay_misfit(U):
    t = torch.linspace(0, 3, 10).double()
    model = 2 * U[:, 1:] * (-3 * U[:, :1] * t).exp()
    return ((model - (-t).exp()) / 0.3).square().sum(-1)


@pytest.mark.parametrize(
    ("function", "reversed_"),
    [
        (lambda U: 50 * (U - 0.55).square().sum(-1), True),
        (lambda U: 50 * (U - 0.5).square().sum(-1) - 1000, True),
        (decay_misfit, True),
        (lambda U: -50 * (U - 0.55).square().sum(-1), False),
        (lambda U: -40 * U.sum(-1), False),
        (lambda U: 100 - 40 * U.sum(-1) - 30 * U.square().sum(-1), False),
        (lambda U: -3 * (U + 0.01).log().sum(-1), False),
        (lambda U: 30 * (math.tau * U).cos().sum(-1), False),
        (lambda U: 1e4 - 5000 * (U - 0.05).square().sum(-1), False),
    ],
)
def test_a_reversed_sign_is_told_from_a_true_posterior_on_the_bounds(
    function, reversed_, generator
):
    draws = GRID[torch.multinomial(function(GRID).softmax(0), 4000, True, generator=generator)]
    U = torch.cat([torch.rand(15, 2, generator=generator).double(), draws[:25]])
    assert sign_is_reversed(U, function(U), draws) == reversed_
