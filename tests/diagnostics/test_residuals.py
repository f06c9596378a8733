import math

import pytest

from sale_botorch.diagnostics.residuals import check_residuals, undeclared_noise
from tests.audits import RING, audit_of, in_sds


@pytest.mark.parametrize("miss", [math.nan, -math.inf, -20.0])
def test_a_bad_point_counts_for_the_mass_about_it_until_a_call_beside_it_is_good(miss):
    calls = [*RING, (0.75, 0)]
    finding = check_residuals(audit_of(calls, [miss]))
    # A disc of radius 0.75 about (0.75, 0) holds 19% of a standard normal.
    assert not finding.passed and finding.mass_at_risk == pytest.approx(0.19, abs=0.03)
    calls.append(in_sds(finding.wanted[0]).tolist())
    accident, hole = (check_residuals(audit_of(calls, [miss, again])) for again in (0, miss))
    assert accident.passed and accident.mass_at_risk < 0.005
    assert not hole.passed and hole.mass_at_risk > 0.15


def test_small_misses_and_failures_in_the_tails_count_for_nothing():
    finding = check_residuals(audit_of([*RING, (0.75, 0), (6, 0), (0, -7)], [-0.3, math.nan, -50]))
    assert finding.passed and finding.mass_at_risk == 0 and len(finding.wanted) == 0


@pytest.mark.parametrize(("miss", "sd"), [(0, 0), (0.5, 0.5 / 2**0.5)])
def test_replicates_measure_the_noise(miss, sd):
    assert undeclared_noise(audit_of([*RING, (1e-5, 0)], [miss])) == pytest.approx(sd, abs=1e-6)
