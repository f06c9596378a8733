import math

import pytest
import torch
from scipy import stats

from sale_botorch.generation.audit import Audit
from sale_botorch.models.domain import Domain
from sale_botorch.models.observations import Observations
from sale_botorch.models.scalar.freezing import freeze
from sale_botorch.results.accuracy import estimate_accuracy
from tests.surrogates import line_model

SAMPLE = torch.linspace(0.2, 1, 400, dtype=torch.float64).unsqueeze(-1)


def accuracy_of(gp, forecasts, generator):
    audit = Audit(gp, Domain(), Observations(gp.X, gp.y + gp.offset, 0 * gp.y), SAMPLE)
    return estimate_accuracy(audit, forecasts, generator)


def estimate(sd, generator, miss=1.0):
    """The estimate for a GP that knows nothing about the sample, after 100 calls elsewhere."""
    x = torch.linspace(-9, -8, 100).tolist()
    gp = freeze(line_model(x, [0.0] * 100, 0.002, sd**2))
    forecasts = SAMPLE.new_tensor([[0.0, miss, 1.0]]).expand(20, 3)
    return accuracy_of(gp, forecasts, generator)


@pytest.mark.parametrize(("sd", "miss"), [(0.05, 1), (0.05, 3), (0.05, 0.1), (1, 1)])
def test_rough_errors_give_the_tv_of_two_shifted_normals(sd, miss, generator):
    shift = sd * (max(miss, 1) + 20 / 100)
    expected = 2 * stats.norm.cdf(shift / 2) - 1
    assert estimate(sd, generator, miss).tv == pytest.approx(expected, rel=0.06)


def test_an_unknown_offset_blurs_the_evidence_and_not_the_posterior(generator):
    x = torch.linspace(0, 1, 30).tolist()
    gp = freeze(line_model(x, [0.0] * 30, 1e4, 1e4, noise=30.0))
    forecasts = SAMPLE.new_tensor([[0.0, 1.0, 1.0]]).expand(20, 3)
    accuracy = accuracy_of(gp, forecasts, generator)
    assert accuracy.tv < 0.01
    # The level's sd is 1, and 64 paths measure it to a tenth.
    assert math.isclose(accuracy.log_evidence_sd, 2.1, rel_tol=0.3)


def test_draws_that_huddle_where_nothing_is_known_are_not_taken_for_accurate(generator):
    gp = freeze(line_model(torch.linspace(-9, -8, 30).tolist(), [0.0] * 30, 0.5, 50.0**2))
    data = Observations(gp.X, gp.y + gp.offset, 0 * gp.y)
    audit = Audit(gp, Domain(), data, 0.5 + 1e-7 * SAMPLE)
    assert estimate_accuracy(audit, SAMPLE.new_tensor([[0.0, 1, 1]] * 20), generator).tv > 0.99
