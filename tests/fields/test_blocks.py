import numpy as np
import pytest

from sale_botorch.cli.console import Mistake
from sale_botorch.cli.main import main
from sale_botorch.cli.problem import read_problem
from sale_botorch.evaluation.program_templates import Template
from sale_botorch.space import Space

PROBLEM = """\
[parameters]
k = {{ table = "cells.csv", {} }}

[model]
command = ["awk", "NR % 20 == 0", "field.txt"]
templates = ["field.txt"]
column = 1

[likelihood]
data = "data.csv"
sd = 0.1

[run]
seed = 0
budget = 50
progress = false
"""
FIELD = 'mean = "mu", sd = 2, at = "x", length = 10'


def write(folder, keys=FIELD, rows=60, template="{{k:.8f}}\n"):
    (folder / "cells.csv").write_text("x,mu\n" + "".join(f"{i},{i % 7 / 4}\n" for i in range(rows)))
    (folder / "data.csv").write_text("y\n1.5\n0.5\n-1.25\n")
    (folder / "field.txt").write_text(template)
    (folder / "p.toml").write_text(PROBLEM.format(keys))
    return folder / "p.toml"


def test_a_block_has_the_prior_that_its_table_describes(tmp_path):
    arguments = read_problem(write(tmp_path)).arguments()
    ((names, law),) = arguments["prior"].items()
    assert names[::59] == ("k[1]", "k[60]") and law.mean[3] == 0.75
    assert law.cov[2, 7] == pytest.approx(4 * np.exp(-0.5))
    arguments = read_problem(write(tmp_path, 'bounds = ["mu", 3]')).arguments()
    assert arguments["prior"] is None
    assert Space(arguments["bounds"]).bounds[:, 3].tolist() == [0.75, 3]


def test_one_placeholder_writes_a_block():
    blocks, point = {"k": ["k[1]", "k[2]"]}, {"k[1]": 1.5, "k[2]": -2.0, "a": 3}
    text = Template("t", "K {{k}} /\r\n  {{ k:5.2f }}\r\n{{a}}").expanded(blocks).filled(point)
    assert text == "K 1.5 -2.0 /\r\n   1.50\r\n  -2.00\r\n3"
    assert [w.filled(point) for w in Template("c", "{{k}}").words(blocks)] == ["1.5", "-2.0"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"keys": 'mean = "nu", sd = 1'}, "nu"),
        ({"keys": 'mean = 0, sd = "mu"'}, "line 2.*sd must be positive"),
        ({"keys": 'mean = 0, sd = 1, at = "mu", length = 1'}, "line 9.*same place"),
        ({"keys": 'mean = 0, sd = 1, at = "x"'}, "length: this is missing"),
        ({"rows": 1001}, "1,001 rows"),
        ({"template": "1\n"}, r"parameters.k: nothing reads it. Write \{\{k\}\}"),
    ],
)
def test_a_bad_block_is_refused(tmp_path, changes, message):
    with pytest.raises(Mistake, match=message):
        read_problem(write(tmp_path, **changes))


def test_a_program_is_given_a_block(tmp_path, capsys):
    assert main(["check", str(path := write(tmp_path))]) == 0
    assert len(capsys.readouterr().out.splitlines()) < 60
    outputs = read_problem(path).program({f"k[{row}]": row / 8 for row in range(1, 61)})
    assert outputs.tolist() == [2.5, 5, 7.5]
