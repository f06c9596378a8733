"""Fit checks, exports and growth through a whole result. The calls are told, so no search runs."""

import re

import arviz
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import sale_botorch as sale
from sale_botorch.likelihoods import Batched, Gaussian, LogNormal, NegativeBinomial, StudentT
from sale_botorch.results.predictions import Predictor
from tests.linear_model import BASIS, BOX, OBSERVED, SD, exact, line

matplotlib.use("Agg")
RNG = np.random.default_rng(0)
T = np.sort(RNG.uniform(0, 40, 60))
SHAPE = 2 + np.sin(T / 4)
NOISE = np.linalg.cholesky(0.8 ** np.abs(T[:, None] - T)) @ RNG.standard_normal(len(T))
Y = 3 * SHAPE * np.exp(0.15 * NOISE)
SCALE = {"scale": (1.0, 6.0)}
NEAR = exact()[0].rvs(16, random_state=0)


def scaled(likelihood, bounds=None):
    run = sale.SALE(
        SCALE | (bounds or {}), likelihood=likelihood, nuisance=list(bounds or ()), seed=0
    )
    X = np.linspace(1.5, 5, 12)[:, None]
    run.tell(X, outputs=X * SHAPE)
    return run.result()


def linear(likelihood, simulate=line, **options):
    run = sale.SALE(BOX, likelihood=likelihood, seed=0, **options)
    run.tell(NEAR, outputs=[simulate(x) for x in NEAR])
    return run


@pytest.fixture(scope="module")
def misfit():
    return scaled(Gaussian(Y, 0.3))


@pytest.fixture(scope="module")
def fitting():
    return scaled(LogNormal(Y, "s", correlation=0.8, at=T), {"s": (0.01, 1)})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize(
    ("likelihood", "bounds"),
    [
        (Gaussian(Y, 0.1, relative="p"), (0, 0.5)),
        (Gaussian(Y, 0.5, jitter="p"), (0, 2)),
        (StudentT(Y, 0.8, correlation="p", at=T), (0, 0.99)),
        (Gaussian(Y, 0.4, discrepancy="p", length=3, at=T), (0, 3)),
        (LogNormal(np.maximum(Y, 5), "p", censored=-1 * (Y < 5)), (0.02, 0.5)),
        (NegativeBinomial(RNG.negative_binomial(3, 1 / (1 + SHAPE)), "p"), (0.5, 12)),
    ],
    ids=range(6),
)
def test_the_posterior_under_an_error_model_is_that_of_a_grid(likelihood, bounds):
    result = scaled(likelihood, {"p": bounds})
    cells = (torch.arange(150).double() + 0.5) / 150
    X = torch.cartesian_prod(1 + 5 * cells, bounds[0] + np.ptp(bounds) * cells)
    values = likelihood.bind(["scale", "p"]).forward(X[:, :1] * torch.tensor(SHAPE), X)
    mean = values.softmax(0) @ X
    sd, draws = (values.softmax(0) @ (X - mean) ** 2).sqrt(), result.sample(4000)
    assert ((draws.mean(0) - mean) / sd).abs().max() < 0.1
    assert (draws.std(0) / sd - 1).abs().max() < 0.1
    evidence = values.logsumexp(0) + np.log(5 * np.ptp(bounds) / len(X))
    assert result.log_evidence == pytest.approx(float(evidence), abs=0.1)


def test_the_summary_and_the_report_keep_the_two_questions_apart(misfit, fitting):
    assert not misfit.fit_checks["size"].passed and not misfit.fit_checks["correlation"].passed
    assert all(check.passed for check in fitting.fit_checks.values())
    assert not misfit.diagnostics.keys() & misfit.fit_checks.keys()
    text = " ".join(misfit.summary().split("\n\n")[-1].split())
    assert text.startswith("The model does NOT fit") and "- correlation: " in text
    assert "The model fits" in fitting.summary() and "subtract 1.61." in misfit.summary()
    for result, tone in ((misfit, ""), (fitting, " good")):
        report = result.report()
        report.figures.clear()
        boxes = re.findall(r'class="verdict( good|)"><p class="faint">(.*?)<', report.html())
        assert boxes[1:] == [(tone, "Does the model fit the data?")]


def test_an_emulators_own_error_is_not_taken_for_misfit(monkeypatch):
    monkeypatch.setattr(Predictor, "at_draws", lambda self, X: X @ torch.tensor(BASIS.T) + 1)
    checks = linear(Gaussian(OBSERVED, 1.5 * SD)).result().fit_checks
    assert [check.passed for check in checks.values()] == [True] * 4


def test_a_likelihood_of_ones_own_has_no_fit_checks():
    result = scaled(Batched(lambda F, X: stats.norm.logpdf(Y, F).sum(1)))
    assert result.fit_checks == {} and "is not checked" in result.summary()
    assert result.to_arviz(8).groups() == ["posterior"]
    with pytest.raises(ValueError, match="built-in"):
        result.plot_information()


def test_arviz_compares_the_models(misfit, fitting):
    fits = {"misfit": misfit.to_arviz(400), "fitting": fitting.to_arviz(400)}
    assert list(arviz.compare(fits).index) == ["fitting", "misfit"]
    np.testing.assert_array_equal(fits["fitting"].observed_data["observed"], Y)
    arviz.plot_ppc(fits["fitting"], kind="cumulative", num_pp_samples=3)


def test_arviz_leaves_one_out_of_several_data_sets(tmp_path):
    first = np.r_[np.nan, OBSERVED[1:5]]
    both = Gaussian(first, SD, output="slope") + Gaussian(OBSERVED[5:], SD, output="a/b")
    result = linear(both, lambda x: {"slope": line(x)[:5], "a/b": line(x)[5:]}).result()
    basis, data = BASIS[1:], OBSERVED[1:]
    hat = basis @ np.linalg.pinv(basis)
    left = 1 - hat.diagonal()
    expected = stats.norm.logpdf((data - hat @ data) / left, 0, SD / np.sqrt(left))
    result.to_arviz().to_netcdf(tmp_path / "fit.nc")
    exported = arviz.from_netcdf(tmp_path / "fit.nc")
    np.testing.assert_allclose(arviz.loo(exported, pointwise=True).loo_i, expected, atol=0.15)
    new = exported.posterior_predictive["a_b"].std(("chain", "draw"))
    np.testing.assert_allclose(new, SD * np.sqrt(2 - left[4:]), rtol=0.06)


def test_the_figure_gives_each_datum_its_share(fitting):
    (ax,) = fitting.plot_information().axes
    bars = np.array(ax.collections[0].get_segments())
    np.testing.assert_allclose(bars[:, 0, 0], T)
    assert bars[:, 1, 1].sum() == pytest.approx(1 - fitting.contraction["scale"] ** 2)


def test_a_new_nuisance_takes_the_calls_as_they_are(fitting):
    likelihood = Gaussian(Y, "s", relative="b")
    bounds, calls = SCALE | {"s": (2, 3), "b": (0, 1)}, (fitting.X, fitting.outputs)
    run = sale.SALE(bounds, likelihood=likelihood, nuisance=["s", "b"], data=calls)
    assert torch.equal(run.X[:, 0], fitting.X[:, 0]) and run.Y.isfinite().all()


@pytest.mark.parametrize("absent", [np.nan, -9999.0])
def test_a_derived_quantity_is_reported_where_it_exists(absent):
    def simulate(x):
        return {"y": line(x), "late": x[0] * x[1] if x[0] > edge else absent}

    edge = np.median(NEAR[:, 0])
    result = linear(Gaussian(OBSERVED, SD), simulate).result()
    table = result.to_dataframe()
    exists = table["late"].notna()
    assert (exists == (table["slope"] > edge)).mean() > 0.9
    np.testing.assert_allclose(
        table["late"][exists], table.eval("slope * level")[exists], atol=0.02
    )
    assert f"late exists in about {exists.mean():.0%}" in result.summary()
    np.testing.assert_allclose(table.mean()[:2], exact()[0].mean, atol=0.02)


def test_labels_and_failed_outputs_are_stored(tmp_path):
    def simulate(x):
        values = np.where((np.arange(12) == 3) & (x[0] > 1.5), np.nan, line(x))
        return pd.Series(values, list("abcdefghijkl")).iloc[::-1]

    data = pd.Series(OBSERVED, list("abcdefghijkl"))
    with linear(Gaussian(data, SD), simulate, checkpoint=tmp_path) as run:
        assert 0 < run.Y.isnan().sum() < len(NEAR)
    np.testing.assert_array_equal(sale.SALE.load(tmp_path).Y, run.Y)
    again = sale.SALE.load(tmp_path, likelihood=Gaussian(data.drop("d"), SD))
    expected = np.delete(stats.norm.logpdf(OBSERVED, NEAR @ BASIS.T, SD), 3, 1).sum(1)
    np.testing.assert_allclose(again.Y[:, 0], expected)


def test_a_stored_run_takes_a_derived_output_and_then_a_data_set(tmp_path):
    def resumed(likelihood, simulate, n):
        with sale.SALE(BOX, likelihood=likelihood, checkpoint=tmp_path) as run:
            X = run.ask(n).numpy()
            run.tell(X, outputs=[simulate(x) for x in X])
            return X, run.result()

    linear(Gaussian(OBSERVED, SD), checkpoint=tmp_path).close()
    old = Gaussian(OBSERVED, SD, output="y")
    _, result = resumed(old, lambda x: {"y": line(x), "sum": x.sum()}, 5)
    table = result.to_dataframe()
    assert result.Y.isfinite().all()
    np.testing.assert_allclose(table["sum"], table["slope"] + table["level"], atol=0.02)

    both = old + Gaussian(1.0, 0.1, output="sum2")
    X, result = resumed(both, lambda x: {"y": line(x), "sum2": x.sum()}, 6)
    assert stats.multivariate_normal(exact()[0].mean, 25 * exact()[0].cov).pdf(X).min() > 1e-3
    assert result.outputs["y"].isfinite().all() and result.outputs["sum2"].isnan().sum() == 21
    assert "27, 21 from before a data set was added" in result.summary()
    assert "failed" not in result.summary() and not result.report().failures
