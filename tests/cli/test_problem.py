import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from sale_botorch.cli.console import ERROR
from sale_botorch.cli.main import main
from sale_botorch.cli.problem import read_problem

SLOPE = "slope = { bounds = [0, 4] }"
MISTAKES = [
    ("[model]", "[modle]", "modle: unknown key. Did you mean 'model'"),
    ("templates", "template", "model.template: unknown key. Did you mean 'templates'"),
    ("seed = 1", "Workers = 2", "run.Workers: unknown key. Did you mean 'workers'"),
    ("seed = 1", "keep = true", r"run.keep: unknown key. It belongs in \[model\]"),
    ("bounds = [0, 4]", "bound = [0, 4]", "parameters.slope.bound: .*Did you mean 'bounds'"),
    ("[0, 4]", "[4, 0]", r"parameters.slope.bounds: \[4, 0\] is not two numbers"),
    ("[0, 4]", "[0, inf]", "parameters.slope: an infinite bound needs a prior"),
    ("[0, 4]", "[0, 4], log_scale = true", "parameters.slope: log_scale needs"),
    ("[0, 4]", '[0, 4], periodic = "yes"', "parameters.slope.periodic: 'yes' is not true or"),
    (SLOPE, 'slope = "2"', "parameters.slope: '2' is not a number"),
    (SLOPE, 'slope.prior.name = "normal"', "parameters.slope.prior.name: .*Did you mean 'norm'"),
    (SLOPE, 'slope.prior = { name = "norm", sd = 1 }', "prior.sd: unknown key.*name, loc, scale"),
    (SLOPE, 'slope.prior = { name = "gamma" }', "parameters.slope.prior.a: this is missing"),
    (SLOPE, 'slope.prior = { name = "norm", scale = 0 }', "prior: these values are out of range"),
    ("{{slope}}", "{{slop}}", "model.command: {{slop}} is no parameter. Did you mean 'slope'"),
    ("rows = 6", "Rows = 6", "model.sh, line 2: {{rows}} is no parameter. Did you mean 'Rows'"),
    ("rows = 6", "rows = 6\nspare = [0, 1]", "parameters.spare: nothing reads it"),
    ('"sh"', '"no-such-solver"', "model.command: the program 'no-such-solver' is neither"),
    ('"sh", ', "", "model.command: model.sh is not executable"),
    ('"{{offset}}"', '"{{offset}}", ">", "x"', "model.command: '>' needs a shell"),
    ('["model.sh"]', '["modle.sh"]', "model.templates: there is no .*Did you mean 'model.sh'"),
    ('"out.txt"', '"../out.txt"', "model.output: '../out.txt' is not in the call's own folder"),
    ('"out.txt"', '"model.sh"', "model.output: model.sh is also a template"),
    ('column = "y"', 'column = "y"\nfiles = ["."]', "model.files: '.' holds the calls' folders"),
    ('column = "y"', "column = 0", "model.column: 0 is not .* counted from 1"),
    ('column = "y"', 'column = ["y", "t"]', "model.column: it names 2, and likelihood.column"),
    ('column = "y"', 'column = "y"\ntimeout = "1 h"', "model.timeout: '1 h' is not a positive"),
    ('"gaussian"', '"gausian"', "likelihood.kind: .*Did you mean 'gaussian'"),
    ('"gaussian"', '"poisson"', 'likelihood.sd: kind = "poisson" takes no sd'),
    ('"data.csv"', '"date.csv"', "likelihood.data: .*Did you mean 'data.csv'"),
    ('"height"', '"hieght"', "data.csv, line 1: .*Did you mean 'height'"),
    ('at = "time"', "", "likelihood.at: this is missing"),
    ("sd = 0.3", "", "likelihood.sd: this is missing"),
    ("sd = 0.3", "sd = -1", "likelihood.sd: -1 is not a positive number"),
    ("sd = 0.3", 'sd = "ofset"', "likelihood.sd: 'ofset' is neither .*Did you mean 'offset'"),
    ("sd = 0.3", 'sd = "offset"', "likelihood.sd: offset must be positive"),
    ("sd = 0.3", "sd = .3", "line 18: this is not TOML.*Write numbers as 0.5"),
    ('"data.csv"', "\u201cdata.csv\u201d", "line 15: .*straight quotes"),
    ('"data.csv"', '"runs\\data.csv"', "line 15: .*Write a path with /"),
    ("seed = 1", "seed = 1\nseed = 2", "line 22: .*once"),
    ("seed = 1", "workers = 0", "run.workers: 0 is not a whole number of at least 1"),
    ('"{{offset}}"', '"{{offset}}", "{{seed}}"', "model.stochastic: set it to true"),
    ('at = "t"', 'at = "t"\nstochastic = true', "model.stochastic: the program needs its seed"),
    ("seed = 1", "starts = 0", "run.starts: 0 is not a whole number of at least 1"),
    ("seed = 1", "x0 = { slope = 9 }", "run.x0.slope: 9 is not in 0 to 4"),
    ("seed = 1", "budget = 2", "budget=2 is below"),
    ("seed = 1", 'checkpoint = "."', "run.checkpoint: the run needs a folder of its own"),
]


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES, ids=[m[2][:40] for m in MISTAKES])
def test_a_mistake_is_told_by_its_key_before_any_call(project, capsys, old, new, message):
    project.edit(old, new)
    assert project.sale("run") == ERROR
    said = capsys.readouterr().err
    assert re.search(f"sale: error: .*line.toml.*{message}", said) and "Traceback" not in said
    assert project.calls == [] and not project.run_folder.exists()


@pytest.mark.parametrize(
    ("settings", "rows", "message"),
    [
        ('kind = "gaussian"\nsd = "e"', "1,2,1\n2,3,0\n", "line 3: sd must be a positive number"),
        ('kind = "gaussian"\nsd = 1', "1,2,1\n,3,1\n", "line 3: .*the column `at` needs one"),
        ('kind = "lognormal"\nsd = 1', "1,0,1\n", "line 2: 'height' must be positive"),
        ('kind = "poisson"', "1,2.5,1\n", "line 2: 'height' must be a count"),
        ('kind = "binomial"\ntrials = "e"', "1,2,3\n2,3,2\n", "line 3: trials must be"),
    ],
)
def test_data_that_the_likelihood_cannot_take_are_told_by_line(
    project, capsys, settings, rows, message
):
    project.edit('kind = "gaussian"\n', "")
    project.edit("sd = 0.3", settings)
    (project.folder / "data.csv").write_text(f"time,height,e\n{rows}")
    assert project.sale("check") == ERROR
    assert re.search(f"data.csv, {message}", capsys.readouterr().err)


def essence(problem):
    series = problem.data.series[0]
    data = problem.data.positions.tolist(), series.observed.tolist(), series.settings
    return problem.arguments(), problem.program.fingerprint(), data


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_problem_file_reads_the_same_as_windows_saves_it(project, encoding):
    clean = essence(read_problem(project.file))
    text = "# Größe\n" + project.file.read_text().replace("\n", "\r\n")
    project.file.write_bytes(text.encode(encoding))
    assert essence(read_problem(project.file)) == clean


def test_other_spellings_and_another_working_directory_give_the_same_problem(project, monkeypatch):
    clean = essence(read_problem(project.file))
    project.edit(SLOPE, "slope = [0.0, 4e0]")
    project.edit('["model.sh"]', '"./model.sh"')
    project.edit(
        '["sh", "model.sh", "{{slope}}", "{{offset}}"]', '"sh model.sh {{slope}} {{offset}}"'
    )
    project.edit('"gaussian"', '"Gaussian"')
    rows = "HEIGHT ;Time\n7,4;3,5\n;9\n2,4;1\n;\n4,6;2\n1,6;0,5\n"
    (project.folder / "data.csv").write_text(rows)
    monkeypatch.chdir(project.folder.parent)
    assert essence(read_problem(Path(project.folder.name, "line.toml"))) == clean


def test_each_column_of_data_gets_its_own_output_and_settings(project):
    (project.folder / "data.csv").write_text("time,a,b,e\n2,5,,0.5\n1,3,1.5,0.2\n")
    project.edit('column = "y"', 'column = ["y", 1]')
    project.edit('"height"', '["a", "b"]')
    project.edit('"gaussian"', '"student_t"')
    project.edit("sd = 0.3", 'sd = [{ column = 4 }, "noise"]\ndf = "nu"')
    project.edit("rows = 6", "rows = 6\nnoise = [0.1, 1]\nnu = 3")
    problem = read_problem(project.file)
    outputs = problem.program({"slope": 2.0, "offset": 0.0, "rows": 6})
    likelihood = problem.comparison()["likelihood"].bind(["noise"], outputs)
    value = likelihood(torch.tensor(np.hstack([*outputs.values()]))[None], torch.tensor([[0.25]]))
    expected = stats.t.logpdf([3, 5, 1.5], 3, [2, 4, 1], [0.2, 0.5, 0.25]).sum()
    assert float(value) == pytest.approx(expected)
    assert problem.comparison()["nuisance"] == ["noise", "nu"]
    problem.open().close()


def test_help_and_init_need_neither_torch_nor_numpy(tmp_path):
    code = (
        "import sys; from sale_botorch.cli.main import main\n"
        f"main(['init', {str(tmp_path)!r}])\n"
        "try: main(['--help'])\n"
        "finally: assert not {'torch', 'numpy'} & set(sys.modules)"
    )
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", code], cwd=root, capture_output=True, text=True)
    assert done.returncode == 0 and "exit status" in done.stdout


def test_init_writes_an_example_that_passes_check_and_overwrites_nothing(tmp_path, capsys):
    assert main(["init", str(tmp_path)]) == 0
    assert main(["check", str(tmp_path / "problem.toml")]) == 0
    said = capsys.readouterr().out
    assert re.search(r"1 > rate = 0\.\d{15}", said) and "3 > room = 21.0" in said
    assert re.search(r"temperature: data +temperature: program\n +2 +83\.5 +\d", said)
    assert "A run should take about" in said
    (tmp_path / "problem.toml").write_text("mine")
    assert main(["init", str(tmp_path)]) == ERROR
    assert (tmp_path / "problem.toml").read_text() == "mine"
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.parametrize("command", ["check", "run", "status", "report"])
def test_a_path_that_holds_nothing_is_an_error(tmp_path, capsys, command):
    for path in (tmp_path, tmp_path / "absent"):
        assert main([command, str(path)]) == ERROR
        assert capsys.readouterr().err.startswith("sale: error: ")
