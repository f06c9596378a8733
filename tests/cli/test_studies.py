"""Error models, several data sets and predictions in a problem file."""

import re

import numpy as np
import pytest
import torch
from scipy import stats

from sale_botorch.cli.advice import for_the_command_line
from sale_botorch.cli.calls import Calls
from sale_botorch.cli.console import ERROR
from sale_botorch.cli.problem import read_problem
from sale_botorch.evaluation.program import ProgramError

POINT = {"slope": 2.0, "offset": 1.0, "rows": 6}
T, Y = np.array([1.0, 2.0, 4.0]), np.array([3.0, 6.0, 8.0])
F, APART = 2 * T + 1, np.abs(T[:, None] - T)


def log_likelihood(project, **nuisance):
    problem = read_problem(project.file)
    problem.open().close()
    outputs = problem.program(POINT)
    flat = np.hstack([*outputs.values()]) if isinstance(outputs, dict) else outputs
    likelihood = problem.comparison()["likelihood"].bind(list(nuisance), outputs)
    return float(likelihood(torch.tensor(flat)[None], torch.tensor([[*nuisance.values()]])))


def write(project, rows, name="data.csv"):
    (project.folder / name).write_text(rows)


def normal(cov):
    return stats.multivariate_normal(F, cov).logpdf(Y)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ('sd = 0.3\nrelative = "b"\njitter = "e"', normal(np.diag((0.3 + F / 4) ** 2 + T**2))),
        ('relative = "b"', normal(np.diag(F / 4) ** 2)),
        ('sd = 2\ncorrelation = "b"', normal(4 * 0.25**APART)),
        (
            'sd = 1\ndiscrepancy = "b"\nlength = 3',
            normal(np.eye(3) + (1 + APART / 3**0.5) * np.exp(-APART / 3**0.5) / 16),
        ),
        (
            'kind = "negative binomial"\ndispersion = "b"',
            stats.nbinom(0.25, 0.25 / (0.25 + F)).logpmf(Y).sum(),
        ),
    ],
)
def test_an_error_model_has_scipys_value(project, keys, expected):
    write(project, "time,height,e\n4,8,4\n1,3,1\n3,,3\n2,6,2\n")
    project.edit('kind = "gaussian"\n', "")
    project.edit("sd = 0.3", keys)
    project.edit("rows = 6", "rows = 6\nb = [0, 1]")
    assert log_likelihood(project, b=0.25) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("rows", "key"),
    [("1,<3.3,\n2,5,\n4,> 8.7,\n", ""), ("1,3.3,-1\n2,5,\n4,8.7,1\n", '\ncensored = "flag"')],
)
def test_limits_in_the_data_are_censored(project, rows, key):
    write(project, f"time,height,flag\n{rows}")
    project.edit("sd = 0.3", f"sd = 0.3{key}")
    expected = 2 * stats.norm.logcdf(1) + stats.norm.logpdf(0, scale=0.3)
    assert log_likelihood(project) == pytest.approx(expected)


def test_dates_may_come_with_limits(project):
    write(project, "time,height\n2024-01-01,<0.2\n2024-01-02,<0.2\n2024-01-04,1\n")
    likelihood = read_problem(project.file).comparison()["likelihood"]
    assert likelihood.arguments["censored"].tolist() == [-1, -1, 0]
    assert np.diff(likelihood.arguments["at"]).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        ("1,3\n2,-9999\n3,7\n", "", "line 3: .*fill value.*missing = -9999"),
        ("1,3\n2,-9999\n3,-999\n4,7\n", "missing = -999", r"missing = \[-999.*, -9999\]"),
        ("1,3\n2,n.d.\n", "", 'line 3: .*missing = "n.d."'),
        ("1,3\n2,<5\n", "correlation = 0.5", "line 3: .*limit, which correlation cannot take"),
        ("1,3\n2,5\n", "correlation = 1.5", "correlation: 1.5 is not a number between -1 and 1"),
        ("1,3\n2,5\n", "discrepancy = 1", "length"),
        ("01/02/2024,3\n", "", 'line 2: .*dates = "%d/%m/%Y"'),
        ("1,3\n", "skip = '('", "likelihood.skip: .*not a regular expression"),
    ],
)
def test_a_mistake_in_the_data_is_told_before_any_call(project, capsys, rows, keys, message):
    write(project, f"time,height\n{rows}")
    project.edit("sd = 0.3", f"sd = 0.3\n{keys}")
    assert project.sale("check") == ERROR and project.calls == []
    assert re.search(message, capsys.readouterr().err)


@pytest.mark.parametrize(("declared", "kept"), [("-9999", [3, 7]), ("[]", [3, -9999, 7])])
def test_a_fill_value_is_declared_missing_or_real(project, declared, kept):
    write(project, "time,height\n1,3\n2,-9999\n3,7\n")
    project.edit("sd = 0.3", f"sd = 0.3\nmissing = {declared}")
    assert read_problem(project.file).comparison()["likelihood"].observed.tolist() == kept


def test_nan_fails_a_call_only_beside_a_datum(project):
    project.edit("> out.txt", "| sed '2s/ .*/ nan/' > out.txt", "model.sh")
    project.edit('at = "t"\n', "")
    write(project, "time,height\n0,\n1,3\n2,5\n3,7\n4,9\n5,11\n")
    assert Calls(read_problem(project.file), keep=False)(POINT)[1] == 3
    project.edit("0,", "0,1", "data.csv")
    with pytest.raises(ProgramError, match="NaN or infinite in row 1"):
        Calls(read_problem(project.file), keep=False)(POINT)


def test_a_missing_datum_keeps_the_other_on_its_side_of_a_step(project):
    write(project, "time,height\n2,1\n1,\n1,5\n0,1\n")
    project.edit(
        "> out.txt", "> /dev/null; printf 't y\\n0 1\\n1 2\\n1 7\\n2 8\\n' > out.txt", "model.sh"
    )
    problem = read_problem(project.file)
    np.testing.assert_array_equal(problem.data.series[0].observed, [1, 5, np.nan, 1])
    assert problem.program(POINT).tolist() == [1, 2, 7, 8]


def test_columns_of_the_same_names_pair_by_name(project):
    write(project, "time,t,y\n1,1,3\n")
    project.edit('column = "y"', 'column = ["y", "t"]')
    project.edit('"height"', '["t", "y"]')
    assert log_likelihood(project) == pytest.approx(2 * stats.norm.logpdf(0, scale=0.3))


def test_several_data_sets_and_predictions(project, capsys):
    project.edit("> out.txt", '> out.txt; echo "{\\"peak\\": $1}" > more.json', "model.sh")
    project.write_data([1], [3])
    write(project, "t,n\n2,4\n3,8\n", "counts.csv")
    write(project, "peak\n2.5\n", "peak.csv")
    more = """
        [[likelihood]]
        kind = "poisson"
        data = "counts.csv"
        at = "t"
        [[likelihood]]
        data = "peak.csv"
        output = { file = "more.json", key = "peak" }
        sd = 1
        [[predict]]
        name = "later"
        output = "y"
        at = [5, 9]
        [[predict]]
        output = "z"
    """
    project.edit("[likelihood]", "[[likelihood]]")
    project.edit("[run]", f"{more}\n[run]")
    expected = stats.norm.logpdf([0, 0.5], scale=[0.3, 1]) + stats.poisson.logpmf([4, 8], [5, 7])
    assert log_likelihood(project) == pytest.approx(expected.sum())
    assert project.sale("check") == 0
    said = capsys.readouterr()
    assert "later: 10.0777, missing" in said.out and "No mistake found" not in said.out
    assert "no 'z' to predict" in said.err


def test_check_shows_the_lines_that_were_left_out(project, capsys):
    write(project, "Run 7\ntime,height\n1,3\n# 2,50\n3,7\nTotal,10\n")
    assert project.sale("check") == 0
    listed = capsys.readouterr().out.partition("Left out of data.csv:\n")[2].partition("\n\n")[0]
    assert listed.split() == ["1", "Run", "7", "4", "#", "2,50", "6", "Total,10"]


def test_an_outlier_is_named_as_its_file_has_it():
    text = "index 4 (7.5 at 19727, 5 sd above it) and index\n0 (1, 4 sd below it)"
    expected = "7.5 (at 2024-01-05, 5 sd above it) and row 1 (1, 4 sd below it)"
    assert for_the_command_line(text, dated=True) == expected


def test_advice_for_python_is_put_in_the_terms_of_a_problem_file():
    said = for_the_command_line(
        "Try StudentT. If it is a\nphase, pass periodic=['a'], so that it is. Then call\n"
        "result.validate(f, 0.5). The error is 0.05."
    )
    assert " ".join(said.split()) == (
        'Try kind = "student_t". If it is a phase, give it periodic = true, so that it is. The '
        "error is 0.05."
    )
