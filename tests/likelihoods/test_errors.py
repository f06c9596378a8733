"""The error models, against dense computations with SciPy."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, stats

from sale_botorch.likelihoods import Gaussian, LogNormal, NegativeBinomial, StudentT, recipes

RNG = np.random.default_rng(0)
K, ROWS = 23, 5
NAMES = ["a", "b", "s", "phi", "bias", "ell", "nu"]
X = RNG.uniform(0.2, 0.9, (ROWS, 7)) * [1, 1, 1, 1, 2, 5, 9]
F = RNG.uniform(1, 3, (ROWS, K))
DATA, COUNTS = RNG.uniform(0.5, 4, K), RNG.poisson(2, K).astype(float)
UNEVEN, EACH = RNG.uniform(0, 12, K), RNG.uniform(0.2, 0.8, K)
SIDES = RNG.choice([-1, 0, 0, 1], K)
BIAS = {"discrepancy": "bias", "length": "ell", "at": UNEVEN}
CASES = [
    (Gaussian, {"sd": "a", "relative": "b"}),
    (Gaussian, {"relative": 0.2}),
    (Gaussian, {"sd": EACH, "jitter": "s"}),
    (Gaussian, {"sd": 0.5, "correlation": -0.6}),
    (Gaussian, {"sd": "a", "relative": "b", "jitter": EACH, "correlation": "phi"}),
    (Gaussian, {"sd": EACH, "correlation": "phi", "at": UNEVEN}),
    (Gaussian, {"sd": "a", "correlation": "phi", "at": np.linspace(7, 0, K)}),
    (Gaussian, {"sd": "a", **BIAS}),
    (Gaussian, {"sd": 0.3, "discrepancy": EACH, "length": 2.0, "at": UNEVEN.round()}),
    (Gaussian, {"sd": "a", "relative": "b", "correlation": "phi", **BIAS}),
    (Gaussian, {"sd": 0.4, "correlation": "phi", **BIAS, "at": np.arange(K)}),
    (Gaussian, {"sd": "a", "relative": "b", "censored": SIDES}),
    (LogNormal, {"sd": EACH, "jitter": "s", "correlation": "phi", **BIAS}),
    (LogNormal, {"sd": "a", "censored": SIDES}),
    (StudentT, {"sd": "a", "df": "nu", "relative": "b", "jitter": "s", "censored": SIDES}),
    (StudentT, {"sd": "a", "df": 9 * EACH, "censored": SIDES}),
    (StudentT, {"sd": "a", "df": 9 * EACH, "relative": 0.1, "correlation": "phi", "at": UNEVEN}),
    (NegativeBinomial, {"dispersion": "nu"}),
    (NegativeBinomial, {"dispersion": EACH}),
]
cases = pytest.mark.parametrize(("kind", "options"), CASES, ids=range(len(CASES)))


def dense(kind, options, y, f, x):
    """The log likelihood of one row, and the covariance of its errors."""
    keep = ~np.isnan(y)

    def get(name, default=0.0):
        value = options.get(name, default)
        value = x[NAMES.index(value)] if isinstance(value, str) else value
        return np.broadcast_to(value, keep.shape)[keep]

    y, f, at = y[keep], f[keep], get("at", np.arange(len(keep)))
    if kind is NegativeBinomial:
        size = get("dispersion")
        return stats.nbinom.logpmf(y, size, size / (size + f)).sum(), np.diag(f + f**2 / size)
    scale, side = np.hypot(get("sd") + get("relative") * abs(f), get("jitter")), get("censored")
    apart = abs(at[:, None] - at)
    links = get("correlation")[0] ** apart if "correlation" in options else np.eye(len(y))
    r = np.sqrt(3) * apart / get("length", 1.0)[0]
    bias = np.outer(get("discrepancy"), get("discrepancy")) * (1 + r) * np.exp(-r)
    cov, jacobian = np.outer(scale, scale) * links + bias, 0.0
    if kind is LogNormal:
        y, f, jacobian = np.log(y), np.log(f), -np.log(y)[side == 0].sum()
    if side.any():
        law = stats.t(get("df"), f, scale) if kind is StudentT else stats.norm(f, scale)
        terms = np.select([side < 0, side > 0], [law.logcdf(y), law.logsf(y)], law.logpdf(y))
        return terms.sum() + jacobian, cov
    if kind is StudentT:
        order = at.argsort()
        root = linalg.cholesky(cov[np.ix_(order, order)], lower=True)
        t = linalg.solve_triangular(root, (y - f)[order], lower=True)
        return stats.t.logpdf(t, get("df")[order]).sum() - np.log(root.diagonal()).sum(), cov
    return stats.multivariate_normal(f, cov).logpdf(y) + jacobian, cov


def data_for(kind):
    return (COUNTS if kind is NegativeBinomial else DATA).copy()


def values(likelihood, outputs=F, points=X, example=None):
    return likelihood.bind(NAMES, example).forward(torch.tensor(outputs), torch.tensor(points))


@pytest.mark.parametrize("missing", [[], [0, 7, 8, K - 1], range(1, K)], ids=["all", "gaps", "one"])
@cases
def test_values_are_those_of_a_dense_computation(kind, options, missing):
    y = data_for(kind)
    y[missing] = np.nan
    expected = [dense(kind, options, y, f, x)[0] for f, x in zip(F, X, strict=True)]
    likelihood = kind(y, **options)
    recipe, arrays = recipes.encode(likelihood)
    stored = recipes.decode(json.loads(json.dumps(recipe)), arrays)
    for copy in (likelihood, stored, pickle.loads(pickle.dumps(likelihood))):
        np.testing.assert_allclose(values(copy), expected, rtol=1e-9)
    terms = likelihood.bind(NAMES).pointwise(likelihood.at_data(torch.tensor(F)), torch.tensor(X))
    np.testing.assert_allclose(terms.sum(-1), expected, rtol=1e-9)


@cases
def test_batches_broadcast_and_have_a_gradient(kind, options):
    likelihood = kind(data_for(kind), **options).bind(NAMES)
    samples, points = torch.tensor(np.stack([F, F + 1])), torch.tensor(X)
    torch.testing.assert_close(likelihood(samples, points)[1], values(likelihood, F + 1))
    shared = values(likelihood, F[:1]).expand(ROWS)
    torch.testing.assert_close(shared, values(likelihood, F[[0] * ROWS]))
    assert likelihood(samples.float(), points.float()).dtype == torch.float32
    assert values(likelihood, F[:0], X[:0]).shape == (0,)
    inputs = samples.requires_grad_(), points.requires_grad_()
    assert torch.autograd.gradcheck(likelihood, inputs, fast_mode=True)


@cases
def test_new_data_have_the_covariance_and_normal_residuals(kind, options):
    n, rng = 4000, np.random.default_rng(1)
    options = options | ({"df": 30.0} if kind is StudentT else {})
    outputs, point = torch.tensor(F[:1]), torch.tensor(X[:1])
    likelihood = kind(data_for(kind), **options).bind(NAMES)
    draws = likelihood.draw(outputs.expand(n, -1), point.expand(n, -1), rng)
    cov = dense(kind, options, data_for(kind), F[0], X[0])[1] * (30 / 28 if kind is StudentT else 1)
    scales = np.sqrt(np.outer(cov.diagonal(), cov.diagonal()))
    found = np.cov(np.log(draws) if kind is LogNormal else draws, rowvar=False)
    assert np.abs((found - cov) / scales).max() < (0.25 if kind is NegativeBinomial else 0.1)
    residuals = []
    for y in draws[:60]:
        if "censored" in options:
            options = options | {"censored": -1 * (y < 2)}
            y = np.maximum(y, 2)
        residuals.append(kind(y, **options).bind(NAMES).residuals(outputs, point, rng)[0])
    assert stats.kstest(np.ravel(residuals), "norm").pvalue > 1e-3


@pytest.mark.parametrize("rows", [1, 5000])
@pytest.mark.parametrize(("sd", "length"), [(1e-3, 300.0), (1.0, 1e-3), (0.1, 1e6)])
def test_the_filter_keeps_its_precision(sd, length, rows):
    k = 300 if rows == 1 else 30
    at = np.sort(np.random.default_rng(2).uniform(0, 100, k)).round(1)
    y, options = np.sin(at / 50), {"sd": sd, "discrepancy": 1.0, "length": length, "at": at}
    found = values(Gaussian(y, **options), np.zeros((rows, k)), X[:1])
    assert found[0] == pytest.approx(dense(Gaussian, options, y, 0 * y, X[0])[0], abs=1e-4)


@pytest.mark.parametrize("options", [{"correlation": "phi"}, BIAS | {"correlation": "phi"}])
def test_each_series_of_a_table_is_independent(options):
    at, table = UNEVEN[:11], DATA[:22].reshape(11, 2)
    options, outputs = options | {"sd": "a", "at": at}, F[:, :22].reshape(ROWS, 11, 2)
    expected = sum(values(Gaussian(table[:, j], **options), outputs[..., j]) for j in range(2))
    frame = pd.DataFrame(table, columns=["u", "v"])
    for data, positions in [
        (table, at),
        (frame, pd.Series(at)),
        (frame.set_index(at), pd.Series(at, at)),
    ]:
        found = values(Gaussian(data, **options | {"at": positions}), outputs.reshape(ROWS, -1))
        torch.testing.assert_close(found, expected)
    wide = values(Gaussian(table.T, **options), outputs.transpose(0, 2, 1).reshape(ROWS, -1))
    torch.testing.assert_close(wide, expected)


def test_dates_count_in_days():
    days = np.cumsum(np.random.default_rng(3).integers(1, 4, K))
    dates = pd.Timestamp("2020-02-20") + pd.to_timedelta(days, "D")
    expected = values(Gaussian(DATA, 1.0, correlation="phi", at=days))
    spellings = (
        dates,
        dates.to_numpy(),
        pd.Series(dates),
        list(dates.date),
        dates.tz_localize("UTC"),
    )
    for at in (*spellings, dates - dates[0], torch.tensor(days)):
        torch.testing.assert_close(values(Gaussian(DATA, 1.0, correlation="phi", at=at)), expected)


def test_parameters_on_their_bounds_give_no_nan():
    likelihood = Gaussian(DATA, "a", relative="b", correlation="phi", **BIAS)
    points = np.tile(X[0], (4, 1))
    points[0, :2], points[1, 3], points[2, 3:5], points[3, 5] = 0, 1, 0, 0
    assert values(likelihood, F[:4], points).isfinite().tolist() == [False, False, True, True]
    assert not values(likelihood, F[:4], points).isnan().any()
    below = LogNormal([1.0, 2.0], 0.5, censored=[-1, 0])
    assert values(below, np.array([[0.0, 2.0]]), X[:1]) == pytest.approx(
        stats.lognorm.logpdf(2, 0.5, scale=2)
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gaussian(DATA, cov=np.eye(K), correlation=0.5), "both correlation and cov"),
        (lambda: Gaussian(DATA, 1, correlation=0.5, censored=SIDES), "no closed form"),
        (lambda: Gaussian(DATA, 1, censored=SIDES, **BIAS), "no closed form"),
        (lambda: Gaussian(DATA, 1, censored=SIDES < 0), "which side"),
        (lambda: Gaussian(DATA, 1, censored=2 * SIDES), "-1, 0 or 1"),
        (lambda: Gaussian(DATA, 1, discrepancy=1), "no `length` or `at`"),
        (lambda: Gaussian(DATA, 1, length=1), "no `discrepancy`"),
        (lambda: Gaussian(DATA, **BIAS), "needs sd"),
        (lambda: Gaussian(DATA, 0, jitter=0), "no error at all"),
        (lambda: Gaussian(DATA, 1, relative=-0.1), "at least 0"),
        (lambda: Gaussian(DATA, 1, correlation=1), "below 1"),
        (lambda: Gaussian(DATA, 1, correlation=-0.5, at=UNEVEN), "not whole numbers"),
        (lambda: Gaussian(DATA, 1, correlation=0.5, at=UNEVEN.round()), "the same `at`"),
        (lambda: Gaussian(DATA, 1, correlation=0.5, at=UNEVEN[1:]), "at has 22 values"),
        (lambda: Gaussian(DATA, 1, correlation=0.5, at="t"), "positions"),
        (lambda: Gaussian(F, 1, correlation=0.5), "which way"),
        (lambda: Gaussian(F[:, :5], 1, correlation=0.5, at=range(5)), "down the columns"),
        (lambda: Gaussian(DATA, 1, correlation="p").check({"p": (0, 2)}), "within -1 and 1"),
        (lambda: Gaussian(DATA, 1, jitter="s").check({"s": (-1, 1)}), "lower bound"),
        (lambda: LogNormal(DATA, 1, relative=0.1), "in proportion"),
        (lambda: StudentT(DATA, 1, **BIAS), "only under Gaussian"),
        (lambda: NegativeBinomial(COUNTS, 0), "positive"),
        (lambda: NegativeBinomial(DATA, 1), "whole number"),
    ],
)
def test_what_has_no_meaning_is_refused(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_units_of_at_that_leave_no_correlation_are_named():
    likelihood = Gaussian(DATA, 1, correlation="phi", at=86400 * np.arange(K))
    with pytest.warns(UserWarning, match="larger units"):
        likelihood.check({"phi": (0, 0.99)})
