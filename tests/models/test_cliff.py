import pytest
import torch

from sale_botorch.loop.config import Config
from sale_botorch.loop.learning import Learner
from sale_botorch.models.observations import Observations

DROPS = {
    "low step": lambda t: 2.5 * (t > 0),
    "penalty": lambda t: 1e10 * (t > 0),
    "ramp": lambda t: 20 * t.clamp_min(0),
    "wall": lambda t: 200 * t.clamp_min(0).square(),
}


def target(U, drop):
    Z = 10 * U - 5
    return -Z.square().sum(-1) / 2 - 0.1 * Z[:, 0] ** 4 - drop(Z.sum(-1) - 0.5)


def fitted(drop, generator, config=None, noise=0.0):
    U = 0.5 + 0.12 * torch.randn(90, 2, generator=generator).double()
    y = target(U, drop) + noise * torch.randn(90, generator=generator)
    data = Observations(U, y, 0 * y)
    with torch.no_grad():
        surrogate = Learner(2, config or Config()).fit(data, {})[0]
    return surrogate, surrogate.domain(data, None)


@pytest.mark.parametrize("kind", DROPS)
def test_a_cliff_is_found_and_its_density_is_right(kind, generator):
    surrogate, domain = fitted(DROPS[kind], generator)
    grid = torch.cartesian_prod(*2 * [torch.linspace(0.15, 0.85, 80).double()])
    ours, true = surrogate.mean(grid) - domain.drop(grid), target(grid, DROPS[kind])
    assert domain.cliff is not None
    assert (ours.softmax(0) - true.softmax(0)).abs().sum() / 2 < 0.04


@pytest.mark.parametrize("noise", [0.0, 0.7])
def test_neither_a_smooth_shape_nor_noise_makes_a_cliff(noise, generator):
    assert fitted(lambda t: t.sin(), generator, noise=noise)[1].cliff is None


def test_the_papers_model_has_no_cliffs(generator):
    assert fitted(DROPS["low step"], generator, Config.paper())[1].cliff is None
