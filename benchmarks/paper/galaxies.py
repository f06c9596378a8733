"""Ultra-diffuse galaxies: methods judged on held-out calls, and the map of the residual field."""

import numpy as np
from matplotlib.figure import Figure
from scipy.special import softmax

import sale_botorch as sale
from benchmarks.markdown import table
from benchmarks.methods.meter import Meter
from benchmarks.paper.comparison import Report, Runs
from benchmarks.paper.galaxy_data import KNOWN_GALAXIES, read_clusters
from benchmarks.paper.galaxy_map import excesses, plot_map, residual_map
from benchmarks.paper.galaxy_model import BOX, GalaxyModel
from benchmarks.paper.output import marginals, plot_marginals, quartiles
from benchmarks.paper.presets import PRESETS
from benchmarks.paper.tasks import Task
from benchmarks.paper.traces import advance
from benchmarks.store import Record

# The paper's two methods are always run: each gives this many of the held-out points.
PAIR, HELD_OUT = ("sale", "gp-ucb"), 25
DRAWS = 8000
COLUMNS = {
    "tv": "Held-out TV",
    "rmse": "Weighted RMSE",
    "mae": "Weighted MAE",
    "cpu_seconds": "CPU seconds",
}


def held_out_errors(values: np.ndarray, predictions: np.ndarray) -> Record:
    """Errors weighted by exp(value), and the TV of the two laws on these points."""
    weights, errors = softmax(values), predictions - values
    return {
        "tv": np.abs(weights - softmax(predictions)).sum() / 2,
        "rmse": np.sqrt(weights @ errors**2),
        "mae": weights @ np.abs(errors),
    }


def compare(model: GalaxyModel, task: Task) -> Record:
    """Run the methods, score them on the same held-out points, and map the field under SALE."""
    results, draws, methods = {}, {}, {}
    for name in dict.fromkeys([*PAIR, *task.presets]):
        meter = Meter(model.log_density)
        # The paper does not state its scale. Logs reproduce its errors, and natural scales do not.
        run = sale.SALE(BOX, log_scale=list(BOX), seed=task.seed, config=PRESETS[name].config)
        advance(run, meter, task.calls)
        methods[name], results[name] = {"cpu_seconds": meter.cpu_seconds}, run.result()
        draws[name] = results[name].sample(DRAWS, law="expected").numpy()
    rng = np.random.default_rng(task.seed)
    points = np.vstack([rng.choice(draws[name], HELD_OUT, replace=False) for name in PAIR])
    meter = Meter(model.log_density)
    values = np.array([model.log_density(point) for point in points])
    seconds_per_call = meter.cpu_seconds / len(points)
    for name, result in results.items():
        predictions = result.log_prob(points).numpy() + result.log_evidence
        methods[name] |= held_out_errors(values, predictions)
        methods[name] |= {"mode": result.mode, "marginals": marginals(draws[name]).round(4)}
    residual, weights = residual_map(model, results["sale"])
    x, y = (np.unique(column) for column in model.centres.T)
    return {
        "methods": methods,
        "seconds_per_call": seconds_per_call,
        "quadrature_weights": weights,
        "excesses": excesses(model.centres, residual),
        "map": {"x": x, "y": y, "intensity": residual.intensity.reshape(model.shape).round(3)},
    }


def measure(task: Task) -> Record:
    """The record of one seed on the real field."""
    return compare(GalaxyModel(read_clusters(task.data_dir)), task)


def report(runs: Runs) -> Report:
    """The diagnostics over all seeds. The marginals and the map are those of the first."""
    records = [record for record in runs["galaxies"]["galaxies"] if not record["failure"]]
    if not records:
        return {}, "Every run raised an error.\n"
    first, rows = records[0], []
    for name in dict.fromkeys(name for record in records for name in record["methods"]):
        found = [record["methods"][name] for record in records if name in record["methods"]]
        cells = [quartiles([figures[key] for figures in found]) for key in COLUMNS]
        rows.append([PRESETS[name].label, first["calls"], len(found), *cells])
    errors = table(["Method", "Calls", "Seeds", *COLUMNS.values()], rows)
    peaks = [
        [f"({x:.0f}, {y:.0f})", f"{peak['intensity']:.2f}", f"{peak['median']:.2f}"]
        + [f"{peak['rank']} of {peak['cells']}", f"{peak['positive']:.2f}"]
        for (x, y), peak in zip(KNOWN_GALAXIES, first["excesses"], strict=True)
    ]
    header = ["Known galaxy", "Mean of exp U", "The image's median", "Rank", "P(U > 0)"]
    laws = [(*PRESETS[name][:2], found["marginals"]) for name, found in first["methods"].items()]
    figure = Figure(figsize=(6, 5), layout="constrained")
    plot_map(figure.add_subplot(), **first["map"])
    figures = {"marginals": plot_marginals(list(BOX), laws), "map": figure}
    return figures, f"{errors}\n{table(header, peaks)}"
