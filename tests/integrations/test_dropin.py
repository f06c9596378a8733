import pytest
import torch
from botorch.optim import optimize_acqf

from sale_botorch import Result, SALEAcquisition
from sale_botorch.models import LogDensityGP
from tests.surrogates import BOUNDS, banana, fit, make, points


def optimum(acquisition, q, **options):
    return optimize_acqf(acquisition, BOUNDS, q=q, num_restarts=2, raw_samples=8, **options)[0]


@pytest.mark.parametrize("kind", ["default", "stock", "stock_known_matern"])
def test_joint_sequential_and_pending_batches_agree(kind, generator):
    acquisition = SALEAcquisition(make(kind), BOUNDS, generator=generator)
    joint = optimum(acquisition, 3)
    assert torch.pdist(joint).min() > 0.01
    torch.testing.assert_close(joint, acquisition._queries(3), atol=1e-6, rtol=0)
    torch.testing.assert_close(optimum(acquisition, 3, sequential=True), joint, atol=1e-4, rtol=0)
    acquisition.set_X_pending(joint[:2])
    torch.testing.assert_close(optimum(acquisition, 1), joint[2:], atol=1e-4, rtol=0)


def test_queries_keep_to_the_expected_posterior(generator):
    X = points(40)
    wide = BOUNDS + torch.tensor([[-2.0], [2.0]])
    acquisition = SALEAcquisition(fit(LogDensityGP(X, banana(X), wide)), wide, generator=generator)
    queries = optimize_acqf(acquisition, wide, q=4, num_restarts=1, raw_samples=4)[0]
    assert banana(queries).min() > 25 > banana(wide).max()


def test_it_follows_a_refit_and_restores_from_a_state_dict(generator):
    model = make("stock")
    acquisition = SALEAcquisition(model, BOUNDS, generator=generator)
    saved = {name: value.clone() for name, value in acquisition.state_dict().items()}
    before = optimum(acquisition, 2)
    fit(model)
    assert not torch.allclose(optimum(acquisition, 2), before, atol=1e-3)
    other = SALEAcquisition(make("stock"), BOUNDS, generator=generator)
    other.load_state_dict(saved)
    torch.testing.assert_close(optimum(other, 2), before, atol=1e-5, rtol=0)


def test_a_plain_loop_recovers_the_evidence(generator):
    X = points(8)
    for _ in range(6):
        model = fit(LogDensityGP(X, banana(X), BOUNDS))
        X = torch.cat([X, optimum(SALEAcquisition(model, BOUNDS, generator=generator), 4)])
    result = Result.from_model(fit(LogDensityGP(X, banana(X), BOUNDS)), BOUNDS)
    grid = torch.cartesian_prod(*(torch.linspace(*ends, 400).double() for ends in BOUNDS.T))
    exact = (banana(grid).exp().mean() * 20).log()
    assert result.log_evidence == pytest.approx(exact.item(), abs=0.05)
