import numpy as np
import pytest

from sale_botorch.results.failures import failure_counts, group_causes

POINTS = np.random.default_rng(0).normal(size=(4, 3)) * [[1], [1e-9], [100], [1e7]]


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        (lambda x: f"ValueError: no root for x1={x[0]}", "ValueError: no root for x1=..."),
        (lambda x: f"ValueError: bad point {x}", "ValueError: bad point [...]"),
        (lambda x: f"Error: 3 tries at {tuple(x.tolist())}", "Error: 3 tries at (...)"),
        (lambda x: f"Error: <Grid at {hex(hash(x[0]))}>", "Error: <Grid at ...>"),
        (lambda x: f"Error: diverged\nat t = {x[0]:.3f}", "Error: diverged at t = ..."),
        (lambda x: f"Traceback:\n  line {x[0]}\nKeyError: 'a'", "KeyError: 'a'"),
        (
            lambda x: f"exit status 3 [kept in /tmp/my runs/failed-20-{abs(x[0]):.2e}_q]",
            "exit status 3",
        ),
        (lambda x: f"OSError: no '/tmp/tmp{x[0]:.1e}x/out.txt'", "OSError: no '...'"),
    ],
)
def test_messages_that_quote_the_point_or_a_folder_are_one_cause(message, shown):
    assert group_causes(map(message, POINTS)) == [(shown, 4)]


def test_messages_that_were_cut_short_are_one_cause():
    said = [f"step {x[0]} of the solver, " * 20 + "matrix is singular" for x in POINTS]
    assert len(group_causes(f"exit status 1; stderr: ...{text[-160:]}" for text in said)) == 1
    assert len(group_causes(text[:500] for text in said)) == 1


def test_other_causes_stay_apart():
    causes = ["exit status 1", "exit status 12", "exit status 11", "KeyError: 'a'", "KeyError: 'b'"]
    assert group_causes([*causes, causes[3]])[0] == ("KeyError: 'a'", 2)
    assert len(group_causes(causes)) == 5


def test_many_causes_are_counted_by_kind_without_hiding_a_common_one():
    causes = [f"KeyError: {name!r}" for name in "abcdef"] + ["KeyError: 'z'"] * 7
    causes += ["A", "B", "C", "D"]
    lines = ["7 x KeyError: 'z'", "6 x KeyError", "1 x A", "1 x B", "1 x C", "1 x other causes"]
    assert failure_counts(causes) == [f"  {line}" for line in lines]
