import pytest
import torch
from scipy.optimize import lsq_linear

from sale_botorch._minimise import Evaluation, quasi_newton
from sale_botorch._newton import newton

CENTRE = torch.tensor([0.3, 0.6, 0.5], dtype=torch.float64)
# A thin ridge: the stiffest axis is a million times the softest.
ROOT = torch.tensor([[1000.0, 1000, 0], [0, 30, -30], [1, -1, -1]], dtype=torch.float64)
START, SCALE = torch.full_like(CENTRE, 0.9), torch.full_like(CENTRE, 0.1)


def ridge(U):
    return -((U - CENTRE) @ ROOT.T).square().sum(-1) / 2


def test_it_finds_the_top_of_a_thin_ridge_and_its_curvature():
    top = newton(ridge, START, SCALE)
    assert top.value == pytest.approx(0, abs=0.01)
    torch.testing.assert_close(top.curvature, ROOT.T @ ROOT, atol=0.5, rtol=1e-4)


def test_it_slides_along_a_bound():
    # With u0 held at 1, the best u1 is 0.5.
    top = newton(lambda U: 50 * U[:, 0] - 90 * (U[:, 1] - U[:, 0] / 2) ** 2, START[:2], SCALE[:2])
    assert top.point.tolist() == pytest.approx([1, 0.5], abs=1e-3)


def test_it_stops_short_of_zero_density():
    top = newton(lambda U: (99 * U[:, 0]).where(U[:, 0] < 0.5, -torch.inf), CENTRE[:1], SCALE[:1])
    assert 0.48 < top.point < 0.5


@pytest.mark.parametrize("value", [0.0, -torch.inf])
def test_it_stays_where_nothing_shows_the_way(value):
    assert torch.equal(newton(lambda U: 0 * U[:, 0] + value, START, SCALE).point, START)


@pytest.mark.parametrize("ceiling", [1.0, 0.45])
def test_quasi_newton_ends_where_scipy_does_from_a_rough_curvature(ceiling):
    def loss(x):
        stiffness = ROOT.T @ ROOT
        rough = 2 * stiffness + torch.eye(3)
        return Evaluation(-ridge(x), lambda: stiffness @ (x - CENTRE), lambda: rough)

    low, high = torch.zeros_like(START), torch.full_like(START, ceiling)
    x, value = quasi_newton(loss, START, low, high, 60, 1e-9)
    theirs = lsq_linear(ROOT.numpy(), (ROOT @ CENTRE).numpy(), (0, ceiling), method="bvls")
    assert x.tolist() == pytest.approx(theirs.x, abs=1e-3)
    assert value == pytest.approx(theirs.cost, abs=1e-4)
