import torch

from sale_botorch.models.frame import climbing, high_level


def test_a_gaussians_level_lies_a_fixed_depth_below_its_best_value(generator):
    Z = 1.5 * torch.randn(200, 4, generator=generator).double()
    y = -Z.square().sum(-1) / 2
    assert high_level(0.5 + Z / 100, y) == y.max() - 18 and not climbing(0.5 + Z / 100, y)


def test_calls_in_a_funnels_neck_leave_its_bulk_high_and_end_the_climb(generator):
    scale = torch.cat([torch.logspace(0, -0.3, 80), torch.logspace(-3, -5, 30)]).double()[:, None]
    Z = torch.randn(110, 6, generator=generator).double()
    U, y = (
        torch.cat([scale, 0.5 + scale * Z / 10], -1),
        -6 * scale[:, 0].log() - Z.square().sum(-1) / 2,
    )
    assert y.max() - y[:80].max() > 50
    assert (y[:80] > high_level(U, y)).double().mean() > 0.9 and not climbing(U, y)


def test_a_run_climbs_while_few_calls_are_high_or_the_best_still_rises(generator):
    U, steps = torch.rand(40, 2, generator=generator).double(), torch.arange(40.0).double()
    assert climbing(U, 100 * steps.flip(0)) and climbing(U, steps)
    assert not climbing(U, steps.flip(0))
