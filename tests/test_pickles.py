"""What release 7c76c8a pickled opens and works."""

import copy
import lzma
import pickle

import pytest
import torch

import sale_botorch as sale
from tests.fixtures import make_format2 as format2
from tests.fixtures import make_pickles as released
from tests.fixtures import make_runs


def load(name):
    return pickle.loads(lzma.decompress((released.FOLDER / f"{name}.pkl.xz").read_bytes()))


@pytest.mark.parametrize("kind", ["scalar", "simulator"])
def test_a_result_keeps_its_posterior_and_its_verdict(kind):
    stored, (converged, log_evidence, _, log_prob) = load(kind)
    for result in stored, pickle.loads(pickle.dumps(stored)):
        assert result.converged and converged and result.log_evidence == log_evidence
        torch.testing.assert_close(result.log_prob(result.X), log_prob)
    assert "Converged" in stored.summary() and "Warning" not in stored.summary()
    assert "earlier version" in stored.diagnostics["holdout"].message
    means = stored.sample(2000, seed=0).mean(dim=0)[:2]
    assert means.tolist() == pytest.approx([1, -1], abs=0.1)
    assert stored.model.posterior(stored.X[:2]).mean.isfinite().all()
    if kind == "simulator":
        predicted = stored.predict(released.POINTS[:1]).mean["y"][0]
        assert predicted.tolist() == pytest.approx(format2.line([1.0, -1.0]), abs=0.01)
        assert stored.validate(load("others")["simulator"], 4).tv < 0.01


def test_the_other_objects_work_as_they_did():
    others = load("others")
    acquisition, scores = others["acquisition"]
    for same in acquisition, copy.deepcopy(acquisition):
        assert same(released.POINTS[:, None]).argsort().tolist() == scores.argsort().tolist()
    default, paper = others["configs"]
    assert (default.policy, paper.policy) == (sale.Config().policy, sale.Config.paper().policy)
    assert sale.SALE(format2.BOX, config=default).ask().shape == (1, 2)
    assert others["from_model"].mode.tolist() == pytest.approx([0, 0], abs=0.2)
    assert "20 fresh calls" in str(others["validation"])
    assert others["program"]({"a": 2.5}) == 2.5


@pytest.mark.parametrize("index", [0, 1], ids=["scalar", "simulator"])
def test_a_run_keeps_its_calls_and_goes_on(index, tmp_path):
    run, pending, X = load("runs")[index]
    assert torch.equal(run.X, X) and torch.equal(run.pending, pending) and not run.settled
    for x in torch.cat([pending, run.ask()]):
        told = {"outputs": [format2.line(x.numpy())]} if index else {"Y": [format2.log_density(x)]}
        run.tell(x[None], **told)
    run.save(tmp_path / "run")
    again = sale.SALE.load(tmp_path / "run")
    assert len(again.X.unique(dim=0)) == len(X) + 2 and not len(again.pending)
    assert again.result().mode.tolist() == pytest.approx([1, -1], abs=0.1)


def test_a_run_that_had_a_checkpoint_says_that_it_has_none():
    with pytest.warns(UserWarning, match="in memory alone"):
        run = pickle.loads(
            lzma.decompress((make_runs.FOLDER / "runs2/pending.pkl.xz").read_bytes())
        )
    assert (len(run.X), len(run.pending)) == (12, 3)


def test_a_result_that_had_not_been_checked_has_still_not_converged():
    result = load("unfinished")
    assert result.tv_estimate < 0.01 and not result.diagnostics["holdout"].passed
