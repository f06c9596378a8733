import math

import pytest
import torch
from scipy import stats

from sale_botorch.diagnostics.holdout import check_holdout, latest_round, shown_tv
from sale_botorch.models.observations import Note
from tests.audits import RING, audit_of

GOOD, BAD = [0.01, -0.02, 0.0, 0.02, -0.01], [0.6, -0.6, 0.6, -0.6, 0.0]


def finding_after(*stages):
    """Calls at the mode, given as (purpose, errors), each predicted when it was made."""
    pairs = [(purpose, error) for purpose, errors in stages for error in errors]
    notes = [Note(purpose, len(RING) + i, 0.0, 0.01) for i, (purpose, _) in enumerate(pairs)]
    audit = audit_of(RING + [(0, 0)] * len(pairs), [error for _, error in pairs], notes)
    return check_holdout(audit, latest_round(audit, noisy=False), ready=True)


def test_errors_at_draws_give_the_tv_of_two_shifted_normals(generator):
    errors = 0.3 * torch.randn(20_000, generator=generator).double()
    assert shown_tv(errors) == pytest.approx(2 * stats.norm.cdf(0.15) - 1, rel=0.03)


def test_a_round_needs_five_values_and_a_failed_call_is_made_up_for():
    assert len(finding_after().wanted) == 5 and finding_after(("holdout", GOOD)).passed
    assert len(finding_after(("holdout", [*GOOD[:4], math.nan])).wanted) == 1


@pytest.mark.parametrize("later", [0, 19, 100])
def test_a_failed_round_is_read_however_many_calls_came_back_with_it(later):
    finding = finding_after(("holdout", BAD), ("refine", [0.0] * later))
    assert not finding.passed and "showed an error of 0.29" in finding.message
    assert bool(len(finding.wanted)) == (later > 0)


def test_a_later_round_replaces_a_failed_one():
    assert finding_after(("holdout", BAD), ("refine", GOOD), ("holdout", GOOD)).passed


def test_unexpected_mass_voids_the_draws_before_it():
    assert not finding_after(("holdout", GOOD), ("tails", [3.0])).passed
    assert finding_after(("holdout", GOOD), ("tails", [-3.0])).passed
