import numpy as np
import pytest
import torch
from scipy.optimize import lsq_linear

from sale_botorch.models.domain import Domain
from sale_botorch.models.outputs.target import Target
from sale_botorch.search.local_model import LocalModel, step_length
from sale_botorch.search.optimum import Optimum

RNG = np.random.default_rng(0)
A, NOISE = torch.tensor(RNG.normal(size=(40, 3))), torch.tensor(RNG.normal(size=40))
CENTRE, SD = torch.full((3,), 0.5, dtype=torch.float64), 0.01


def model_of(observed, function=lambda X: X @ A.mT, radius=4.0):
    X = CENTRE + 0.01 * torch.tensor(np.random.default_rng(1).normal(size=(6, 3)))
    target = Target(lambda F, _: -((F - observed) / SD).square().sum(-1) / 2, (0, 1, 2))
    return LocalModel(target, X, function(X), CENTRE, function(CENTRE[None])[0], radius, False)


@pytest.mark.parametrize("truth", [(0.2, 0.7, 0.4), (0.2, 1.3, 0.4)])
def test_a_long_step_on_linear_outputs_is_scipys_bounded_least_squares(truth):
    observed = A @ A.new_tensor(truth)
    step = model_of(observed, radius=0.5).step(8.0, Domain().permits)
    np.testing.assert_allclose(step.point, lsq_linear(A, observed, (0, 1)).x, atol=0.01)


def test_a_step_keeps_to_the_trust_region_and_the_constraint():
    model = model_of(A @ A.new_tensor([0.1, 0.9, 0.1]), radius=0.1)
    assert step_length(model.offsets(model.step(1.0, Domain().permits).point)) == pytest.approx(1)
    assert model.step(1.0, lambda X: X[:, 1] <= 0.52).point[1] <= 0.52


def test_outputs_that_grow_exponentially_are_followed_on_their_log():
    model = model_of(NOISE, lambda X: (5 * X @ A.mT).exp(), radius=0.1)
    far = CENTRE[None] + 0.2
    torch.testing.assert_close(model.predict(far), (5 * far @ A.mT).exp(), rtol=0.02, atol=0)


def test_a_gaussians_residuals_are_read_from_its_values_alone():
    optimum = Optimum(model_of(A @ CENTRE + SD * NOISE))
    torch.testing.assert_close(optimum.residuals, NOISE, atol=1e-3, rtol=0)
    assert optimum.doubt == ""


def test_outputs_that_have_vanished_still_show_their_misfit():
    def vanished(X):
        return torch.cat([X @ A[:30].mT, 1e-30 * (X @ A[30:].mT).exp()], -1)

    observed = torch.cat([A[:30] @ CENTRE, torch.ones(10)])
    assert "misses the data" in Optimum(model_of(observed, vanished)).doubt


def test_a_pattern_and_a_plateau_are_reasons_for_doubt():
    wave = torch.linspace(0, 6, 40).double().sin()
    assert "pattern" in Optimum(model_of(A @ CENTRE + SD * wave)).doubt
    blind = A * A.new_tensor([1, 0, 1])
    optimum = Optimum(model_of(blind @ CENTRE + SD * NOISE, lambda X: X @ blind.mT))
    assert optimum.flat.tolist() == [False, True, False] and "plateau" in optimum.doubt
