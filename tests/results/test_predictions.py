import pickle

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import stats

from sale_botorch import SALE, Simulator
from sale_botorch.likelihoods import Batched, Binomial, Gaussian
from tests.linear_model import BASIS, BOX, OBSERVED, SD, TIMES, exact, line

matplotlib.use("Agg")
POSTERIOR, LOG_EVIDENCE = exact()
NEAR = POSTERIOR.rvs(14, random_state=0)
FAR = POSTERIOR.mean + 6 * (NEAR[:8] - POSTERIOR.mean)[::-1]
POINTS = np.concatenate([FAR, NEAR])


def simulate(x):
    return {"curve": line(x), "product": x[0] * x[1], "slope": 2 * x[0], "pin": x[1]}


MODEL = Simulator(simulate, Gaussian(OBSERVED, SD, output="curve") + Gaussian(0, 1e3, output="pin"))


def fitted(likelihood, simulate=simulate):
    run = SALE(BOX, likelihood=likelihood, seed=0)
    run.tell(POINTS, outputs=[simulate(x) for x in POINTS])
    return run.result()


@pytest.fixture(scope="module")
def learned():
    return fitted(MODEL.likelihood)


@pytest.fixture(scope="module")
def batched():
    return fitted(Batched(lambda F, X: stats.norm.logpdf(OBSERVED, F["curve"], SD).sum(axis=1)))


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_predictions_have_the_form_of_the_outputs_and_an_honest_sd(learned):
    X = POSTERIOR.rvs(5, random_state=1)
    mean, sd = learned.predict({"level": X[:, 1], "slope": X[:, 0]})
    assert mean["product"].shape == sd["product"].shape == (5,)
    np.testing.assert_allclose(mean["curve"], X @ BASIS.T, atol=0.01)
    assert (np.abs(mean["product"].numpy() - X.prod(1)) < 4 * sd["product"].numpy() + 1e-9).all()
    with pytest.raises(ValueError, match="outside the bounds"):
        learned.predict([9, 0])


def test_scalars_that_no_likelihood_reads_are_reported_by_name(learned, batched):
    table = learned.to_dataframe()
    assert list(table) == ["slope", "level", "product", "slope_"]
    np.testing.assert_allclose(table["product"], table["slope"] * table["level"], atol=0.01)
    assert list(batched.to_dataframe(5)) == ["slope", "level", "product", "slope_", "pin"]
    assert "product" in learned.to_arviz(20).posterior
    header, row = learned.summary().split("Derived quantities:\n")[1].splitlines()[:2]
    assert header.endswith("emulation error") and row.startswith("product")
    assert float(row.split()[1]) == pytest.approx(table["product"].mean(), abs=0.002)
    assert float(row.split()[-1]) < 0.01
    page = learned.report()
    assert page.table[3] == ["product (derived)", *row.split()[1:-1], ""] and "fit" in page.figures
    assert f"{row.split()[-1]} in product" in page.notes[-1]


def test_a_log_density_may_return_derived_quantities(infer):
    rng = np.random.default_rng(0)

    def log_density(x):
        extra = {"rough": rng.normal(), "area": x[0] * x[1], "never": np.nan, "status": "ok"}
        return {"log_density": POSTERIOR.logpdf(x), **extra}

    with pytest.warns(UserWarning, match="'status'.*not kept"):
        result = infer(log_density, bounds=BOX, x0=POINTS, budget=len(POINTS))
        assert result.validate(log_density, 3).outputs["area"].shape == (3,)
    table = result.to_dataframe()
    np.testing.assert_allclose(table["area"], table["slope"] * table["level"], atol=0.02)
    np.testing.assert_array_equal(result.outputs["area"], POINTS.prod(1))
    text = " ".join(result.summary().split())
    assert "error of rough is large" in text and "finite value of never" in text


def test_a_dict_without_the_value_is_refused(infer):
    with pytest.raises(TypeError, match="without 'log_density'.*Simulator"):
        infer(simulate)


def test_a_plain_result_says_what_predictions_need(infer):
    result = infer(POSTERIOR.logpdf)
    assert result.outputs is None and len(result.report().table) == 3
    with pytest.raises(ValueError, match="needs outputs"):
        result.plot_fit()


def test_a_simulator_validates_its_result(learned):
    check = learned.validate(MODEL, 25)
    assert check.tv < 0.02
    expected = LOG_EVIDENCE + stats.norm.logpdf(0, scale=1e3)
    assert check.log_evidence == pytest.approx(expected, abs=0.03)
    np.testing.assert_allclose(check.outputs["curve"], check.X.numpy() @ BASIS.T)
    moved = Simulator(lambda x: simulate(x + 0.2), MODEL.likelihood)
    assert learned.validate(moved, 25).tv > 0.3


def test_a_result_survives_pickling_with_a_lambda_as_its_likelihood(batched):
    again = pickle.loads(pickle.dumps(batched))
    assert torch.equal(again.sample(5, seed=1), batched.sample(5, seed=1))
    assert torch.equal(again.predict(NEAR).mean["curve"], batched.predict(NEAR).mean["curve"])


def band(ax, index):
    """The lower and upper edge of a band at each of `TIMES`."""
    x, y = ax.collections[index].get_paths()[0].vertices.T
    return np.array([(y[x == time].min(), y[x == time].max()) for time in TIMES]).T


def test_the_bands_of_the_fit_are_those_of_the_exact_posterior(learned):
    curve, pin = learned.plot_fit({"curve": TIMES}).axes
    assert (curve.get_ylabel(), pin.get_ylabel()) == ("curve", "pin")
    variance = np.diag(BASIS @ POSTERIOR.cov @ BASIS.T)
    for index, sd in enumerate([np.sqrt(variance + SD**2), np.sqrt(variance)]):
        np.testing.assert_allclose(
            (band(curve, index) - line(POSTERIOR.mean)).T / sd[:, None],
            [[-1.96, 1.96]] * 12,
            atol=0.3,
        )
    np.testing.assert_array_equal(curve.lines[-1].get_ydata(), OBSERVED)


def test_the_fit_under_batched_shows_the_data_that_it_is_given(batched):
    (ax,) = batched.plot_fit(-TIMES, observed=OBSERVED).axes
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), OBSERVED[::-1])
    with pytest.raises(ValueError, match="x has 3 values, but curve has 12"):
        batched.plot_fit([1, 2, 3])


def test_a_narrow_table_of_counts_is_drawn_curve_by_curve():
    counts = np.array([[3, 5, np.nan, 20, 30, 38]] * 2).T
    likelihood = Binomial(counts, 40, log_odds=True, output="$a_")
    figure = fitted(likelihood, lambda x: {"$a_": line(x).reshape(6, 2)}).plot_fit()
    figure.canvas.draw()
    assert [ax.get_ylabel() for ax in figure.axes] == ["$a_[:, 0]", "$a_[:, 1]"]
    assert figure.axes[0].lines[0].get_ydata()[-1] == pytest.approx(38, abs=4)
