import html

import numpy as np
import pytest
import torch
from scipy import stats

from sale_botorch.results.assessment import Assessment
from sale_botorch.results.hints import noise_warning
from sale_botorch.results.result import Result
from sale_botorch.results.summary import marginal_table
from sale_botorch.space import Space


def one_line(text):
    return " ".join(text.split())


def row(text, name):
    line = next(line for line in text.splitlines() if line.startswith(name))
    return [float(cell) for cell in line[len(name) :].split()]


def test_the_table_resolves_every_scale(awkward):
    normal = np.array([0, 1, -1.96, 0, 1.96])
    for name, mean, sd in (("a_b", 3e-9, 2e-10), ("$x^$", 1e12, 1e6)):
        standardised = (row(awkward.summary(), name)[:5] - mean * np.array([1, 0, 1, 1, 1])) / sd
        np.testing.assert_allclose(standardised, normal, atol=0.2)


def test_a_heavy_tail_does_not_round_the_quantiles_away():
    draws = torch.cat([torch.linspace(0, 1, 3999), torch.tensor([1e6])]).double().unsqueeze(-1)
    np.testing.assert_allclose(
        row(marginal_table(("x",), draws), "x")[2:], [0.025, 0.5, 0.975], atol=0.002
    )


def test_the_low_end_of_a_scale_parameter_keeps_its_digits():
    law = stats.lognorm(3)
    draws = torch.tensor(law.ppf(np.linspace(0, 1, 4002)[1:-1])).unsqueeze(-1)
    assert row(marginal_table(("x",), draws), "x")[2] == pytest.approx(law.ppf(0.025), rel=0.05)


def test_failures_are_counted_by_cause(awkward):
    text = awkward.summary()
    zeros = int((awkward.Y == -1e30).sum())
    assert f"Evaluations: 70, {zeros} with zero density, 3 failed:" in text
    assert "2 x RuntimeError: the solver <diverged>" in text


def test_a_converged_run_says_so_with_its_caveat(gaussian):
    text = one_line(gaussian.summary())
    assert gaussian.converged and "Converged:" in text and "never visited" in text
    assert "Warning" not in text and "flat" not in text


@pytest.mark.parametrize(
    ("stop_reason", "tolerance", "words"),
    [
        ("budget", 1e-12, "budget ran out first"),
        ("budget", 0, "tolerance=0 switched the stopping rule off"),
        ("tolerance", 1e-12, "paper's stopping rule"),
        ("interrupted", 1e-12, "was interrupted"),
        ("interrupted", 0, "was interrupted"),
        ("callback", 1e-12, "callback ended"),
        ("running", 1e-12, "still going"),
        ("model", 1e-12, "refit the model"),
    ],
)
def test_the_verdict_says_why_not(gaussian, stop_reason, tolerance, words):
    parts = gaussian._posterior, gaussian._space, gaussian.X, gaussian.Y, gaussian.history
    result = Result(*parts, stop_reason=stop_reason, tolerance=tolerance, seed=0)
    text = one_line(result.summary())
    assert not result.converged and words in text and "Converged" not in text


def test_a_cut_off_parameter_is_told_from_a_flat_one(awkward):
    text = one_line(awkward.summary())
    assert "mass of Ω lies against its lower bound, 0." in text
    assert "draw is unconstrained, and about flat from -1 to 1" in text
    assert text.count("Warning") == 1 and text.count("Note") == 1


@pytest.mark.parametrize(
    ("law", "log_scale", "expected"),
    [
        (stats.truncnorm(-3, 3, 500.5, 166.5), (), []),
        (stats.truncnorm(-np.inf, 0.5, 999.99, 0.02), (), ["upper bound"]),
        (stats.truncnorm(-1.4, 1.4, 500.5, 356.7), (), ["neither end"]),
        (stats.loguniform(1, 1000), ["x"], ["flat"]),
        (stats.uniform(1, 999), ["x"], ["flat"]),
        (stats.lognorm(1, scale=30), ["x"], []),
    ],
)
def test_bound_warnings(law, log_scale, expected):
    draws = torch.tensor(law.rvs((4000, 1), random_state=0)).clamp(1, 1000)
    notes = Assessment(Space({"x": (1, 1000)}, log_scale=log_scale), draws, None, 0).bounds
    assert all(words in note for words, note in zip(expected, notes, strict=True))


def test_a_simulator_is_not_told_to_pass_noise():
    assert "noise=" in noise_warning(1.0, False)[0] and "noise=" not in noise_warning(1.0, True)[0]


def test_a_notebook_shows_the_summary_as_text(gaussian):
    inner = gaussian._repr_html_().removeprefix("<pre>").removesuffix("</pre>")
    assert "<" not in inner and html.unescape(inner) == gaussian.summary()
