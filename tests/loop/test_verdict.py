"""Whole runs on targets that a smooth surrogate gets wrong with confidence."""

import numpy as np
import pytest
import torch
from scipy import stats

import sale_botorch as sale

BOX = {"a": (-5, 5), "b": (-5, 5)}
QUIET = {"seed": 0, "progress": False}


def bowl(x):
    return -0.5 * float(x @ x)


def stepped(x):
    return bowl(x) - 4 * (x[0] - x[1] > -0.5)


def go_on(run, function, until):
    while len(run.X) < until and not run.settled:
        x = run.ask()
        run.tell(x, [function(x[0].numpy())])
    return run


def test_a_low_step_keeps_its_share_and_a_resumed_run_its_points(tmp_path):
    run = go_on(sale.SALE(BOX, seed=0), stepped, 39)
    run.save(tmp_path / "run")
    result = go_on(run, stepped, 150).result()
    above = stats.norm.cdf(-0.5 / 2**0.5)
    below, X = (1 - above) * np.exp(-4), result.sample(4000)
    assert result.converged and "Warning" not in result.summary()
    assert (X[:, 0] - X[:, 1] > -0.5).double().mean() == pytest.approx(
        below / (above + below), abs=0.04
    )
    assert result.log_evidence == pytest.approx(np.log(2 * np.pi * (above + below)), abs=0.08)
    resumed = go_on(sale.SALE.load(tmp_path / "run"), stepped, 150)
    assert torch.equal(resumed.X, result.X) and resumed.result().converged


def test_a_patch_where_the_solver_fails_gets_no_mass():
    def function(x):
        if np.hypot(x[0] + 0.5, x[1] - 0.7) < 0.65:
            raise RuntimeError("no convergence")
        return bowl(x)

    result = sale.infer(function, BOX, **QUIET)
    inside = (result.sample(4000) - torch.tensor([-0.5, 0.7])).norm(dim=-1) < 0.65
    assert result.converged and inside.double().mean() < 0.04


def test_an_undeclared_angle_gets_both_ends_and_a_hint():
    result = sale.infer(lambda x: 200 * np.cos(x[0] - 0.03), {"phase": (0, 2 * np.pi)}, **QUIET)
    near_zero = (result.sample(4000) < np.pi).double().mean()
    assert near_zero == pytest.approx(stats.norm.cdf(0.03 * 200**0.5), abs=0.04)
    assert "periodic=['phase']" in result.summary()


@pytest.mark.parametrize("noise", [None, 0.5])
def test_noise_is_pointed_out_unless_it_was_declared(noise):
    rng = np.random.default_rng(0)
    result = sale.infer(
        lambda x: bowl(x) + 0.5 * rng.normal(), {"a": (-5, 5)}, noise=noise, budget=45, **QUIET
    )
    assert ("noise that was not declared" in " ".join(result.summary().split())) == (noise is None)


def test_draws_that_come_out_wrong_hold_the_verdict_back():
    """The function changes its mind just as the run comes to check itself."""
    honest = sale.infer(bowl, {"a": (-5, 5)}, **QUIET)
    first = [row["purpose"] for row in honest.history].index("holdout")
    calls = iter(range(100))

    def function(x):
        call = next(calls)
        return bowl(x) + 0.6 * (-1) ** call * (call >= first)

    result = sale.infer(function, {"a": (-5, 5)}, budget=first + 5, **QUIET)
    assert honest.converged and honest.X[first : first + 5].abs().max() < 4
    assert not result.diagnostics["holdout"].passed and result.tv_estimate > 0.15
    assert not result.converged and "- holdout: Fresh calls" in result.summary()


def test_a_call_in_flight_does_not_put_the_verdict_off():
    run = sale.SALE({"a": (-5, 5)}, seed=0)
    flying = run.ask()
    while len(run.X) < 60 and not run.settled:
        x, flying = flying, run.ask()
        run.tell(x, [bowl(x[0].numpy())])
    run.tell(flying, [bowl(flying[0].numpy())])
    assert len(run.X) < 45 and run.settled
