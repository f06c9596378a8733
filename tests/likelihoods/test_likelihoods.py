import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import qSimpleRegret
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from scipy import special, stats

from sale_botorch.likelihoods import (
    Batched,
    Binomial,
    Gaussian,
    LogNormal,
    Poisson,
    StudentT,
    recipes,
)
from sale_botorch.likelihoods.simulator import Simulator

RNG = np.random.default_rng(0)
NAMES = ["rate", "sigma", "nu"]
F, X = RNG.uniform(0.05, 0.95, (7, 5)), RNG.uniform(0.5, 3, (7, 3))
DATA, COUNTS = np.array([0.3, 1.2, 0.8, 2.0, 0.1]), np.array([0.0, 3, 1, 6, 2])
SD, TRIALS = np.array([0.5, 0.1, 2.0, 1.0, 0.3]), np.array([4, 3, 9, 6, 2])
COV = np.outer(SD, SD) * 0.6 ** np.abs(np.subtract.outer(range(5), range(5)))
SIGMA, NU = X[:, [1]], X[:, [2]]


def joint_normal(y, means, k):
    return stats.multivariate_normal(y[k], COV[np.ix_(k, k)]).logpdf(means[:, k])


def summed(terms):
    return lambda y, k: terms(y)[:, k].sum(axis=1)


# The data, the likelihood of them, and SciPy's value for the columns `k`.
CASES = {
    "number": (DATA, lambda y: Gaussian(y, 0.4), summed(lambda y: stats.norm.logpdf(y, F, 0.4))),
    "array": (DATA, lambda y: Gaussian(y, SD), summed(lambda y: stats.norm.logpdf(y, F, SD))),
    "name": (
        DATA,
        lambda y: Gaussian(y, "sigma"),
        summed(lambda y: stats.norm.logpdf(y, F, SIGMA)),
    ),
    "cov": (DATA, lambda y: Gaussian(y, cov=COV), lambda y, k: joint_normal(y, F, k)),
    "lognormal": (
        DATA,
        lambda y: LogNormal(y, "sigma"),
        summed(lambda y: stats.lognorm.logpdf(y, SIGMA, scale=F)),
    ),
    "lognormal cov": (
        DATA,
        lambda y: LogNormal(y, cov=COV),
        lambda y, k: joint_normal(np.log(y), np.log(F), k) - np.log(y[k]).sum(),
    ),
    "t": (DATA, lambda y: StudentT(y, SD), summed(lambda y: stats.t.logpdf(y, 4, F, SD))),
    "t names": (
        DATA,
        lambda y: StudentT(y, "sigma", df="nu"),
        summed(lambda y: stats.t.logpdf(y, NU, F, SIGMA)),
    ),
    "t array df": (
        DATA,
        lambda y: StudentT(y, "sigma", df=TRIALS),
        summed(lambda y: stats.t.logpdf(y, TRIALS, F, SIGMA)),
    ),
    "poisson": (COUNTS, Poisson, summed(lambda y: stats.poisson.logpmf(y, F))),
    "binomial": (
        COUNTS,
        lambda y: Binomial(y, TRIALS),
        summed(lambda y: stats.binom.logpmf(y, TRIALS, F)),
    ),
    "log odds": (
        COUNTS,
        lambda y: Binomial(y, 9, log_odds=True),
        summed(lambda y: stats.binom.logpmf(y, 9, special.expit(F))),
    ),
}


def values(likelihood, outputs=F, example=None):
    outputs = torch.tensor(np.array(outputs, dtype=float))
    return likelihood.bind(NAMES, example)(outputs, torch.tensor(X[: len(outputs)])).numpy()


@pytest.mark.parametrize("missing", [[], [1, 4]])
@pytest.mark.parametrize("case", CASES)
def test_values_are_scipys_also_after_storing(case, missing):
    data, make, reference = CASES[case]
    observed = data.copy()
    observed[missing] = np.nan
    expected = reference(data, ~np.isnan(observed))
    recipe, arrays = recipes.encode(make(observed))
    stored = recipes.decode(json.loads(json.dumps(recipe)), arrays)
    for likelihood in (make(observed), stored, pickle.loads(pickle.dumps(stored))):
        np.testing.assert_allclose(values(likelihood), expected, rtol=1e-11)


@pytest.mark.parametrize("case", CASES)
def test_samples_broadcast_against_parameters_and_have_a_gradient(case):
    data, make, _ = CASES[case]
    likelihood = make(data).bind(NAMES)
    samples = torch.tensor(np.stack([F, F**2]), requires_grad=True)
    points = torch.tensor(X, requires_grad=True)
    np.testing.assert_allclose(likelihood(samples, points)[1].detach(), values(likelihood, F**2))
    assert torch.autograd.gradcheck(likelihood, (samples, points), fast_mode=True)
    assert likelihood(samples.float(), points.float()).dtype == torch.float32


@pytest.mark.parametrize("case", ["array", "cov", "lognormal", "t names", "poisson", "log odds"])
def test_new_data_follow_the_law_that_scores_them(case):
    # The score has mean zero under the law itself, and its variance is the curvature.
    data, make, _ = CASES[case]
    likelihood, n = make(data).bind(NAMES), 300
    outputs, point = torch.tensor(F[0]), torch.tensor(X[0])
    draws = likelihood.draw(outputs.expand(n, -1), point.expand(n, -1), np.random.default_rng(1))
    scores, curvatures = [], []
    for row in draws:
        at = outputs.clone().requires_grad_()
        (score,) = torch.autograd.grad(make(row).bind(NAMES).forward(at, point), at, None, 1, True)
        scores.append(score[2].item())
        curvatures.append(torch.autograd.grad(score[2], at)[0][2].item())
    for zero in (np.array(scores), np.square(scores) + curvatures):
        assert abs(zero.mean()) < 4 * stats.sem(zero)


def test_outputs_out_of_range_have_zero_likelihood_and_the_edges_are_exact():
    edge = [[0.0, 2.0], [-1e-12, 2.0], [-0.1, 2.0], [1.0, 0.0]]
    inside = stats.poisson.logpmf(3, 2.0)
    np.testing.assert_allclose(values(Poisson([0, 3]), edge), [inside, inside, -np.inf, -np.inf])
    edge = [[0.0, 1.0], [0.0, 1.1], [-0.1, 1.0], [1.0, 1.0]]
    np.testing.assert_allclose(values(Binomial([0, 3], 3), edge), [0, *[-np.inf] * 3], atol=1e-12)
    assert np.isneginf(values(LogNormal([1, 2], 0.5), [[0.0, 1.0], [1.0, -2.0]])).all()
    for kind in (Gaussian, StudentT):
        assert kind([1.0], "s").bind(["s"])(torch.ones(1, 1), torch.zeros(1, 1)) == -np.inf


def test_a_sum_reads_each_data_set_from_its_own_output():
    parts = [Gaussian(DATA[:3], "sigma", output="flux"), Poisson(COUNTS[3:], output="hits")]
    example = {"area": 1.0, "flux": np.zeros(3), "hits": np.zeros(2)}
    expected = stats.norm.logpdf(DATA[:3], F[:, :3], SIGMA).sum(axis=1)
    expected += stats.poisson.logpmf(COUNTS[3:], F[:, 3:]).sum(axis=1)
    outputs = np.column_stack([np.ones(7), F])
    for joint in (parts[0] + parts[1], sum(parts), recipes.decode(*recipes.encode(sum(parts)))):
        np.testing.assert_allclose(values(joint, outputs, example), expected)
    assert recipes.encode(parts[0] + Batched(lambda F, X: X[:, 0])) is None


def test_the_only_array_of_a_dict_needs_no_name():
    outputs = np.column_stack([np.ones(7), F])
    found = values(Gaussian(DATA, SD), outputs, {"area": 1.0, "curve": DATA})
    np.testing.assert_array_equal(found, values(Gaussian(DATA, SD)))


def test_other_spellings_of_the_data_give_the_same_values():
    expected = values(Gaussian(DATA, SD))
    for spell in (list, torch.tensor, pd.Series, pd.DataFrame, lambda a: a[None]):
        np.testing.assert_array_equal(values(Gaussian(spell(DATA), spell(SD))), expected)
    flags = COUNTS > 1
    for spell in (np.array, np.ndarray.tolist, torch.tensor, pd.Series):
        np.testing.assert_array_equal(
            values(Binomial(spell(flags), 1)), values(Binomial(1 * flags, 1))
        )
    table = Gaussian(np.ones((3, 2)), sd=[0.5, 2.0])
    found = values(table, np.zeros((1, 6)), np.zeros((3, 2)))
    np.testing.assert_allclose(found, 3 * stats.norm.logpdf(1, 0, [0.5, 2.0]).sum())


def test_batched_gets_its_own_flat_float64_rows():
    def function(outputs, points):
        assert outputs["table"].shape == (14, 4) and outputs["area"].shape == (14, 1)
        assert points.dtype == outputs["table"].dtype == np.float64
        outputs["table"] -= 1
        return np.log(outputs["table"]).sum(axis=1) + points[:, 2]

    likelihood = Batched(function).bind(outputs={"table": np.zeros((2, 2)), "area": 0.0})
    samples = torch.tensor(np.stack([F + 1, F]))
    found = likelihood(samples, torch.tensor(X))
    np.testing.assert_allclose(found[0], np.log(F[:, :4]).sum(axis=1) + X[:, 2])
    assert found[1].isnan().all()
    np.testing.assert_array_equal(samples[1], F)


def test_a_batched_lambda_can_be_pickled_and_copied():
    likelihood = Batched(lambda F, X: -F.sum(axis=1))
    for again in (pickle.loads(pickle.dumps(likelihood)), copy.deepcopy(likelihood)):
        np.testing.assert_allclose(values(again), -F.sum(axis=1))


def test_a_likelihood_is_the_objective_of_a_botorch_acquisition():
    points = torch.linspace(0, 1, 8, dtype=torch.float64)[:, None]
    outputs = torch.cat([points, points**2], dim=-1)
    model = SingleTaskGP(points, outputs, torch.full_like(outputs, 1e-6))
    sampler = SobolQMCNormalSampler(torch.Size([16]), seed=0)
    objective = Gaussian(outputs[3], sd=0.1)
    scores = qSimpleRegret(model, sampler, objective=objective)(points[:, None])
    torch.testing.assert_close(scores, objective(outputs), atol=0.1, rtol=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gaussian(DATA), "needs sd"),
        (lambda: Gaussian(DATA, 1, cov=COV), "both sd and cov"),
        (lambda: Gaussian(DATA, [1, 2]), "sd has 2 values.*5 values"),
        (lambda: Gaussian(DATA, SD * [1, 1, 0, 1, 1]), "sd=0.0 at index 2"),
        (lambda: Gaussian([np.nan], 1), "no data"),
        (lambda: Gaussian([1, np.inf], 1), "observed=inf at index 1"),
        (lambda: Gaussian({"a": DATA}, 1), "not a dict"),
        (lambda: Gaussian(["1,5"], 1), "text"),
        (lambda: Gaussian(DATA, cov=SD), "5 x 5"),
        (lambda: Gaussian(DATA, cov=np.tril(COV)), "not symmetric"),
        (lambda: Gaussian([1, 2], cov=[[1, 2], [2, 1]]), "not positive definite.*-1"),
        (lambda: Gaussian(DATA, cov=np.cov(F[:5].T)), "not positive definite"),
        (lambda: LogNormal([1, 0], 1), "observed=0.0 at index 1.*positive"),
        (lambda: StudentT(DATA, 1, df=-1), "df=-1"),
        (lambda: Poisson([1, -2]), "observed=-2.0.*not negative"),
        (lambda: Poisson([1.5]), "whole number"),
        (lambda: Binomial([1, 5], 4), "observed=5.0.*at most `trials`"),
        (lambda: Binomial([1, 2], 4.5), "trials=4.5"),
        (lambda: Gaussian(DATA, "s").bind(NAMES), "sd='s', but the parameters are"),
        (lambda: Gaussian(DATA, "s").check({"s": (-1, 1)}), "lower bound"),
        (lambda: Gaussian(DATA, "s")(torch.tensor(F)), r"bind\(names\)"),
        (lambda: Gaussian(DATA, 1)(torch.ones(3, 1)), "1 value, .* 5 values"),
        (lambda: Gaussian(F, 1).bind(outputs=F.T), r"\(5, 7\).*\(7, 5\)"),
        (lambda: Gaussian(DATA, 1, output="a").bind(outputs={"b": DATA}), "'a'.*'b' .5 values"),
        (lambda: Gaussian(DATA, 1).bind(outputs={"a": DATA, "b": DATA}), "Say which"),
        (lambda: Gaussian(DATA, 1) + np.sum, "Batched"),
        (lambda: Batched(lambda F: F), "two arguments"),
        (lambda: values(Batched(lambda F, X: F.sum())), "7 log values.*axis=1"),
        (lambda: Simulator(Poisson([1]), np.sin), "not a function"),
        (lambda: Simulator(np.sin, np.sum), "Batched"),
        (lambda: Simulator(np.sin, Poisson([1]), {"s": (0, 1)}), "list of parameters' names"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
