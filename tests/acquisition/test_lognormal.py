import math

import pytest
import torch
from scipy import stats

from sale_botorch.acquisition import LogNormalVariance, UncertaintyReduction
from tests.surrogates import line_model, make, points


@pytest.mark.parametrize("kind", ["paper", "stock_raw"])
def test_the_scores_are_the_variance_and_the_entropy_of_a_log_normal(kind):
    model, X = make(kind), points(6, seed=1).unsqueeze(-2)
    with torch.no_grad():
        posterior = model.posterior(X)
    mean, sd = posterior.mean.flatten().numpy(), posterior.variance.flatten().sqrt().numpy()
    law = stats.lognorm(sd, scale=math.e**mean)
    assert LogNormalVariance(model)(X).exp().numpy() == pytest.approx(law.var(), rel=1e-3)
    entropy = UncertaintyReduction(model, 1.0)(X) + math.log(2 * math.pi * math.e) / 2
    assert entropy.numpy() == pytest.approx(law.entropy(), abs=1e-3)


@pytest.mark.parametrize(("variance", "expected"), [(1e-20, math.log(1e-20)), (1e9, 2e9)])
def test_the_variance_is_stable_at_both_extremes(variance, expected):
    # Far from the data, the GP is its prior.
    model = line_model([0.0, 0.01], [0.0, 0.0], 0.01, variance)
    X = torch.tensor([[[0.9]]], dtype=torch.float64, requires_grad=True)
    score = LogNormalVariance(model)(X)
    assert score.item() == pytest.approx(expected, rel=1e-6)
    assert torch.autograd.grad(score, X)[0].isfinite().all()


def test_gradients_match_differences_and_a_pending_point_scores_lower():
    model, X = make("paper"), points(2, seed=1).unsqueeze(-2)
    score = LogNormalVariance(model)
    assert torch.autograd.gradcheck(score, X.clone().requires_grad_(), atol=1e-4)
    assert (LogNormalVariance(model, X_pending=X[:, 0])(X) < score(X)).all()
