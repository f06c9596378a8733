import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor

from sale_botorch import SALEAcquisition
from sale_botorch.acquisition import UncertaintyReduction, WeightedVarianceReduction
from tests.surrogates import BOUNDS, KINDS, fit, make, points

SCORES = [
    lambda model, **options: UncertaintyReduction(model, 0.3, **options),
    lambda model, **options: WeightedVarianceReduction(model, points(20, seed=2), **options),
]


@pytest.mark.parametrize("kind", KINDS)
def test_the_proxy_is_its_formula(kind):
    model, X = make(kind), points(6, seed=1).view(2, 3, 1, 2)
    posterior = model.posterior(X)
    expected = (0.3 * posterior.mean + posterior.variance.log() / 2).view(2, 3)
    torch.testing.assert_close(UncertaintyReduction(model, 0.3)(X), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", ["paper", "stock_raw"])
@pytest.mark.parametrize(("q", "tilt", "centred"), [(1, 0, False), (1, 0.4, False), (2, 0.4, True)])
def test_delta_is_the_variance_that_conditioning_removes(kind, q, tilt, centred):
    model, sample, X = make(kind), points(20, seed=2), points(3 * q, seed=1).view(3, q, 2)
    weights = (tilt * model.posterior(sample).mean[:, 0]).softmax(0)

    def weighted_variance(m):
        covariance = m.posterior(sample).distribution.covariance_matrix
        return weights @ covariance.diagonal() - centred * (weights @ covariance @ weights)

    after = [weighted_variance(model.condition_on_observations(x, x[:, :1])) for x in X]
    expected = weighted_variance(model) - torch.stack(after)
    delta = WeightedVarianceReduction(model, sample, tilt, centred)
    torch.testing.assert_close(delta(X), expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("score", SCORES)
def test_gradients_match_differences(score, q):
    X = points(2 * q, seed=1).view(2, q, 2).requires_grad_()
    assert torch.autograd.gradcheck(score(make("paper")), X, atol=1e-4)


@pytest.mark.parametrize("score", SCORES)
def test_a_pending_point_scores_lower(score):
    model, X = make("paper"), points(1, seed=1)
    assert score(model, X_pending=X)(X) < score(model)(X)


@pytest.mark.parametrize("score", SCORES)
def test_scores_follow_a_refit_a_reload_and_a_cast(score):
    model, X = make("stock"), points(3, seed=1).unsqueeze(-2)
    acquisition = score(model)
    saved, before = {k: v.clone() for k, v in acquisition.state_dict().items()}, acquisition(X)
    fit(model)
    torch.testing.assert_close(acquisition(X), score(model)(X))
    assert not torch.allclose(acquisition(X), before)
    acquisition.load_state_dict(saved)
    torch.testing.assert_close(acquisition(X), before)
    torch.testing.assert_close(
        acquisition.to(torch.float32)(X.float()), before.float(), atol=1e-3, rtol=1e-3
    )


@pytest.mark.parametrize("cls", [UncertaintyReduction, WeightedVarianceReduction, SALEAcquisition])
def test_input_constructors_are_registered(cls):
    pending = points(1, seed=5)
    inputs = get_acqf_input_constructor(cls)(
        model=make("stock"), training_data=None, bounds=BOUNDS.T.tolist(), X_pending=pending
    )
    acquisition = cls(**inputs)
    assert torch.equal(acquisition.X_pending, pending)
    assert acquisition(points(3).unsqueeze(-2)).isfinite().all()
