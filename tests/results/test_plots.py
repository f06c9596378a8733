import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import stats

import sale_botorch as sale
from sale_botorch.results.plots.density import GRID, kernel_density

plt.switch_backend("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def assert_readable(figure):
    """Every label lies within the figure, and none touches another."""
    figure.canvas.draw()
    labels = [axis.label for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)]
    boxes = [label.get_window_extent() for label in labels if label.get_text()]
    boxes += [legend.get_window_extent() for legend in figure.legends]
    for box in boxes:
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_contours_enclose_their_share_of_the_true_posterior(gaussian, gaussian_law):
    ax = gaussian.plot_corner().axes[1]
    points = gaussian_law.rvs(20_000, random_state=0)
    shares = [path.contains_points(points).mean() for path in ax.collections[-1].get_paths()]
    np.testing.assert_allclose(shares, [0.95, 0.68], atol=0.02)


def test_the_density_holds_up_at_a_bound_and_between_modes():
    rng = np.random.default_rng(0)
    mass, _ = kernel_density(rng.uniform(size=(30_000, 1)), np.array([[0.0], [1.0]]))
    np.testing.assert_allclose(mass * GRID, 1, atol=0.1)
    draws = rng.normal(rng.choice([-10, 10], (30_000, 1)), 0.5)
    mass, _ = kernel_density(draws, np.array([[-12.0], [12.0]]))
    assert mass.max() * GRID / 24 == pytest.approx(stats.norm.pdf(0, 0, 0.5) / 2, rel=0.1)


def test_names_stay_text_and_scales_go_in_the_labels(awkward):
    figure = awkward.plot_corner(truth={"Ω": 0.1}, reference=awkward.sample(300), evaluations=True)
    assert_readable(figure)
    labels = [ax.get_xlabel() for ax in figure.axes[-4:]]
    assert labels == ["a_b\n(×1e-9)", "$x^$\n(×1e6 +1e+12)", "Ω", "draw"]


def test_a_true_value_outside_the_posterior_is_in_view(gaussian):
    before = gaussian.X.clone()
    axes = gaussian.plot_corner(truth=torch.tensor([6.0, -20.0]), evaluations=True).axes
    assert axes[0].get_xlim()[1] > 6 and list(axes[0].lines[-1].get_xdata()) == [6, 6]
    assert torch.equal(before, gaussian.X)


@pytest.mark.parametrize("dim", [1, 10])
def test_one_parameter_and_ten(dim):
    bounds = {f"a rather long name for parameter {i}": (-4, 4) for i in range(dim)}
    result = sale.infer(lambda x: -x @ x, bounds, budget=3 * dim + 6, seed=0, progress=False)
    figure = result.plot_corner(truth=[0] * dim, reference=result.sample(50), evaluations=True)
    assert len(figure.axes) == dim * (dim + 1) // 2
    assert_readable(figure)


def test_a_parameter_that_spans_decades_is_drawn_as_its_logarithm():
    law, bounds = stats.lognorm(2), {"k": (1e-5, 1e5)}
    result = sale.infer(law.logpdf, bounds, log_scale=["k"], budget=14, seed=0, progress=False)
    (ax,) = result.plot_corner(truth=100).axes
    assert ax.get_xlabel() == "log10 k" and list(ax.lines[-1].get_xdata()) == [2, 2]
    grid, density = ax.lines[0].get_data()
    np.testing.assert_allclose(density, stats.norm.pdf(grid, 0, 2 / np.log(10)), atol=0.03)


@pytest.mark.parametrize(
    "arguments",
    [
        {"truth": [1.0]},
        {"truth": {"rate": 1.0}},
        {"reference": np.zeros((50, 3))},
        {"reference": np.full((50, 2), np.nan)},
    ],
)
def test_bad_arguments_are_named_and_leave_no_figure(gaussian, arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        gaussian.plot_corner(**arguments)
    assert not plt.get_fignums()


def test_progress_shows_every_evaluation(awkward):
    figure = awkward.plot_progress()
    assert_readable(figure)
    values, probability, error = figure.axes
    best, *marks = values.lines
    assert sorted(np.concatenate([line.get_xdata() for line in marks])) == list(range(1, 71))
    assert [list(line.get_xdata()) for line in marks if line.get_label() == "failed"] == [[4, 6, 8]]
    assert best.get_ydata()[-1] == 0
    for ax, key in ((probability, "bo_probability"), (error, "tv_estimate")):
        np.testing.assert_equal(ax.lines[0].get_ydata(), [row[key] for row in awkward.history])
