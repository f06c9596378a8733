"""Fixed, periodic and constrained parameters, from `infer` to the result and the checkpoint."""

import json

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import stats

from sale_botorch import SALE, Simulator
from sale_botorch.likelihoods import Gaussian
from tests.linear_model import BOX, OBSERVED, SD, exact, line, never

matplotlib.use("Agg")
TURN = 2 * np.pi
ANGLE = {"phase": (0, TURN), "g": 9.81}
# Under this likelihood of a point on the unit circle, its angle is von Mises about the seam.
COMPASS, KAPPA = Gaussian([1.0, 0.0], 0.25), 16


def compass(x):
    return np.array([np.cos(x[0]), np.sin(x[0])])


def in_both_modes(simulate, likelihood):
    def log_density(x):
        return float(likelihood(torch.tensor(simulate(x))))

    models = [log_density, Simulator(simulate, likelihood)]
    return pytest.mark.parametrize("model", models, ids=["scalar", "simulator"])


def test_a_fixed_parameter_keeps_its_column_and_changes_nothing_else(
    infer, gaussian, box, tmp_path
):
    bounds = {"a": box["a"], "g": 9.81, "b": box["b"]}
    plain = infer(gaussian)
    fixed = infer(lambda x: gaussian(x[[0, 2]]) + (x[1] - 9.81), bounds=bounds, checkpoint=tmp_path)
    assert torch.equal(fixed.X[:, [0, 2]], plain.X) and fixed.log_evidence == plain.log_evidence
    draws = fixed.sample(9, seed=0)
    assert torch.equal(draws[:, [0, 2]], plain.sample(9, seed=0)) and (draws[:, 1] == 9.81).all()
    assert torch.equal(fixed.log_prob(draws), plain.log_prob(draws[:, [0, 2]]))
    assert fixed.mode[1] == 9.81 and torch.equal(SALE.load(tmp_path).X, fixed.X)
    with pytest.raises(ValueError, match=r"bounds\['g'\]"):
        infer(never, bounds=bounds | {"g": 9.8}, checkpoint=tmp_path)


@in_both_modes(compass, COMPASS)
def test_a_mode_on_the_seam_is_one_mode(model, infer, tmp_path):
    result = infer(model, bounds=ANGLE, periodic=["phase"], budget=18, checkpoint=tmp_path)
    truth, angles = stats.vonmises(KAPPA), np.array([-0.4, -0.1, 0.2, TURN + 0.3])
    at_top = float(COMPASS(torch.tensor([1.0, 0.0])))
    assert result.log_evidence == pytest.approx(at_top - truth.logpdf(0), abs=0.05)
    np.testing.assert_allclose(result.log_prob({"phase": angles}), truth.logpdf(angles), atol=0.1)
    phases = result.sample(2000)[:, 0]
    assert phases.min() >= 0 and phases.max() <= TURN
    assert (phases > np.pi).double().mean() == pytest.approx(0.5, abs=0.06)
    assert SALE.load(tmp_path).result().log_evidence == result.log_evidence
    with pytest.raises(ValueError, match="periodic for 'phase' = True"):
        infer(model, bounds=ANGLE, checkpoint=tmp_path)
    if isinstance(model, Simulator):
        np.testing.assert_allclose(result.predict([-0.1, 9.81]).mean[0], compass([-0.1]), atol=0.01)
    else:
        (ax,) = result.plot_corner(truth={"phase": TURN - 0.1}, evaluations=True).axes
        assert np.ptp(ax.get_xlim()) < 2.5
        plt.close("all")


def test_a_run_whose_cut_has_moved_resumes_with_the_same_points(tmp_path):
    def step(run):
        X = run.ask()
        run.tell(X, 4 * X[:, 0].cos())

    with SALE(ANGLE, periodic="phase", seed=0, checkpoint=tmp_path) as run:
        for _ in range(10):
            step(run)
        assert run._run.record.space.model_bounds[0] != 0
        copy = SALE.load(tmp_path)
        assert torch.equal(copy.ask(), run.ask())


@in_both_modes(line, Gaussian(OBSERVED, SD))
def test_a_constraint_through_the_mode_halves_the_evidence(model, infer, tmp_path):
    posterior, log_evidence = exact()

    def constraint(x):
        return x[0] + x[1] < posterior.mean.sum()

    result = infer(model, bounds=BOX, constraint=constraint, budget=20, checkpoint=tmp_path)
    assert len(result.X) == 20 and all(
        map(constraint, [*result.X, *result.sample(500), result.mode])
    )
    assert result.log_evidence == pytest.approx(log_evidence - np.log(2), abs=0.1)
    assert result.log_prob(posterior.mean + 0.01).isneginf()
    with pytest.raises(ValueError, match="constraint=..."):
        SALE.load(tmp_path)
    with pytest.raises(ValueError, match="another constraint"):
        SALE.load(tmp_path, constraint=lambda x: x[0] < 0)
    assert torch.equal(SALE.load(tmp_path, constraint=constraint).X, result.X)


def test_a_start_or_a_box_that_the_constraint_bars_is_refused(infer):
    with pytest.raises(ValueError, match="constraint is false at x0"):
        infer(never, constraint=lambda x: x[0] < 0, x0=[1, 1])
    with pytest.raises(ValueError, match="constraint allows only 0"):
        infer(never, constraint=lambda x: False)


def test_a_von_mises_run_of_format_1_opens_on_the_circle(tmp_path):
    # That format had it on the whole line, with points on any turn.
    prior = {"phase": stats.vonmises(2.0)}
    SALE(prior=prior).save(tmp_path)
    data = json.loads((tmp_path / "run.json").read_text())
    del data["constraint"], data["simulator"]
    del data["parameters"][0]["fixed"], data["parameters"][0]["periodic"]
    data["version"], data["parameters"][0]["bounds"] = 1, ["-inf", "inf"]
    (tmp_path / "run.json").write_text(json.dumps(data))
    row = {"x": {"phase": 5.0}, "log_density": -1.0, "branch": "told"}
    (tmp_path / "evaluations.jsonl").write_text(json.dumps(row) + "\n")
    assert SALE.load(tmp_path).X.item() == pytest.approx(5 - TURN)
    with SALE(prior=prior, checkpoint=tmp_path) as run:
        assert run.X.item() == pytest.approx(5 - TURN)
