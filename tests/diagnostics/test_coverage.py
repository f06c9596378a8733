import torch

from sale_botorch.diagnostics.coverage import check_coverage, empty_side
from sale_botorch.sampling.sample import gaps
from tests.audits import audit_of, bowl, grid, in_sds


def test_a_half_with_no_call_fails_and_gets_one():
    finding = check_coverage(audit_of(grid(right=-0.5)), ready=True, steps=False)
    assert not finding.passed and (in_sds(finding.wanted)[:, 0] > 0).all()
    assert check_coverage(audit_of(grid(right=3) * 0.6), ready=True, steps=False).passed


def test_no_call_is_spent_on_a_posterior_that_is_not_ready():
    finding = check_coverage(audit_of(grid(right=-0.5)), ready=False, steps=True)
    assert not finding.passed and len(finding.wanted) == 0


def test_a_call_goes_to_the_side_that_none_has_reached():
    (point,) = empty_side(audit_of(grid(right=0.5)), 0.1)
    assert in_sds(point)[0] > 0.5 and len(empty_side(audit_of(grid(right=3)), 0.15)) == 0


def test_mass_far_above_every_call_is_at_risk_and_its_top_is_called():
    finding = check_coverage(audit_of(mean=lambda Z: bowl(Z) + 9 * (Z[:, 0] > 2)), True, False)
    # 2.3% of a Gaussian lies past 2 sds, and counts twice.
    assert 0.02 < finding.mass_at_risk < 0.07 and in_sds(finding.wanted)[0, 0] > 2


def test_gaps_are_filled_until_none_holds_much_mass(generator):
    Z = torch.randn(500, 2, generator=generator).double()
    calls = Z[Z[:, 0] < 0]
    rows = gaps(Z, calls, 0.1, 20)
    assert 0 < len(rows) < 20 and (Z[rows, 0] > 0).all()
    assert gaps(Z, torch.cat([calls, Z[rows]]), 0.1, 20) == []
