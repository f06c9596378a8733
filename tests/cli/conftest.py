import sys
from pathlib import Path

import numpy as np
import pytest

from sale_botorch.cli.main import main

# A straight line, whose posterior has a closed form. Each call adds a line to a log.
MODEL = """\
echo "$1 $2" >> "LOG"
awk -v a="$1" -v b="$2" -v n={{rows}} 'BEGIN {
  if (a > FAILS) { print "<b>slope</b> too steep" > "/dev/stderr"; exit 4 }
  print "t y"; for (t = 0; t < n; t++) printf "%d %.15e\\n", t, a * t + b
}' > out.txt
"""
PROBLEM = """\
[parameters]
slope = { bounds = [0, 4] }
offset = { bounds = [-3, 3] }
rows = 6

[model]
command = ["sh", "model.sh", "{{slope}}", "{{offset}}"]
templates = ["model.sh"]
output = "out.txt"
column = "y"
at = "t"

[likelihood]
kind = "gaussian"
data = "data.csv"
column = "height"
at = "time"
sd = 0.3

[run]
seed = 1
"""


class Project:
    """A folder with a problem, and the `sale` command run on it in this process."""

    def __init__(self, folder: Path):
        self.folder, self.log = folder, folder / "calls.log"
        self.file, self.run_folder = folder / "line.toml", folder / "line.run"
        self.file.write_text(PROBLEM)
        self.write_model()
        self.write_data([0.5, 1, 2, 3.5], [1.6, 2.4, 4.6, 7.4])

    def write_model(self, fails_above=99):
        text = MODEL.replace("LOG", str(self.log)).replace("FAILS", str(fails_above))
        (self.folder / "model.sh").write_text(text)

    def write_data(self, times, heights):
        self.times, self.heights = np.array(times), np.array(heights)
        rows = "".join(f"{t},{y}\n" for t, y in zip(times, heights, strict=True))
        (self.folder / "data.csv").write_text(f"time,height\n{rows}")

    def edit(self, old, new, name="line.toml"):
        text = (self.folder / name).read_text(encoding="utf-8")
        assert old in text
        (self.folder / name).write_text(text.replace(old, new, 1), encoding="utf-8")

    def sale(self, command, path=None):
        return main([command, str(path or self.file)])

    @property
    def calls(self):
        return self.log.read_text().splitlines() if self.log.exists() else []


@pytest.fixture(scope="session")
def new_project(tmp_path_factory):
    if sys.platform == "win32":
        pytest.skip("the program is a shell script")
    return lambda: Project(tmp_path_factory.mktemp("a project"))


@pytest.fixture
def project(new_project):
    return new_project()
