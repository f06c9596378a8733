import re

import numpy as np
import pytest
import torch
from scipy import special, stats

from sale_botorch.likelihoods import Gaussian
from sale_botorch.results import information
from sale_botorch.results.assessment import Assessment
from sale_botorch.space import Space

RNG = np.random.default_rng(0)
N = 4000


def assessed(columns, bounds=None, **options):
    return Assessment(Space(bounds, **options), torch.tensor(np.column_stack(columns)), None, 0)


def test_contraction_is_on_the_scale_on_which_a_parameter_is_modelled():
    prior = {
        "log": stats.loguniform(1e-3, 1e3),
        "narrow": stats.norm(3, 1e-4),
        "open": stats.norm(0, 5),
    }
    bounds = {"box": (0, 12), "log": (1e-3, 1e3), "narrow": (-9, 9), "g": 2, "open": (None, None)}
    z = stats.zscore(RNG.standard_normal(N))
    found = assessed(
        [6 + z, np.exp(z), 3 + 5e-5 * z, 2 + 0 * z, z],
        bounds,
        prior=prior,
        log_scale=["log"],
    ).contraction
    uniform = np.sqrt(12)
    expected = {"box": uniform / 12, "log": uniform / np.log(1e6), "narrow": 0.5, "open": 0.2}
    assert found == pytest.approx(expected, rel=0.01)
    assert assessed([z], {"x": (None, None)}, plausible={"x": (-1, 1)}).contraction == {"x": 0}


def test_a_constraint_is_part_of_the_prior():
    draws = np.sort(RNG.random((N, 2)), 1)
    found = assessed(draws.T, {"a": (0, 1), "b": (0, 1)}, constraint=lambda x: x[0] < x[1])
    assert found.contraction == pytest.approx({"a": 1, "b": 1}, abs=0.04)


def bump(x, mean, sd):
    return np.exp(-0.5 * ((x - mean) / sd) ** 2)


@pytest.mark.parametrize(
    ("density", "words"),
    [
        (lambda x: bump(x, 0.5, 0.1), None),
        (lambda x: bump(x, 0.06, 0.001) + bump(x, 0.7, 0.001), None),
        (lambda x: bump(x, 0.02, 0.001) + bump(x, 0.98, 0.001), None),
        (lambda x: bump(x, 0.06, 0.001) + bump(x, 0.4, 0.001) + bump(x, 0.9, 0.001), None),
        (lambda x: 1 + 0 * x, "unconstrained"),
        (lambda x: 1 + 0.9 * x, "unconstrained"),
        (lambda x: bump(x, 0.5, 0.35), "unconstrained"),
        (
            lambda x: special.expit((0.5 - x) / 0.04),
            r"one side only, from above: it is below 0\.[45]",
        ),
        (lambda x: special.expit((x - 0.7) / 0.02), "one side only, from below"),
        (lambda x: bump(x, 0, 0.1), "lower bound, 0.*widen"),
        (lambda x: bump(x, 0.95, 0.1), "upper bound, 1.*widen"),
        (lambda x: bump(x, 0.9, 0.1), "upper bound, 1.*widen"),
        (lambda x: np.exp(20 * x), "upper bound, 1.*widen"),
        (lambda x: bump(x, 0, 0.05) + bump(x, 1, 0.05), "both of its bounds"),
    ],
    ids=range(14),
)
def test_a_bound_is_blamed_only_where_it_cuts_the_posterior(density, words):
    grid = np.linspace(0, 1, 200_001)
    draws = np.random.default_rng(1).choice(grid, N, p=density(grid) / density(grid).sum())
    said = " ".join(assessed([draws], {"x": (0, 1)}).bounds)
    assert re.search(words, said) if words else said == ""
    assert ("widen" in said) == any(word in (words or "") for word in ("widen", "both"))


@pytest.mark.parametrize("prior", [stats.expon(), stats.halfnorm(), stats.beta(0.5, 0.5), None])
def test_a_parameter_that_keeps_its_prior_is_unconstrained(prior):
    options = {"prior": {"x": prior}} if prior else {"bounds": {"x": (1e-3, 1)}, "log_scale": ["x"]}
    found = assessed([(prior or stats.uniform(1e-3, 0.999)).rvs(N, random_state=0)], **options)
    assert len(found.bounds) == 1 and "unconstrained" in found.bounds[0]
    assert found.contraction["x"] == pytest.approx(1, abs=0.1)


def test_a_product_and_a_sum_are_found():
    a, c = np.exp(RNG.uniform(-1, 1, N)), RNG.normal(0, 1, N)
    columns = [a, 2 / a * RNG.lognormal(0, 0.01, N), RNG.normal(0, 0.01, N)]
    (said,) = assessed(columns, {"a": (0, 9), "b": (0, 9), "c": (-9, 9)}).combinations
    assert re.match(r"Well determined: log\(a\) \+ log\(b\) \(sd 0.0.*log\(a\) - log\(b\)", said)
    (said,) = assessed([c, RNG.normal(2 * c, 0.01)], {"a": (-9, 9), "b": (-9, 9)}).combinations
    assert said.startswith("Well determined: a - 0.5 b")
    assert assessed(columns[::2], {"a": (0, 9), "c": (-9, 9)}).combinations == []


def test_shares_are_those_of_a_linear_model():
    basis, sd = np.column_stack([np.ones(6), np.arange(6.0)]), np.linspace(0.5, 2, 6)
    cov = np.linalg.inv(basis.T @ (basis / sd[:, None] ** 2) + np.eye(2))
    X = torch.tensor(RNG.multivariate_normal([0, 0], cov, 20 * N))
    term, F = Gaussian(np.ones(6), sd), X @ torch.tensor(basis.T)
    (found,) = information.shares([term], F, X, X, np.sqrt(cov.diagonal()))
    exact = (cov @ basis.T / sd) ** 2
    expected = exact / exact.sum(1, keepdims=True) * (1 - cov.diagonal())[:, None]
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_the_volume_that_the_evidence_leaves_out_is_given():
    space = Space({"a": (0, 4), "b": (1, 6), "g": 1}, log_scale=["b"])
    assert f"subtract {np.log(20):.2f}." in information.volume_remark(space, True)
    assert "add 0.69, unless" in information.volume_remark(Space({"a": (0, 0.5)}), False)
    assert (
        information.volume_remark(
            Space({"a": (0, 9), "b": (0, 9)}, prior={"a": stats.norm()}), True
        )
        == ""
    )
    space = Space({"a": (0, None)}, plausible={"a": (1, 2)})
    assert "cannot compare" in information.volume_remark(space, True)
