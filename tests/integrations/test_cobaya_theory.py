"""Cobaya inputs with a theory, whose products are emulated."""

import os
import pickle
import time

import cloudpickle
import cobaya
import numpy as np
import pytest
from scipy import stats

from sale_botorch.integrations.cobaya import planning
from sale_botorch.integrations.cobaya.calls import Host
from sale_botorch.integrations.cobaya.emulation import PRODUCTS, nuisance_parameters

T = np.linspace(0, 1, 120)
DATA = 1.5 + 0.5 * T
CALLS = []


class Line(cobaya.Theory):
    params = {"level": None, "area": {"derived": True}, "pid": {"derived": True}}
    fail_at = None

    def get_requirements(self):
        return ["slope"]

    def calculate(self, state, want_derived=True, level=None, **_):
        if len(CALLS) == self.fail_at:
            CALLS.append(None)
            raise OSError("the disk is full")
        slope = self.provider.get_param("slope")
        CALLS.append((level, slope))
        state["line"] = self.line = level + slope * T
        state["derived"] = {"area": level + slope / 2, "pid": os.getpid()}

    def get_curve(self, scale=1.0):
        line = self.current_state["line"]
        return {"index": np.arange(120), "y": scale * line, "unread": line**2, "unit": "m"}

    def get_function(self):
        return self.current_state["line"].copy

    def get_ragged(self):
        return np.append(self.current_state["line"], np.zeros(len(CALLS) // 4))

    def get_Cl(self):
        padded = self.get_ragged()
        return {"ell": np.arange(len(padded)), "tt": padded}


def compare(line, shift):
    return -0.5 * np.sum((line[:120] + shift - DATA) ** 2) / 0.5**2


def curve(_self, shift):
    product = _self.provider.get_curve(scale=2.0)
    product["y"] /= 2
    line = product["y"][product["index"]]
    return compare(line, shift), {"end": line[-1] + shift}


def area(_self):
    return -0.5 * (_self.provider.get_param("area") - 1.75) ** 2 / 0.1**2


def make_info(likelihood=None, requires="curve", output=None, theory=None, **options):
    likelihoods = {"one_curve": {"external": likelihood or curve, "requires": [requires]}}
    params = {
        "level": {"prior": {"min": 0, "max": 3}},
        "half": {"prior": {"min": -1, "max": 1}, "drop": True},
        "slope": {"value": lambda half: 2 * half},
        "shift": {"prior": {"dist": "norm", "loc": 0, "scale": 0.1}},
    }
    if likelihood is None:
        likelihoods["one_curve"]["output_params"] = ["end"]
        likelihoods["sum"] = {"external": area, "requires": ["area"]}
        params["end"] = None
    options = {"seed": 0, "progress": False, "draws": 100, "emulate": True} | options
    CALLS.clear()
    return {
        "theory": {"line": {"external": Line, **(theory or {})}},
        "likelihood": likelihoods,
        "params": params,
        "sampler": {"sale_botorch.integrations.cobaya.SALESampler": options},
        "output": output and str(output),
    }


def test_only_what_no_theory_reads_is_a_nuisance():
    info = make_info()
    assert nuisance_parameters(cobaya.get_model(info)) == ["shift"]


def test_the_products_are_emulated_and_a_stopped_run_resumes(tmp_path):
    theory = {"fail_at": 4, "stop_at_error": True}
    info = make_info(output=tmp_path / "r", theory=theory, budget=14, draws=2000)
    with pytest.raises(OSError, match="disk is full"):
        cobaya.run(info)
    products = cobaya.run(info, resume=True)[1].products()
    result, draws = products["result"], cobaya.load_samples(str(tmp_path / "r"))[0].data
    assert len(CALLS) - 1 == len(set(CALLS)) - 1 == len(result.X) <= 14
    assert result.outputs[PRODUCTS].shape[1] == 120 + 1

    rows = np.vstack([np.column_stack([T**0, 2 * T, T**0]) / 0.5, [10, 10, 0], [0, 0, 10]])
    law = stats.multivariate_normal([1.5, 0.25, 0], np.linalg.inv(rows.T @ rows))
    X, sds = draws[["level", "half", "shift"]].to_numpy(), law.cov.diagonal() ** 0.5
    np.testing.assert_allclose((X.mean(0) - law.mean) / sds, 0, atol=0.1)
    np.testing.assert_allclose(X.std(0), sds, rtol=0.08)
    np.testing.assert_allclose(draws["area"], X @ [1, 1, 0], atol=0.003)
    np.testing.assert_allclose(draws["end"], X @ [1, 2, 1], atol=0.003)
    np.testing.assert_allclose(draws["chi2__sum"], (X @ [10, 10, 0] - 17.5) ** 2, atol=0.1)
    twin = pickle.loads(pickle.dumps(result))
    np.testing.assert_allclose(twin.log_prob(X[:3]), result.log_prob(X[:3]))


def spectrum(_self, shift):
    given = _self.provider.get_Cl()
    assert len(given["ell"]) == len(given["tt"])
    return compare(given["tt"], shift)


def test_spectra_that_run_on_past_the_required_multipole_are_emulated():
    info = make_info(spectrum, budget=10)
    info["likelihood"]["one_curve"]["requires"] = {"Cl": {"tt": 119}}
    result = cobaya.run(info)[1].products()["result"]
    assert len(CALLS) >= 8, "the spectrum's length has changed twice"
    assert result.outputs[PRODUCTS].shape == (len(CALLS), 120)


def function(_self, shift):
    return compare(_self.provider.get_function()(), shift)


def ragged(_self, shift):
    return compare(_self.provider.get_ragged(), shift)


def scaled(_self, shift):
    return compare(_self.provider.get_curve(1 + shift)["y"], 0)


def direct(_self, shift):
    line = _self.provider.model.theory["line"].line
    return compare((line + _self.provider.get_curve()["y"]) / 2, shift)


def slow(_self, shift):
    time.sleep(0.002)
    return compare(_self.provider.get_curve()["y"], shift)


@pytest.mark.parametrize(
    ("likelihood", "requires", "reason"),
    [
        (function, "function", "get_function() gives a builtin_function"),
        (ragged, "ragged", "get_ragged() changes its size"),
        (scaled, "curve", "at some points only"),
        (direct, "curve", "read more than"),
        (slow, "curve", "would cost"),
    ],
)
def test_the_scalar_takes_over_with_a_reason_and_every_call(
    likelihood, requires, reason, tmp_path, caplog, monkeypatch
):
    # No load makes a call so slow that these replays would pay.
    monkeypatch.setattr(planning, "REPLAYS", 10**12)
    options = {"budget": 14, "tolerance": 0, "emulate": None if likelihood is slow else True}
    info = make_info(likelihood, requires, tmp_path / "r", **options)
    sampler = cobaya.run(info)[1]
    result = sampler.products()["result"]
    assert reason in caplog.text and len(CALLS) == len(result.X) == 14
    exact = [sampler.model.loglike(x, return_derived=False) for x in result.X.numpy()[:6]]
    np.testing.assert_allclose(result.Y[:6, 0], exact)


def test_workers_build_their_own_models(tmp_path):
    info = make_info(output=tmp_path / "r", budget=14, tolerance=0, workers=2, emulate=False)
    sampler = cobaya.run(info)[1]
    calls = np.genfromtxt(tmp_path / "r.sale_evaluations.dat", names=True)
    assert len(calls) == len(sampler.products()["result"].X) == 14
    assert len(set(calls["pid"]) - {os.getpid()}) == 2 and not CALLS


def test_the_theories_can_be_sent_to_a_worker():
    host = Host(cobaya.get_model(make_info()), None)
    sent = cloudpickle.dumps(planning.plan(host, lambda: (1.0, 0.2, 0.0), {}, None))
    outputs = pickle.loads(sent)(np.array([2.0, -0.5]))
    np.testing.assert_allclose(outputs[PRODUCTS], [*(2 * (2 - T)), 1.5])
