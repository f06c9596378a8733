import math

import pytest
import torch

from sale_botorch.loop.refresh import CalibrationRefresh, Clock, GrowingRefresh
from sale_botorch.loop.stopping import Review, StabilityStopping
from sale_botorch.sampling.ssmcmc import max_psrf


def refresh_times(schedule, residuals, first=20):
    clock, times = Clock(), []
    for step in range(1, len(residuals) + 1):
        clock, due = schedule.tick(clock, first + step, residuals[:step], 0.0)
        if due:
            clock = clock._replace(since=0)
            times.append(step)
    return times


def test_the_papers_schedule_follows_calibration():
    good = torch.tensor([1.0, -1.0]).repeat(250)
    assert refresh_times(CalibrationRefresh(), good) == [200, 400]
    assert refresh_times(CalibrationRefresh(), 3 * good[:70]) == [20, 40, 60]
    assert refresh_times(CalibrationRefresh(), good[:70] + 0.5) == [20, 40, 60]
    turning = torch.cat([good[:50], 5 * good[:50]])
    # The cooldown of 200 shrinks by 0.91 a check, and meets the time since the start at 65.
    assert refresh_times(CalibrationRefresh(), turning) == [65, 85]


def test_the_default_interval_grows_and_a_leap_cuts_it_short():
    schedule, nothing = GrowingRefresh(4, 0.1, 10.0), torch.zeros(50)
    assert refresh_times(schedule, nothing[:12], first=10) == [4, 8, 12]
    assert refresh_times(schedule, nothing, first=200) == [23, 48]
    assert schedule.tick(Clock(), 200, nothing, rise=11.0)[1]


def test_the_papers_stopping_rule_needs_both_conditions(generator):
    first, second = torch.randn(2, 10_000, 3, generator=generator)
    shifted = max_psrf(first, second + torch.tensor([0, 1, 0]))
    assert shifted == pytest.approx(math.sqrt(1.5), abs=0.02)
    cases = [(0.05, max_psrf(first, second)), (0.2, 1.0), (0.05, shifted)]
    assert [StabilityStopping().met(Review(*case), 0.05, None) for case in cases] == [1, 0, 0]
