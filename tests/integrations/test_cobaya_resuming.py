"""A resumed Cobaya run never mixes two models' calls, and takes any input that means the same."""

import math
import os
import subprocess
import sys
from contextlib import contextmanager

import cobaya
import numpy as np
import pytest

from sale_botorch.integrations.cobaya.sampler import SALESampler

SAMPLER = "sale_botorch.integrations.cobaya.SALESampler"
PARAMS = {
    "a": {"prior": {"min": -2, "max": 4}, "ref": 1, "proposal": 0.5},
    "b": {"prior": {"min": 10, "max": 30}},
}


class Loaded(cobaya.Likelihood):
    """It reads a file whose name no input or code spells out."""

    params = {"a": None, "b": None}
    folder = ""
    width = 1.0

    def initialize(self):
        self.mean = np.loadtxt(f"{self.folder}/mean{1 + 1}.txt")

    def logp(self, a, b, **_):
        return -0.5 * ((a - self.mean) ** 2 + (b - 20) ** 2) / self.width**2


class Lazy(Loaded):
    def initialize(self):
        pass

    def logp(self, a, b, **_):
        return -0.5 * ((a - np.loadtxt(os.path.join(self.folder, "mean2.txt"))) ** 2 + b)


class Sum(cobaya.Theory):
    params = {"a": None, "b": None}
    gain = 1.0

    def calculate(self, state, want_derived=True, a=None, b=None):
        state["pair"], state["other"] = np.array([self.gain * a, a + b]), np.array([b])

    def get_pair(self):
        return self.current_state["pair"]

    def get_other(self):
        return self.current_state["other"]


class Compared(cobaya.Likelihood):
    data = (1.0, 21.0)
    product = "pair"

    def get_requirements(self):
        return [self.product]

    def logp(self, **_):
        return (
            -0.5 * np.sum((getattr(self.provider, f"get_{self.product}")() - self.data) ** 2) / 0.04
        )


@pytest.fixture
def run(tmp_path):
    (tmp_path / "mean2.txt").write_text("1")

    def run(like=None, budget=10, options=None, flags=None, **blocks):
        like = like or {"external": Loaded, "folder": str(tmp_path)}
        sampler = {"budget": budget, "seed": 0, "progress": False, "draws": 50, "tolerance": 0}
        info = {"likelihood": {"like": like}, "params": PARAMS, "debug": 40} | blocks
        info |= {"sampler": {SAMPLER: sampler | (options or {})}, "output": f"{tmp_path}/out/r"}
        flags = flags or {"resume": True, "allow_changes": True}
        return cobaya.run(info, **flags)[1].products()

    return run


@contextmanager
def quick():
    """Make the calls, and skip the posterior."""

    def stop(*_):
        raise EOFError

    with pytest.MonkeyPatch.context() as patch, pytest.raises(EOFError):
        patch.setattr("sale_botorch.runs.run.Run.result", stop)
        yield


def ours(folder):
    files = [*folder.glob("out/r.sale/*"), folder / "out" / "r.sale_evaluations.dat"]
    return {file.name: file.read_bytes() for file in files}


@pytest.mark.parametrize("change", ["loaded", "lazy", "option", "prior", "block", "parameter"])
def test_another_model_is_refused_and_the_calls_are_left(run, tmp_path, change):
    like = {"external": Lazy if change == "lazy" else Loaded, "folder": str(tmp_path)}
    with quick():
        run(like)
    before = ours(tmp_path)
    (tmp_path / "mean2.txt").write_text("1.5" if change in ("loaded", "lazy") else "1")
    edits = {
        "option": {"like": like | {"width": 2}},
        "prior": {"params": PARAMS | {"b": {"prior": {"min": 10, "max": 31}}}},
        "block": {"prior": {"cut": "lambda b: 0 if b < 28 else -np.inf"}},
        "parameter": {"params": PARAMS | {"b": 20}},
    }
    with pytest.raises(ValueError, match="model has changed.*--force") as caught:
        run(**{"like": like, "budget": 12} | edits.get(change, {}))
    assert ours(tmp_path) == before and "data=" not in str(caught.value)
    (tmp_path / "mean2.txt").write_text("1")
    with quick():
        run(like)
    assert ours(tmp_path)["r.sale_evaluations.dat"] == before["r.sale_evaluations.dat"]


def test_reordered_params_and_another_ref_go_on(run, tmp_path):
    like = "lambda a, b: -0.5 * ((a - 1) ** 2 + (b - 20) ** 2)"
    with quick():
        run(like)
    with quick():
        run(like, params=dict(reversed(PARAMS.items())), flags={"resume": True})
    products = run(like, budget=14, params={"b": PARAMS["b"], "a": PARAMS["a"] | {"ref": 2}})
    X, Y = products["result"].X.numpy(), products["result"].Y[:, 0]
    np.testing.assert_allclose(Y, -0.5 * ((X - [1, 20]) ** 2).sum(1))
    table = np.genfromtxt(tmp_path / "out" / "r.sale_evaluations.dat", names=True)
    # One stored point was called again, since a likelihood may read its inputs by position.
    assert list(dict.fromkeys(table["a"])) == X[:, 0].tolist() and len(X) == 14
    assert products["sample"][["a", "b"]].mean().tolist() == pytest.approx([1, 20], abs=1)


def test_emulated_products_take_other_data_but_no_other_theory(run, tmp_path):
    options = {"theory": {"sum": Sum}, "options": {"emulate": True}, "budget": 8}
    with quick():
        run({"external": Compared}, **options)
    before = ours(tmp_path)
    with pytest.raises(ValueError, match="model has changed"):
        run({"external": Compared}, **options | {"theory": {"sum": {"external": Sum, "gain": 2}}})
    with pytest.raises(ValueError, match="model has changed.*get_other"):
        run({"external": Compared, "product": "other"}, **options)
    assert ours(tmp_path) == before
    like = {"external": Compared, "data": [2.0, 20.0]}
    products = run(like, params=dict(reversed(PARAMS.items())), **options)
    assert products["sample"][["a", "b"]].mean().tolist() == pytest.approx([2, 18], abs=0.2)
    assert len(products["result"].X) == 8


def test_a_noisy_likelihood_that_is_not_recognised_goes_on_with_a_warning(run, tmp_path):
    like = "lambda a, b: -a**2 - b + np.random.normal()"
    with quick():
        run(like)
    (tmp_path / "out" / "r.sale" / "function.json").unlink()
    with quick(), pytest.warns(UserWarning, match="Two calls at one point differ"):
        run(like)


def test_force_removes_every_file_of_ours(run, tmp_path):
    with quick():
        run()
    (tmp_path / "out" / "r.sale" / "unmerged-0a.jsonl").touch()
    with cobaya.output.get_output(prefix=f"{tmp_path}/out/r", force=True) as output:
        SALESampler.check_force_resume(output)
    assert not list((tmp_path / "out").glob("r.sale*"))


def test_no_mpi_reaches_the_processes_that_a_run_starts(run, tmp_path, monkeypatch):
    # As on a login node, where MPI is installed but cannot start.
    (tmp_path / "mpi4py.py").write_text("raise RuntimeError('MPI_Init failed')")
    monkeypatch.delenv("COBAYA_NOMPI", raising=False)

    def like(a, b):
        code = [sys.executable, "-c", "from cobaya import mpi; mpi.size()"]
        if not statuses:
            statuses.append(subprocess.run(code, cwd=tmp_path).returncode)
        return -(a**2)

    statuses = []
    with quick():
        run(like, flags={"no_mpi": True})
    assert statuses == [0] and "COBAYA_NOMPI" not in os.environ


def test_an_error_that_cobaya_hides_in_every_call_is_named(run):
    with pytest.raises(RuntimeError, match="All 20 calls.*ValueError: math domain error"):
        run(lambda a, b: math.sqrt(-b), budget=80)
