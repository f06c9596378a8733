import math

import pytest
import torch
from scipy import stats

from sale_botorch.diagnostics.accuracy import estimate_accuracy, mean_errors
from sale_botorch.diagnostics.audit import Audit, Evidence
from sale_botorch.models.domain import Domain
from sale_botorch.models.observations import Observations
from sale_botorch.models.scalar.freezing import freeze
from tests.surrogates import line_model

SAMPLE = torch.linspace(0.2, 1, 400, dtype=torch.float64).unsqueeze(-1)


def accuracy_of(gp, forecasts, sample=SAMPLE):
    evidence = Evidence(Observations(gp.X, gp.y + gp.offset, 0 * gp.y), forecasts)
    return estimate_accuracy(Audit(gp, Domain(), evidence, sample))


def estimate(sd, miss=1.0):
    """The estimate for a GP that knows nothing about the sample, after 100 calls elsewhere."""
    x = torch.linspace(-9, -8, 100).tolist()
    gp = freeze(line_model(x, [0.0] * 100, 0.002, sd**2))
    forecasts = SAMPLE.new_tensor([[0.0, miss, 1.0]]).expand(20, 3)
    return accuracy_of(gp, forecasts)


@pytest.mark.parametrize(("sd", "miss"), [(0.05, 1), (0.05, 3), (0.05, 0.1), (1, 1)])
def test_rough_errors_give_the_tv_of_two_shifted_normals(sd, miss):
    shift = sd * (max(miss, 1) + 20 / 100)
    expected = 2 * stats.norm.cdf(shift / 2) - 1
    assert estimate(sd, miss).tv == pytest.approx(expected, rel=0.06)


def test_an_unknown_offset_blurs_the_evidence_and_not_the_posterior():
    x = torch.linspace(0, 1, 30).tolist()
    gp = freeze(line_model(x, [0.0] * 30, 1e4, 1e4, noise=30.0))
    forecasts = SAMPLE.new_tensor([[0.0, 1.0, 1.0]]).expand(20, 3)
    accuracy = accuracy_of(gp, forecasts)
    assert accuracy.tv < 0.01
    # The level's sd is 1, and 64 paths measure it to a tenth.
    assert math.isclose(accuracy.log_evidence_sd, 2.1, rel_tol=0.3)


def test_draws_that_huddle_where_nothing_is_known_are_not_taken_for_accurate():
    gp = freeze(line_model(torch.linspace(-9, -8, 30).tolist(), [0.0] * 30, 0.5, 50.0**2))
    assert accuracy_of(gp, SAMPLE.new_tensor([[0.0, 1, 1]] * 20), 0.5 + 1e-7 * SAMPLE).tv > 0.99


def test_independent_errors_move_a_mean_by_their_sd_over_the_root_of_their_number():
    # The errors' correlation length is that of a Gaussian kernel: √(2π) length scales.
    independent = 0.8 / (0.002 * math.sqrt(2 * math.pi))
    error = float(mean_errors(estimate(0.2), SAMPLE, 0.0))
    assert error == pytest.approx(1.2 * 0.2 / math.sqrt(independent), rel=0.4)


def test_one_wildly_uncertain_draw_does_not_make_the_means_unstable():
    gp = freeze(line_model(torch.linspace(0.2, 1, 60).tolist(), [0.0] * 60, 0.1, 30.0**2))
    sample = torch.cat([SAMPLE, SAMPLE.new_tensor([[1.3]])])
    accuracy = accuracy_of(gp, SAMPLE.new_tensor([[0.0, 1, 1]] * 20), sample)
    assert gp.sd(sample)[-1] > 20 and mean_errors(accuracy, sample, 0.0) < 0.2
