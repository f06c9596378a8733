import json
import math
import re
import sys

import cobaya
import getdist
import numpy as np
import pytest
from cobaya.log import LoggedError
from scipy import stats

from sale_botorch.integrations.cobaya.parameters import plausible_ranges, reference_point

SAMPLER = "sale_botorch.integrations.cobaya.SALESampler"
INPUT = f"""
likelihood:
  gaussian_mixture:
    means: [1.0, -2.0]
    covs: [[0.04, 0.03], [0.03, 0.25]]
    input_params_prefix: p
params:
  p0: {{prior: {{min: -2, max: 4}}, ref: {{dist: norm, loc: 1.2, scale: 0.1}}, latex: \\alpha}}
  p1: {{prior: {{min: -6, max: 2}}}}
  total: {{derived: "lambda p0, p1: p0 + p1"}}
sampler:
  {SAMPLER}: {{budget: 60, seed: 0, progress: false}}
"""


def make_info(likelihood, output=None, **options):
    return {
        "likelihood": {"like": likelihood},
        "params": {"x": {"prior": {"min": -5, "max": 5}}},
        "sampler": {SAMPLER: {"seed": 0, "progress": False, "draws": 200, **options}},
        "output": output and str(output),
    }


def test_getdist_reads_the_right_means_from_the_output(tmp_path):
    (tmp_path / "gaussian.yaml").write_text(INPUT)
    root = str(tmp_path / "chains" / "gaussian")
    _, sampler = cobaya.run(str(tmp_path / "gaussian.yaml"), output=root)
    samples = getdist.loadMCSamples(root, no_cache=True)
    names = ["p0", "p1", "total"]
    sds = np.sqrt([0.04, 0.25, 0.35])
    np.testing.assert_allclose((samples.mean(names) - [1, -2, -1]) / sds, 0, atol=0.08)
    np.testing.assert_allclose([samples.std(name) for name in names], sds, rtol=0.06)
    assert samples.numrows == 4000 and samples.sampler == "uncorrelated"
    assert samples.parLabel("p0") == r"\alpha"
    law = stats.multivariate_normal([1, -2], [[0.04, 0.03], [0.03, 0.25]])
    exact = -2 * law.logpdf(samples.samples[:50, :2])
    np.testing.assert_allclose(samples["chi2"][:50], exact, atol=0.1)
    assert sampler.products()["logZ"] == pytest.approx(-math.log(6 * 8), abs=0.05)
    assert len(cobaya.load_samples(root)[0]) == 4000
    assert "Log evidence" in (tmp_path / "chains" / "gaussian.sale_summary").read_text()


def test_unbounded_and_external_priors_count_once():
    info = make_info(lambda x: stats.norm.logpdf(x, 3), budget=20, draws=4000)
    info["params"]["x"] = {"prior": {"dist": "norm", "loc": 0, "scale": 1}, "ref": 0.25}
    info["prior"] = {"extra": lambda x: stats.norm.logpdf(x)}
    products = cobaya.run(info)[1].products(to_getdist=True)
    assert products["sample"].mean("x") == pytest.approx(1, abs=0.04)
    assert products["sample"].var("x") == pytest.approx(1 / 3, rel=0.1)
    exact = stats.norm.logpdf(0, 0, math.sqrt(2)) + stats.norm.logpdf(3, 0, math.sqrt(1.5))
    assert products["logZ"] == pytest.approx(exact, abs=0.03)
    assert products["result"].X[0] == 0.25


def test_output_parameters_and_each_chi2_are_emulated_and_post_works(tmp_path):
    def likelihood(x):
        return -0.25 * x**2, {"cube": x**3}

    root = str(tmp_path / "r")
    like = {"external": likelihood, "output_params": ["cube"], "type": "both"}
    info = make_info(like, root, budget=20, draws=1000)
    info["likelihood"]["other"] = {"external": lambda up: -0.25 * (up - 1) ** 2, "type": "both"}
    info["params"] |= {
        "up": {"value": lambda x: x + 1},
        "fourth": {"derived": lambda square: square**2},
        "square": {"derived": lambda x: x**2},
        "cube": None,
        "big": {"derived": lambda cube: float(cube > 1)},
    }
    draws = cobaya.run(info)[1].samples().data
    x = draws["x"]
    np.testing.assert_allclose(draws[["fourth", "up"]].T, [x**4, x + 1])
    np.testing.assert_allclose(draws["cube"], x**3, atol=0.05, rtol=0.02)
    np.testing.assert_array_equal(draws["big"], draws["cube"] > 1)
    chi2 = draws[["chi2", "chi2__both", "chi2__like", "chi2__other"]].T
    np.testing.assert_allclose(chi2, np.outer([1, 1, 0.5, 0.5], x**2), atol=0.05)
    calls = np.genfromtxt(f"{root}.sale_evaluations.dat", names=True)
    np.testing.assert_allclose(calls["cube"], calls["x"] ** 3)
    np.testing.assert_allclose(calls["chi2__other"], calls["x"] ** 2 / 2)
    assert getdist.loadMCSamples(root, no_cache=True).mean("big") == draws["big"].mean()
    added = {"likelihood": {"third": lambda x: -0.75 * (x - 1) ** 2}}
    post = {"suffix": "p", "add": added, "remove": {"likelihood": ["other"]}}
    sample = cobaya.run({"output": root, "post": post})[1].samples(combined=True)
    assert sample.mean()[0] == pytest.approx(0.75, abs=0.08)


def test_a_periodic_mode_on_both_ends_is_found_whole():
    info = make_info(lambda x: 16 * np.cos(x), budget=30, draws=2000)
    prior = {"min": 0, "max": 2 * np.pi}
    info["params"]["x"] = {"prior": prior, "periodic": True, "ref": 0.2, "proposal": 0.1}
    assert (cobaya.run(info)[1].samples()["x"] < np.pi).mean() == pytest.approx(0.5, abs=0.05)


def test_what_an_external_prior_excludes_costs_no_call():
    info = make_info(lambda x: -0.5 * x**2, budget=12)
    info["prior"] = {"positive": lambda x: 0 if x > 0 else -np.inf}
    assert (cobaya.run(info)[1].products()["result"].X > 0).all()


@pytest.mark.parametrize("prefix", ["fit", ""])
def test_force_deletes_only_what_a_run_wrote(tmp_path, prefix):
    stem = prefix and "fit."
    theirs = ["fit_sale/a", f"{stem}sale/b", "fit_sale_summary", "fit_7.txt", f"{stem}2024.txt"]
    for name in theirs:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("theirs")
    info = make_info(lambda x: -0.5 * x**2, f"{tmp_path}/{prefix}", budget=8, tolerance=0)
    cobaya.run(info)
    chain = tmp_path / f"{stem}2.txt"
    chain.write_bytes((tmp_path / f"{stem}1.txt").read_bytes())
    cobaya.run(info, force=True)
    assert all((tmp_path / name).read_text() == "theirs" for name in theirs)
    assert not chain.exists()


def test_mpirun_is_refused_before_anything_is_deleted(tmp_path, monkeypatch):
    (tmp_path / "r.1.txt").write_text("an earlier sample")
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(LoggedError, match="without mpirun"):
        cobaya.run(make_info(lambda x: pytest.fail("called"), tmp_path / "r"), force=True)
    assert (tmp_path / "r.1.txt").exists()


CALLS = []


class Counting(cobaya.Likelihood):
    params = {"x": None}
    fail_at = None

    def logp(self, x, **_):
        if len(CALLS) == self.fail_at:
            CALLS.append(None)
            raise OSError("the disk is full")
        CALLS.append(x)
        return -0.5 * x**2


def test_resume_repeats_no_call_and_force_starts_again(tmp_path):
    def run(budget, **flags):
        info = make_info(None, tmp_path / "r", budget=budget, tolerance=0)
        info["likelihood"] = {"like": {"external": Counting, "fail_at": 7, "stop_at_error": True}}
        return cobaya.run(info, **flags)[1].products()

    CALLS.clear()
    with pytest.raises(OSError, match="disk is full"):
        run(10)
    with pytest.raises(LoggedError):
        run(10)
    assert len(run(10, resume=True)["result"].X) == 10
    result = run(13, resume=True)["result"]
    assert result.X[:, 0].tolist() == [x for x in CALLS if x is not None] and len(result.X) == 13
    assert len(np.loadtxt(tmp_path / "r.1.txt")) == 200
    run(9, force=True)
    assert len(CALLS) == 14 + 9 and len(np.loadtxt(tmp_path / "r.sale_evaluations.dat")) == 9


def test_the_summary_names_the_checks_that_have_not_passed_and_how_to_go_on(tmp_path):
    info = make_info(lambda x: -(x**4), tmp_path / "r", budget=7, starts=3)
    result = cobaya.run(info)[1].products()["result"]
    failed = [name for name, check in result.diagnostics.items() if not check.passed]
    summary = " ".join((tmp_path / "r.sale_summary").read_text().split())
    assert failed and all(re.search(rf"- [\w, ]*{name}[\w, ]*:", summary) for name in failed)
    assert "larger budget, with --resume" in summary and "data=" not in summary
    assert json.loads((tmp_path / "r.sale" / "run.json").read_text())["starts"] == 3


def test_ref_and_proposal_give_the_plausible_range():
    box = {"prior": {"min": 0, "max": 10}}
    params = {
        "a": box | {"ref": {"dist": "norm", "loc": 5, "scale": 0.5}},
        "b": box | {"ref": 1, "proposal": 1},
        "c": box | {"ref": 3},
        "d": box | {"proposal": 1},
    }
    model = cobaya.get_model({"likelihood": {"one": None}, "params": params})
    assert plausible_ranges(model) == {"a": pytest.approx((3.5, 6.5), abs=0.01), "b": (0, 4)}
    assert reference_point(model) is None


@pytest.mark.parametrize(
    "option",
    [
        {"draws": 0},
        {"budget": 1},
        {"tolerance": -1},
        {"workers": 0},
        {"emulate": "x"},
        {"starts": 0},
    ],
)
def test_a_bad_option_costs_no_call(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        cobaya.run(make_info(lambda x: pytest.fail("called"), **option))
