import json

import numpy as np
import pytest
import torch

import sale_botorch as sale
from sale_botorch import SALE, Simulator
from sale_botorch.likelihoods import Batched, Gaussian, StudentT
from tests.linear_model import BOX, OBSERVED, SD, exact, line

LIKELIHOOD = Gaussian(OBSERVED, SD, output="curve")


def simulate(x):
    return {"curve": line(x), "table": np.outer(x, [1, np.pi, 1e-300]), "end": line(x)[-1]}


def step(run, q=1):
    X = run.ask(q)
    run.tell(X, outputs=[simulate(x) for x in X.numpy()])


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def folder(tmp_path):
    with SALE(BOX, likelihood=LIKELIHOOD, seed=0, checkpoint=tmp_path / "run") as run:
        step(run, 6)
    return tmp_path / "run"


def test_a_job_that_is_running_can_be_read_and_goes_on_alike(folder):
    with SALE(BOX, likelihood=LIKELIHOOD, checkpoint=folder) as run:
        step(run)
        copy = SALE.load(folder)
        assert torch.equal(copy.Y, run.Y) and copy.outputs["table"].shape == (7, 2, 3)
        assert all(torch.equal(copy.outputs[key], rows) for key, rows in run.outputs.items())
        assert torch.equal(copy.ask(), run.ask())


@pytest.mark.parametrize("lost", [1, 2, 200])
def test_a_torn_write_loses_at_most_its_own_call(folder, lost):
    log, whole = folder / "evaluations.jsonl", SALE.load(folder)
    log.write_bytes(log.read_bytes()[:-lost])
    with SALE(BOX, likelihood=LIKELIHOOD, checkpoint=folder) as run:
        assert len(run.pending) == (lost > 1)
        run.tell(run.pending, outputs=[simulate(x) for x in run.pending.numpy()])
    assert torch.equal(SALE.load(folder).outputs["curve"], whole.outputs["curve"])


def test_other_data_give_their_own_posterior_with_no_call_and_no_write(folder):
    shifted, before = OBSERVED + 0.2, contents(folder)
    result = SALE.load(folder, likelihood=Gaussian(shifted, 2 * SD, output="curve")).result()
    posterior, log_evidence = exact(shifted, 2 * SD)
    np.testing.assert_allclose(result.sample(2000).mean(0), posterior.mean, atol=0.03)
    assert result.log_evidence == pytest.approx(log_evidence, abs=0.1)
    assert contents(folder) == before


def test_a_posterior_that_the_calls_do_not_cover_says_so(tmp_path):
    box, times = {"rate": (0.1, 5), "phase": (0, 3)}, np.linspace(0, 2, 9)
    model = Simulator(lambda x: np.sin(x[0] * times + x[1]), Gaussian(np.sin(times + 0.5), 0.01))
    sale.infer(model, box, budget=12, seed=0, progress=False, checkpoint=tmp_path)
    far = SALE.load(tmp_path, likelihood=Gaussian(np.sin(4.5 * times + 2.5), 0.01)).result()
    assert not far.converged and "the stored calls cover" in " ".join(far.summary().split())


def test_infer_goes_on_under_another_likelihood_which_is_then_the_stored_one(folder):
    with SALE(BOX, likelihood=LIKELIHOOD, checkpoint=folder) as run:
        while not run._run._algorithm.state_dict()["counts"].any():
            step(run)
    made = len(run.X)
    other = StudentT(OBSERVED + 1, SD, output="curve")
    assert (
        run._run._snapshot().arrays.keys()
        > SALE.load(folder, likelihood=other)._run._snapshot().arrays.keys()
    )
    options = {"checkpoint": folder, "budget": made + 1, "tolerance": 0, "progress": False}
    result = sale.infer(Simulator(simulate, other), BOX, **options)
    assert torch.equal(result.X[:-1], run.X)
    expected = other.bind(outputs={"curve": OBSERVED})(result.outputs["curve"])
    lines = (folder / "evaluations.jsonl").read_text().splitlines()
    logged = [json.loads(text)["log_density"] for text in lines]
    for values in (result.Y[:, 0], SALE.load(folder).Y[:, 0], logged):
        np.testing.assert_allclose(values, expected)


def test_a_copy_under_another_likelihood_can_be_saved_back(folder):
    run = SALE.load(folder, likelihood=Gaussian(OBSERVED, 1.0, output="curve"))
    run.save(folder)
    assert torch.equal(SALE.load(folder).Y, run.Y)


def test_a_likelihood_of_ones_own_is_asked_for_and_replaces_the_stored_one(folder):
    own = Batched(lambda F, X: -(F["end"] ** 2))
    with SALE(BOX, likelihood=own, checkpoint=folder) as run:
        pass
    with pytest.raises(ValueError, match="your own code.*likelihood="):
        SALE.load(folder)
    assert torch.equal(SALE.load(folder, likelihood=own).Y, run.Y)


def test_a_pickle_in_place_of_the_likelihood_is_not_loaded(folder):
    np.savez(folder / "likelihood.npz", terms=np.array([object()]))
    with pytest.raises(ValueError, match="damaged.*likelihood="):
        SALE.load(folder)
    assert len(SALE.load(folder, likelihood=LIKELIHOOD).X) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "a simulator's outputs"),
        ({"likelihood": LIKELIHOOD, "nuisance": "level"}, r"nuisance = \[\].*old.outputs"),
        ({"likelihood": Gaussian(OBSERVED[:5], SD, output="curve")}, "12 values.*5 values"),
    ],
)
def test_a_run_that_cannot_use_the_outputs_changes_nothing(folder, options, message):
    before = contents(folder)
    with pytest.raises(ValueError, match=message):
        SALE(BOX, checkpoint=folder, **options)
    assert contents(folder) == before


def test_a_plain_run_takes_no_likelihood(tmp_path):
    SALE(BOX).save(tmp_path)
    with pytest.raises(ValueError, match="plain log density"):
        SALE.load(tmp_path, likelihood=LIKELIHOOD)
    with pytest.raises(ValueError, match="plain log density"):
        SALE(BOX, likelihood=LIKELIHOOD, checkpoint=tmp_path)


def test_derived_quantities_are_stored_with_their_gaps(tmp_path):
    told = [{"log_density": -1, "a": np.inf, "b": [1, np.nan]}, -np.inf, {"log_density": 0, "a": 2}]
    with SALE(BOX, checkpoint=tmp_path) as run:
        run.tell(run.ask(3), told)
    outputs = SALE.load(tmp_path).outputs
    np.testing.assert_array_equal(outputs["a"], [np.inf, np.nan, 2])
    np.testing.assert_array_equal(outputs["b"], [[1, np.nan], *[[np.nan] * 2] * 2])
