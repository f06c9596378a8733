import json
import pickle

import numpy as np
import pytest
import torch

import sale_botorch as sale
from sale_botorch.likelihoods import Gaussian, Synthetic


@pytest.fixture(scope="module")
def finished(linear, tmp_path_factory):
    folder, model = tmp_path_factory.mktemp("run"), _model(linear, linear)
    return sale.infer(model, linear.box, seed=0, checkpoint=folder, progress=False), folder


def _model(simulate, linear):
    return sale.Simulator(simulate, Synthetic(linear.observed), stochastic=True)


def _drive(run, simulate, rounds):
    for _ in range(rounds):
        X = run.ask(3)
        run.tell(X, outputs=[simulate(x, seed) for x, seed in zip(X, run.seeds(X), strict=True)])
    return run


def test_the_posterior_and_the_evidence_are_within_their_stated_errors(finished, linear):
    result, (mean, sd, log_evidence) = finished[0], linear.exact()
    draws = result.sample(4000).numpy()
    assert result.converged and 0.05 < result.tv_estimate < 0.15
    assert (np.abs(draws.mean(0) - mean) / sd < 3 * np.array([*result.mean_error.values()])).all()
    assert draws.std(0) == pytest.approx(sd, rel=0.2)
    assert abs(result.log_evidence - log_evidence) < 2 * result.log_evidence_sd < 2
    assert result.diagnostics["scatter"].passed and "Converged" in result.summary()


def test_each_call_has_a_new_seed_that_is_stored_and_repeats_it(finished, linear):
    result, folder = finished
    lines = (folder / "evaluations.jsonl").read_text().splitlines()
    seeds = [json.loads(line)["seed"] for line in lines]
    assert seeds == [row["seed"] for row in result.history]
    assert len(set(seeds)) == len(seeds) and all(0 <= seed < 2**31 for seed in seeds)
    again = [linear(x, seed) for x, seed in zip(result.X.numpy(), seeds, strict=True)]
    assert np.array_equal(again, result.outputs)


def test_a_result_predicts_new_runs_and_pickles(finished, linear):
    result = pickle.loads(pickle.dumps(finished[0]))
    mean, sd = result.predict(result.mode[None])
    assert mean[0].numpy() == pytest.approx(result.mode.numpy() @ linear.slopes, abs=0.15)
    assert sd[0].numpy() == pytest.approx(np.diag(linear.covariance) ** 0.5, rel=0.25)
    runs = result.model.posterior(result.mode[None]).rsample(torch.Size([2000]))[:, 0]
    assert np.corrcoef(runs.T)[0, 1:].mean() == pytest.approx(0.5, abs=0.15)
    assert result.fit_checks == {}
    with pytest.raises(ValueError, match="one call of a stochastic simulator has none"):
        result.validate(_model(linear, linear))


def test_a_checkpoint_refuses_a_deterministic_run_and_another_simulator(finished, linear):
    folder, options = finished[1], {"progress": False}
    plain = sale.Simulator(lambda x: x, Gaussian(linear.observed, 1))
    with pytest.raises(ValueError, match="stochastic = True, not False"):
        sale.infer(plain, linear.box, checkpoint=folder, **options)
    other = _model(lambda x, seed: linear(x, seed + 1), linear)
    with pytest.raises(ValueError, match="has changed"):
        sale.infer(other, linear.box, checkpoint=folder, **options)


def test_a_resumed_run_goes_on_exactly(linear, tmp_path):
    def opened(**options):
        return sale.SALE(linear.box, likelihood=Synthetic(linear.observed), seed=3, **options)

    whole = _drive(opened(), linear, 10)
    with _drive(opened(checkpoint=tmp_path), linear, 7) as first:
        X = first.ask(3)
        seeds = first.seeds(X)
    resumed = sale.SALE.load(tmp_path)
    assert resumed.seeds(resumed.pending) == seeds
    resumed.tell(X, outputs=[linear(x, seed) for x, seed in zip(X, seeds, strict=True)])
    _drive(resumed, linear, 2)
    assert resumed.X.equal(whole.X) and resumed.outputs.equal(whole.outputs)
    assert resumed.seeds(resumed.X) == whole.seeds(whole.X)
    with pytest.raises(ValueError, match="Row 0 of X was not handed out"):
        resumed.seeds([[0.0, 0.0]])


def test_workers_get_their_seeds_by_name_and_failures_are_kept():
    def simulate(x, size=2, seed=None):
        if seed % 4 == 0:
            raise ValueError("unlucky")
        return x + np.random.default_rng(seed).normal(size=size)

    model = sale.Simulator(simulate, Synthetic([0.1, 0.2]), stochastic=True)
    result = sale.infer(model, [(-3, 3)], workers=2, budget=20, seed=0, progress=False)
    failed = [row["seed"] % 4 == 0 for row in result.history]
    assert any(failed) and result.Y[:, 0].isnan().tolist() == failed and not result.converged


def test_bad_arguments_are_refused_before_any_call(linear):
    data = Synthetic(linear.observed)
    with pytest.raises(ValueError, match="Pass stochastic=True"):
        sale.Simulator(linear, data)
    with pytest.raises(TypeError, match=r"simulate\(x, seed\)"):
        sale.Simulator(lambda x: x, data, stochastic=True)
    with pytest.raises(TypeError, match="True or False"):
        sale.Simulator(linear, data, stochastic="no")
    with pytest.raises(ValueError, match="same output"):
        sale.Simulator(linear, data + data, stochastic=True)
    with pytest.raises(ValueError, match="501 outputs"):
        sale.Simulator(linear, Gaussian(np.zeros(501), 1), stochastic=True)
    with pytest.raises(ValueError, match="needs likelihood="):
        sale.SALE(linear.box, stochastic=True)
    with pytest.raises(ValueError, match="starts=2"):
        sale.SALE(linear.box, likelihood=data, starts=2)
    with pytest.raises(ValueError, match="Only a stochastic simulator has seeds"):
        sale.SALE(linear.box).seeds([[0, 0]])
