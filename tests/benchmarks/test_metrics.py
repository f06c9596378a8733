import numpy as np
import pytest
from scipy import stats

from benchmarks.metrics import SCORE_DRAWS, paper_tv, score, two_sided_tv
from benchmarks.problems import get_problem

# The 99.9% point of the two-sample Kolmogorov-Smirnov statistic.
KS_ERROR = 1.95 * np.sqrt(2 / SCORE_DRAWS)


@pytest.mark.parametrize("shift", [0.2, 1.0, 2.0])
def test_shifted_normals_match_the_closed_form_without_normalising(shift):
    p, q = np.random.default_rng(0).normal([[0], [shift]], 1, (2, SCORE_DRAWS))
    exact = 2 * stats.norm.cdf(shift / 2) - 1
    assert two_sided_tv(shift * p + 1e4, shift * q + 1e4) == pytest.approx(exact, abs=KS_ERROR)
    assert paper_tv(shift * p + 1e4) == pytest.approx(exact, abs=KS_ERROR)


def test_only_the_two_sided_distance_sees_a_spurious_mode():
    rng = np.random.default_rng(0)
    p = rng.standard_normal(SCORE_DRAWS)
    q = rng.normal(np.where(rng.random(SCORE_DRAWS) < 0.9, 20, 0))

    def log_ratio(x):
        spurious = stats.norm.logpdf(x, 20) - stats.norm.logpdf(x)
        return np.logaddexp(np.log(0.1), np.log(0.9) + spurious)

    assert two_sided_tv(log_ratio(p), log_ratio(q)) == pytest.approx(0.9, abs=0.02)
    assert paper_tv(log_ratio(p)) < 0.01


def test_ties_and_infinities():
    # Two uniform laws that share three quarters of their support.
    assert two_sided_tv([-np.inf, 0, 0, 0], [0, 0, 0, np.inf]) == 0.25
    assert paper_tv([-np.inf, 0, 0, 0]) == pytest.approx(0.25)
    assert two_sided_tv([3.0] * 5, [3.0] * 7) == 0
    assert two_sided_tv([-np.inf] * 3, [np.inf] * 3) == paper_tv([-np.inf] * 3) == 1


@pytest.mark.parametrize("bad", [[], [0, np.nan], [[0, 1]]])
def test_unusable_ratios_are_named(bad):
    with pytest.raises(ValueError, match="log_ratio_under_q"):
        two_sided_tv([0.0], bad)


def test_score_counts_mass_outside_the_support():
    problem = get_problem("cut_gaussian3")
    scales = np.array([1.0, 0.8, 1.2])
    correlation = np.array([[1, 0.5, 0.25], [0.5, 1, 0.5], [0.25, 0.5, 1]])
    uncut = stats.multivariate_normal(cov=correlation * np.outer(scales, scales))
    draws = uncut.rvs(SCORE_DRAWS, random_state=0)
    outside = np.isinf(problem.log_density_batch(draws)).mean()
    found = score(problem, draws, uncut.logpdf, seed=0)
    assert 0.3 < outside < 0.6
    assert found["tv"] == pytest.approx(outside, abs=KS_ERROR)
    assert found["paper_tv"] < 1e-9
