import re

import numpy as np
import pandas as pd
import pytest
import torch

from sale_botorch.likelihoods import Gaussian, LogNormal, NegativeBinomial, Poisson
from sale_botorch.results.fit_checks import check_fit

K = 120
MODEL = np.geomspace(2, 60, K)
NOISE = np.random.default_rng(0).standard_normal(K)
SMOOTH = np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(range(K), range(K)))) @ NOISE
SHUFFLED = np.random.default_rng(1).permutation(K)
SPIKE = 9 * (np.arange(K) == 17)
COUNTS = np.random.default_rng(2).negative_binomial(2, 2 / (2 + MODEL))


def failures(likelihood, outputs=MODEL, example=None):
    F, X = torch.tensor(np.tile(outputs, (9, 1))), torch.ones(9, 1).double()
    checks = check_fit(likelihood.bind(["s"], example).terms, F, X, np.random.default_rng(0))
    assert list(checks) == ["size", "correlation", "spread", "outliers"]
    return {name: check.message for name, check in checks.items() if not check.passed}


@pytest.mark.parametrize(
    ("wrong", "check", "words", "right"),
    [
        (Gaussian(MODEL + NOISE, 0.5), "size", "1.9 times.*jitter", Gaussian(MODEL + NOISE, 1)),
        (Gaussian(MODEL + NOISE, 4), "size", "overstated", Gaussian(MODEL + NOISE, "s")),
        (
            Gaussian(MODEL + SMOOTH, 1),
            "correlation",
            r'of 0\.[78].*correlation="phi".*discrepancy',
            Gaussian(MODEL + SMOOTH, 1, correlation=0.8),
        ),
        (
            Gaussian(MODEL * (1 + NOISE / 10), 2.3),
            "spread",
            "output is high.*relative",
            Gaussian(MODEL * (1 + NOISE / 10), relative=0.1),
        ),
        (
            LogNormal(MODEL + NOISE / 3, 0.04),
            "spread",
            "Try Gaussian",
            Gaussian(MODEL + NOISE / 3, 1 / 3),
        ),
        (
            Gaussian(MODEL + NOISE + SPIKE, 1, at=10 * np.arange(K)),
            "outliers",
            "One datum.*index 17 .* at 170.*above.*StudentT",
            Gaussian(np.where(SPIKE, np.nan, MODEL + NOISE), 1),
        ),
        (Poisson(COUNTS), "size", "NegativeBinomial", NegativeBinomial(COUNTS, 2)),
    ],
    ids=range(7),
)
def test_a_fault_is_named_and_its_remedy_passes(wrong, check, words, right):
    assert re.search(words, failures(wrong)[check])
    assert failures(right) == {}


def test_one_fault_is_not_taken_for_another():
    assert list(failures(Gaussian(MODEL + NOISE, 0.2))) == ["size"]
    assert "outliers alone" in failures(Gaussian(MODEL + NOISE + 3 * SPIKE, 1))["size"]


@pytest.mark.parametrize("noise", [0, 0.2])
def test_the_wander_of_the_posterior_is_no_pattern(noise):
    rng = np.random.default_rng(3)
    F = torch.tensor(MODEL * (1 + rng.standard_normal((200, 1)) / np.linalg.norm(MODEL)))
    checks = check_fit([Gaussian(MODEL + noise * NOISE, 1)], F, F[:, :0], rng)
    assert [name for name, check in checks.items() if not check.passed] == ["size"]


def test_neighbours_are_those_along_at_and_within_a_column():
    data, outputs = (MODEL + SMOOTH)[SHUFFLED], MODEL[SHUFFLED]
    assert "correlation" not in failures(Gaussian(data, 1), outputs)
    assert "correlation" in failures(Gaussian(data, 1, at=SHUFFLED), outputs)
    table = Gaussian(np.column_stack([SMOOTH, -SMOOTH]), 1)
    assert "of 0." in failures(table, np.zeros(2 * K), np.zeros((K, 2)))["correlation"]


def test_a_datum_is_named_by_its_data_set_and_label():
    data = pd.Series(NOISE + SPIKE, [f"well {i}" for i in range(K)])
    data.iloc[:5] = np.nan
    both = Gaussian(NOISE, 1, output="a") + Gaussian(data, 1, output="b")
    message = failures(both, np.zeros(2 * K), {"a": NOISE, "b": NOISE})["outliers"]
    assert message.startswith("In 'b': One datum") and "'well 17'" in message


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("k", [1, 2, 5, 30])
def test_few_exact_or_absurd_data_give_an_answer(k):
    assert failures(Gaussian(NOISE[:k], 1), np.zeros(k)) == {}
    assert list(failures(Gaussian(np.ones(k), 1), np.ones(k))) == ["size"]
    assert "size" in failures(Gaussian(1 + NOISE[:k], 1e-200), np.zeros(k))
    assert "size" in failures(Poisson(np.full(k, 5000)), np.ones(k))
