import os
import sqlite3
import sys

import pytest

from sale_botorch.evaluation.fingerprint import Fingerprint

HEAD = """
import dataclasses, functools, os, re, threading, typing
import numpy as np, pandas as pd, torch
from scipy import interpolate, stats
"""
# Scripts that define f, with a number whose change must show.
SCRIPTS = {
    "constant": "def f(x): return x * NUMBER",
    "global array": "a = np.arange(5000.0); a[2500] = NUMBER\ndef f(x): return a @ x",
    "helper": "def g(k=NUMBER): return k\ndef f(x): return [g() for _ in x]",
    "closure": "f = (lambda c: lambda x: c['k'][0])({'k': [NUMBER], 'names': {'a', 'b'}})",
    "partial": "f = functools.partial(pow, exp=NUMBER)",
    "cache": "g = functools.lru_cache(lambda: NUMBER)\nf = lambda x: g()",
    "decorator": "f = torch.no_grad()(lambda x: NUMBER)",
    "vectorize": "f = np.vectorize(lambda x: NUMBER)",
    "tensor": "t = torch.tensor(NUMBER, requires_grad=True)\nf = lambda x: t",
    "network": "f = torch.nn.Linear(1, 1, bias=False); f.weight.data.fill_(NUMBER)",
    "table": "d = pd.DataFrame({'y': [NUMBER], 'name': ['a']})\nf = lambda x: d.y",
    "frozen distribution": "f = stats.norm(NUMBER).logpdf",
    "spline": "f = interpolate.CubicSpline([0, 1, 2], [0, NUMBER, 1])",
    "environment": "os.environ['SALE_TEST'] = 'NUMBER'\nf = lambda x: os.environ['SALE_TEST']",
    "named tuple": "class P(typing.NamedTuple): k: float\np = P(NUMBER)\nf = lambda x: p.k",
    "method": """
@dataclasses.dataclass
class Model:
    k: float = 1.0
    lock: object = dataclasses.field(default_factory=threading.Lock)
    pattern = re.compile("a")
    @property
    def scale(self): return NUMBER
    def log_density(self, x): return self.scale * self.k
f = Model().log_density
""",
}


def fingerprint(script, number):
    namespace = {"__name__": "__main__"}
    exec(HEAD + script.replace("NUMBER", str(number)), namespace)
    return Fingerprint(namespace["f"]).code


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_change_shows_and_a_second_run_or_a_moved_line_does_not(name, monkeypatch):
    monkeypatch.setenv("SALE_TEST", "")
    first = fingerprint(SCRIPTS[name], 1.5)
    assert first is not None and first == fingerprint("# a comment\n" + SCRIPTS[name], 1.5)
    assert first != fingerprint(SCRIPTS[name], 2.5)


@pytest.mark.parametrize(
    "script", ["import my_model\nf = lambda x: my_model.g()", "def f(x):\n import my_model"]
)
def test_an_edit_of_the_users_module_shows(script, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    codes = []
    for body in "1", "1", "20":
        (tmp_path / "my_model.py").write_text(f"def g(): return {body}")
        codes.append(fingerprint(script, 0))
        sys.modules.pop("my_model", None)
    assert codes[0] == codes[1] != codes[2]


def test_what_cannot_be_read_is_unknown_unless_the_function_speaks_for_itself():
    def function(x):
        return database.execute("select 1")

    database = sqlite3.connect(":memory:")
    assert Fingerprint(function).code is None
    codes = []
    for version in "1", "1", "2":
        function.fingerprint = lambda version=version: version
        codes.append(Fingerprint(function).code)
    database.close()
    assert codes[0] == codes[1] != codes[2]


@pytest.mark.parametrize(
    "expression",
    ["f'{folder}/a.csv'", "os.path.join(folder, 'a.csv')", "os.listdir(folder)", "'sim ' + name"],
)
def test_the_files_that_a_function_names_are_found(expression, tmp_path):
    (tmp_path / "a.csv").touch()
    namespace = {"os": os, "folder": str(tmp_path), "name": f"-v {tmp_path / 'a.csv'}"}
    function = eval(f"lambda x: {expression}", namespace)
    assert str(tmp_path / "a.csv") in Fingerprint(function).files().values()
