import pytest
import torch

from sale_botorch.diagnostics.tails import check_tails, open_ends, opposite_bounds
from sale_botorch.models.observations import Note
from tests.audits import RING, SD, audit_of, bowl, in_sds


def unsure_on_the_right(Z):
    return (Z[:, 0] - 1.5).clamp_min(0).square() / 2


def test_a_side_where_the_surrogate_is_unsure_gets_a_call_beyond_the_draws():
    finding = check_tails(audit_of(sd=unsure_on_the_right), True, lambda audit: audit.nothing)
    assert not finding.passed and "too narrow" in finding.message
    assert in_sds(finding.wanted)[0, 0] > 2.3
    assert check_tails(audit_of(), True, lambda audit: audit.nothing).passed


@pytest.mark.parametrize(("miss", "still_open"), [(0.2, False), (-4.0, False), (4.0, True)])
def test_the_side_stays_open_only_if_that_call_was_higher_than_predicted(miss, still_open):
    note = Note("tails", 9, -4.5, 1.1)
    audit = audit_of([*RING, (3, 0)], [miss], [note], sd=unsure_on_the_right)
    Z = in_sds(open_ends(audit))
    assert any(Z[:, 1].abs() < 2.2) == still_open


def test_mass_on_a_bound_prompts_one_call_at_the_other():
    assert len(opposite_bounds(audit_of())) == 0
    centre = (0.2 * SD, 0.3)
    (point,) = opposite_bounds(audit_of(centre=centre))
    assert point[0] > 0.99 and abs(point[1] - 0.3) < SD
    calls = [*RING, in_sds(point, centre).tolist()]
    assert len(opposite_bounds(audit_of(calls, centre=centre))) == 0


@pytest.mark.parametrize(("sd", "count"), [(0.1, 0), (3.0, 1)])
def test_a_far_end_that_is_high_is_called_until_that_is_sure(sd, count):
    def both_ends(Z):
        return bowl(torch.stack([Z[:, 0].minimum(1 / SD - 0.4 - Z[:, 0]), Z[:, 1]], -1))

    audit = audit_of(centre=(0.2 * SD, 0.3), mean=both_ends, sd=lambda Z: sd * SD * Z[:, 0].abs())
    assert len(opposite_bounds(audit)) == count
