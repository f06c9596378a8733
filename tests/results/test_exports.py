import sys
from types import SimpleNamespace

import arviz
import getdist
import numpy as np
import pytest
import torch
from matplotlib.mathtext import MathTextParser

from sale_botorch.results.exports import TEX_ESCAPES, _distinct, to_arviz, to_getdist
from sale_botorch.space import Space


def test_arviz_summary_reads_ours(gaussian):
    data = gaussian.to_arviz()
    table = arviz.summary(data)
    assert tuple(table.index) == gaussian.names
    np.testing.assert_allclose((table["mean"] - [1, -20]) / [0.5, 3], 0, atol=0.08)
    np.testing.assert_allclose(table["sd"], [0.5, 3], rtol=0.06)
    assert (table["ess_bulk"] > 3000).all()
    assert data.posterior.attrs["log_evidence"] == gaussian.log_evidence


def test_arviz_keeps_every_draw_and_every_parameter(awkward):
    posterior = awkward.to_arviz(10).posterior
    assert list(posterior.data_vars) == ["a_b", "$x^$", "Ω", "draw_"]
    assert posterior["draw_"].size == 10


def test_getdist_gets_draws_ranges_and_densities(gaussian, gaussian_target):
    samples = gaussian.to_getdist()
    assert samples.getParamNames().list() == ["my_rate", "cost_<$>"]
    np.testing.assert_allclose((samples.getMeans() - [1, -20]) / [0.5, 3], 0, atol=0.08)
    assert (samples.getLower("my_rate"), samples.getUpper("my_rate")) == (-3, 5)
    np.testing.assert_allclose(-samples.loglikes, gaussian_target(samples.samples), atol=0.1)


def test_getdist_leaves_an_infinite_bound_open(conjugate):
    samples = conjugate.to_getdist(100)
    assert (samples.getLower("rate"), samples.getUpper("rate")) == (0, None)


@pytest.mark.parametrize("name", ["a_b_c", "Ω", "cost $", "my rate", "5% #{", "x^", "a\\b~", "k!"])
def test_getdist_labels_can_be_typeset(name):
    parsed = MathTextParser("path").parse(rf"$\mathrm{{{name.translate(TEX_ESCAPES)}}}$")
    assert len(parsed.glyphs) == len(name.replace(" ", ""))


NAMES = (
    *(
        "M/L",
        "M_L",
        "/",
        ".",
        "..",
        "n#1",
        "#",
        "k!",
        "mass\n(kg)",
        "a\tb",
        "a\rb",
        " x ",
        "a*",
        "?",
    ),
    *(
        "chain",
        "draw",
        "\ufeffbom",
        "nul\0",
        "é",
        "e\u0301",
        "_nc4_non_coord_a",
        "a",
        "\ud800",
        "N",
    ),
)


def findings(space, *derived):
    figures = dict.fromkeys(["log_evidence", "log_evidence_sd", "tv_estimate"], 0.0)
    return SimpleNamespace(names=(*space.names, *derived), space=space, **figures)


def test_any_name_survives_a_netcdf_file(generator, tmp_path):
    draws = torch.rand(20, len(NAMES), generator=generator).double()
    data = to_arviz(findings(Space({NAMES[0]: (0, 1)}), *NAMES[1:]), draws)
    data.to_netcdf(tmp_path / "draws.nc")
    loaded = arviz.from_netcdf(tmp_path / "draws.nc").posterior
    for name, column in zip(data.posterior.data_vars, draws.T, strict=True):
        np.testing.assert_array_equal(loaded[name].values.ravel(), column)
    assert loaded["M_L_"].attrs["long_name"] == "M/L"


def test_any_name_range_and_digit_survives_getdists_files(generator, tmp_path):
    space = Space(dict.fromkeys(NAMES[:-1], (0, 1)) | {"g": 9.81}, periodic=["n#1"])
    draws = torch.rand(50, len(NAMES) + 1, generator=generator).double()
    draws[:, -2], draws[:, -1] = 9.81, 2459000 + 1e-3 * draws[:, -1]
    saved = to_getdist(findings(space, "date!"), draws, draws[:, 0])
    saved.saveAsText(str(tmp_path / "chain"))
    loaded = getdist.loadMCSamples(str(tmp_path / "chain"), no_cache=True)
    before, after = (
        [(p.name, p.label, p.isDerived, samples.getUpper(p.name)) for p in samples.paramNames.names]
        for samples in (saved, loaded)
    )
    assert after == before and len(after) == len(NAMES) and after[-1][2:] == (True, None)
    assert loaded.ranges.periodic == {"n#1"} and loaded.ranges.fixedValue("g") == 9.81
    np.testing.assert_array_equal(loaded.samples, saved.samples)


def test_a_changed_name_never_takes_another():
    assert _distinct(("a b", "a_b", "a*b"), ["a_b"] * 3) == ["a_b_", "a_b", "a_b__"]


def test_exports_share_their_draws_but_not_their_memory(gaussian):
    frame = gaussian.to_dataframe()
    assert tuple(frame.columns) == gaussian.names and len(frame) == 4000
    gaussian.to_getdist().samples[:] = 0
    assert np.array_equal(frame, gaussian.to_getdist().samples)
    assert len(gaussian.to_dataframe(5000)) == 5000


@pytest.mark.parametrize(
    ("method", "module", "extra"),
    [
        ("to_arviz", "arviz", "arviz"),
        ("to_getdist", "getdist", "getdist"),
        ("to_dataframe", "pandas", "pandas"),
        ("plot_corner", "matplotlib.pyplot", "plot"),
        ("plot_progress", "matplotlib.pyplot", "plot"),
    ],
)
def test_a_missing_extra_names_its_install_command(gaussian, monkeypatch, method, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install .*\[{extra}\]"):
        getattr(gaussian, method)()
