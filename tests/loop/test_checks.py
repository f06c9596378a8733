"""Each check earns its place: without it, a run says `converged` of a wrong posterior."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import sale_botorch as sale
from sale_botorch.generation import FixedAllocation, Policy, VarianceReduction
from sale_botorch.loop import ErrorStopping
from sale_botorch.models.observations import CHECKS, PURPOSES

QUIET = {"seed": 0, "progress": False}
TIMES = np.linspace(0, 2, 9)


def bowl(x):
    return -0.5 * float(x @ x)


def with_and_without(check, function, box, **options):
    configs = sale.Config(), sale.Config(stopping=ErrorStopping(skip=check))
    return [sale.infer(function, box, config=config, **QUIET | options) for config in configs]


def share(result, condition):
    return float(condition(result.sample(4000, seed=0)).double().mean())


def test_without_tails_an_angle_loses_one_end():
    both = with_and_without("tails", lambda x: 200 * np.cos(x[0] - 0.03), [(0, 2 * np.pi)])
    right, wrong = (share(result, lambda X: np.pi > X) for result in both)
    assert all(result.converged for result in both) and "leaves out" in both[1].summary()
    assert right == pytest.approx(stats.norm.cdf(0.03 * 200**0.5), abs=0.04)
    assert abs(wrong - right) > 0.3


def test_without_modes_a_second_mode_is_lost():
    def two(x):
        return np.logaddexp(bowl(x - 3), bowl(x + 3))

    both = with_and_without("modes", two, [(-30, 30)] * 2, seed=1)
    right, wrong = (share(result, lambda X: X[:, 0] > 0) for result in both)
    assert both[1].converged and abs(right - 0.5) < 0.05 and abs(wrong - 0.5) > 0.45


@pytest.mark.parametrize(
    ("check", "low", "high", "seed"), [("residuals", 0.2, 0.8, 0), ("coverage", -0.1, 0.4, 4)]
)
def test_without_residuals_or_coverage_a_hole_keeps_its_mass(check, low, high, seed):
    def holed(x):
        return np.nan if low < x[0] < high else bowl(x)

    both = with_and_without(check, holed, [(-5, 5)], seed=seed)
    right, wrong = (share(result, lambda X: (low < X) & (high > X)) for result in both)
    assert both[1].converged and right < 0.05 and wrong > 0.15


def test_without_accuracy_ripples_that_are_not_resolved_pass():
    def ripple(x):
        return np.sin(4 * x[0] + 1) * np.cos(3 * x[1])

    both = with_and_without(
        "accuracy", lambda x: bowl(x) + 0.6 * ripple(x), [(-5, 5)] * 2, budget=60
    )
    X = torch.cartesian_prod(*[torch.linspace(-4, 4, 100).double()] * 2)
    exact = (torch.from_numpy(0.6 * ripple(X.numpy().T)) - X.square().sum(-1) / 2).softmax(0)
    assert not both[0].converged and both[1].converged
    assert (both[1].log_prob(X).softmax(0) - exact).abs().sum() / 2 > 0.1


def test_a_result_names_every_check_and_every_calls_purpose():
    result = sale.infer(bowl, {"a": (-5, 5), "b": 1.0}, **QUIET)
    assert tuple(result.diagnostics) == CHECKS and result.converged
    purposes = [row["purpose"] for row in result.history]
    assert {"design", "holdout"} <= set(purposes) <= set(PURPOSES)
    assert result.mean_error["b"] == 0 < result.mean_error["a"] < 0.1
    (mode,) = result.modes
    assert mode.mass == 1 and mode.location.tolist() == pytest.approx([0, 1], abs=0.01)


class AfterTheChecks:
    def met(self, review, tolerance, posterior):
        return posterior().converged(tolerance)


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES)


def test_another_policy_and_a_stopping_rule_of_ones_own_get_the_checks():
    policy = Policy(FixedAllocation(0), VarianceReduction(), VarianceReduction())
    config = sale.Config(stopping=AfterTheChecks())
    config = replace(config, emulation=replace(config.emulation, policy=policy))
    model = sale.Simulator(decay, sale.likelihoods.Gaussian(decay([2, 1]), 0.05))
    result = sale.infer(model, [(1, 3), (0.3, 2)], config=config, budget=60, **QUIET)
    assert result.converged and any(row["purpose"] == "holdout" for row in result.history)
    with pytest.warns(UserWarning, match=r"Config\(policy=\) is used only"):
        sale.SALE([(1, 3)] * 2, likelihood=model.likelihood, config=sale.Config(policy=policy))


@pytest.mark.parametrize("error", [0.0, 0.6])
def test_holdout_errors_are_read_in_a_large_batch(error):
    run = sale.SALE([(-5, 5)], seed=0)
    while len(run.X) < 100:
        X = run.ask(24)
        holdout = [q.note and q.note.purpose == "holdout" for q in run._run.record.pending]
        run.tell(X, [bowl(x) + error * (-1) ** i * bool(holdout[i]) for i, x in enumerate(X)])
        if any(holdout):
            break
    result = run.result()
    assert any(holdout) and result.diagnostics["holdout"].passed == (error == 0)
    assert (result.tv_estimate > 0.15) == (error > 0)


def test_rounded_outputs_converge_and_random_crashes_cost_little():
    times = np.linspace(0.1, 4, 30)
    observed = 3 * np.exp(-0.3 * times) + 0.05 * np.random.default_rng(0).standard_normal(30)
    crashes = iter(np.random.default_rng(1).random(200) < 0.3)

    def clean(x):
        return x[0] * np.exp(-x[1] * times)

    def rounded(x):
        return np.array([float(f"{value:.2e}") for value in clean(x)])

    def unreliable(x):
        return np.nan * times if next(crashes) else clean(x)

    likelihood, box = sale.likelihoods.Gaussian(observed, 0.05), [(0.5, 4), (0.1, 2)]
    first, *others = (
        sale.infer(sale.Simulator(function, likelihood), box, budget=80, **QUIET)
        for function in (clean, rounded, unreliable)
    )
    draws = first.sample(4000)
    for result in others:
        assert result.converged and len(result.X) < 2.5 * len(first.X)
        assert torch.all((result.sample(4000).mean(0) - draws.mean(0)).abs() < 0.15 * draws.std(0))
