import math

import arviz
import numpy as np
import pytest
import torch
from scipy import stats

from sale_botorch.results.result import Result
from sale_botorch.results.validation import pareto_k


@pytest.mark.parametrize("n", [21, 50, 333, 4000])
@pytest.mark.parametrize("spread", [0.1, 1.0, 4.0])
def test_pareto_k_matches_arviz(n, spread):
    log_weights = spread * np.random.default_rng(n).standard_normal(n)
    assert pareto_k(torch.tensor(log_weights)) == pytest.approx(
        float(arviz.psislw(log_weights)[1]), abs=1e-8
    )


def test_pareto_k_is_nan_without_a_tail():
    assert math.isnan(pareto_k(torch.arange(20.0))) and math.isnan(pareto_k(torch.zeros(100)))


def test_held_out_errors_follow_their_definitions(gaussian, gaussian_target):
    check = gaussian.validate(lambda x: gaussian_target(x) + 0.5 * (x[0] - 1), 40, seed=0)
    f, mu = check.Y[:, 0].numpy(), (gaussian.log_prob(check.X) + gaussian.log_evidence).numpy()
    p, q, w = (np.exp(v) / np.exp(v).sum() for v in (f, mu, f - mu))
    assert check.weighted_rmse == pytest.approx(np.sqrt(p @ (f - mu) ** 2))
    assert check.weighted_mae == pytest.approx(p @ abs(f - mu))
    assert check.discrete_tv == pytest.approx(abs(p - q).sum() / 2)
    np.testing.assert_allclose(check.weights, w)


def test_a_tilted_truth_gives_its_closed_form_evidence_and_tv(gaussian, gaussian_target):
    # exp(x - 1) moves a Gaussian of sd 0.5 by half an sd, and multiplies its mass by exp(1 / 8).
    check = gaussian.validate(lambda x: gaussian_target(x) + x[0] - 1, 2000, seed=0)
    assert check.log_evidence == pytest.approx(3.125, abs=4 * check.log_evidence_sd)
    assert check.log_evidence_sd == pytest.approx(math.sqrt(math.expm1(0.25) / 2000), rel=0.3)
    assert check.tv == pytest.approx(2 * stats.norm.cdf(0.25) - 1, abs=0.02)
    assert "Warning" not in repr(check)


def test_a_far_truth_raises_the_alarm(gaussian, gaussian_target):
    check = gaussian.validate(lambda x: gaussian_target(x) + 8 * x[0], 200, seed=0)
    assert check.pareto_k > 0.7 and "Warning: Pareto k" in repr(check)


def test_prior_warp_and_pass_as_are_honoured(conjugate, counts_likelihood, conjugate_log_evidence):
    check = conjugate.validate(counts_likelihood, 30)
    assert check.weighted_rmse < 0.03 and check.Yvar is None
    assert check.log_evidence == pytest.approx(conjugate_log_evidence, abs=0.03)


@pytest.mark.parametrize("noise", [{"noise_returned": True}, {"noise_sd": 0.8}])
def test_noise_does_not_inflate_the_evidence(gaussian, gaussian_target, noise):
    parts = gaussian._posterior, gaussian._space, gaussian.X, gaussian.Y, gaussian.history
    result = Result(*parts, stop_reason="budget", tolerance=0, seed=0, **noise)
    rng = np.random.default_rng(0)

    def noisy(x):
        value = gaussian_target(x) + 0.8 * rng.standard_normal()
        return (value, 0.8) if "noise_returned" in noise else value

    # The standard error is 0.03, and the bias to be removed 0.32.
    assert result.validate(noisy, 1000).log_evidence == pytest.approx(3.0, abs=0.12)


def test_failures_and_ctrl_c_lose_nothing(gaussian, gaussian_target):
    seen = []

    def unreliable(x):
        seen.append(x.copy())
        value = gaussian_target(x)
        x[:] = 0
        if len(seen) == 2:
            raise OSError("disk <full>")
        if len(seen) == 11:
            raise KeyboardInterrupt
        return {3: math.nan, 4: None, 5: -1e30}.get(len(seen), value)

    check = gaussian.validate(unreliable, 30)
    assert check.interrupted and np.array_equal(check.X, seen[:10])
    assert check.Y[1:4].isnan().all() and check.Y[4] == -1e30 and (check.weights[1:5] == 0).all()
    assert [cause is not None for cause in check.failures] == [i in (1, 2, 3) for i in range(10)]
    # Of seven values one has zero density. The failed calls say nothing either way.
    assert check.log_evidence == pytest.approx(3 + math.log(6 / 7), abs=0.03)
    assert "1 x OSError: disk <full>" in repr(check) and "<full>" not in check._repr_html_()


def test_no_finite_value_is_said_plainly(gaussian):
    check = gaussian.validate(lambda x: -math.inf, 5)
    assert len(check.X) == 5 and math.isnan(check.tv) and "nothing was checked" in repr(check)


def test_a_typo_shows_its_own_error(gaussian):
    with pytest.raises(IndexError):
        gaussian.validate(lambda x: x[7], 30)


def test_each_check_uses_new_points_and_none_twice(gaussian, gaussian_target):
    X = torch.cat([gaussian.validate(gaussian_target, 10).X for _ in range(2)])
    assert len(X.unique(dim=0)) == 20
    assert len(gaussian.validate(lambda x: 0.0, 3000).X.unique(dim=0)) == 3000


def test_arguments_are_checked_before_any_call(gaussian):
    with pytest.raises(ValueError, match="n=1 "):
        gaussian.validate(pytest.fail, 1)
    with pytest.raises(TypeError, match="log_density=50"):
        gaussian.validate(50)


def test_calls_in_the_tails_see_a_ridge_that_goes_on_beyond_the_draws(gaussian, gaussian_target):
    def with_an_arm(x):
        """Past 2.8 sds in the first parameter the density stays level, out to the bound."""
        z = (x[0] - 1) / 0.5
        return gaussian_target(x) + (z**2 / 2 - 1.5 if z > 2.8 else 0)

    narrow, right = (gaussian.validate(f, 32, seed=0) for f in (with_an_arm, gaussian_target))
    assert (narrow.X[:, 0] < 2.4).all() and len(narrow.tail_X) == 8
    assert narrow.tv >= narrow.missing_mass > 0.05 and "too narrow" in repr(narrow)
    assert right.missing_mass < 0.01 and "Warning" not in repr(right)
    assert len(gaussian.validate(gaussian_target, 8, tails=0).tail_X) == 0
