"""Run what results.jsonl lacks, then print the tables.

Example:
    python -m benchmarks.stochastic sir bernoulli_glm --tasks sbibm/tasks
    python -m benchmarks.stochastic epidemic --count 100
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np

import sale_botorch as sale
from benchmarks.stochastic import epidemics, scores, tasks
from benchmarks.stochastic.tables import tables

# The budget for each of sbibm's tasks.
SBIBM = {
    "sir": 200,
    "bernoulli_glm": 1000,
    "gaussian_linear": 1000,
    "two_moons": 400,
    "lotka_volterra": 500,
    "slcp": 400,
}
# The first cases of an epidemic. After one, about three in ten die out.
EPIDEMICS, EPIDEMIC_BUDGET = {"epidemic": 10, "outbreak": 1}, 300
DRAWS, LEVELS = 10_000, (0.05, 0.95)


def solve(task: tasks.Task, budget: int, seed: int) -> tuple[sale.Result, dict]:
    """One run with the default settings, and what it says of itself."""
    spent = [0.0]

    def simulate(x, seed):
        start = time.process_time()
        outputs = task.run(x, seed)
        spent[0] += time.process_time() - start
        return outputs

    model = sale.Simulator(simulate, sale.likelihoods.Synthetic(task.observed), stochastic=True)
    prior, start = {f"x{i}": p for i, p in enumerate(task.priors)}, time.process_time()
    result = sale.infer(model, prior=prior, budget=budget, seed=seed, progress=False)
    return result, {
        "budget": budget,
        "calls": len(result.X),
        "failed": [name for name, check in result.diagnostics.items() if not check.passed],
        "tv_estimate": result.tv_estimate,
        "mean_error": list(result.mean_error.values()),
        "own_seconds": time.process_time() - start - spent[0],
    }


def sbibm(folder: Path, name: str, observation: int, draws: int) -> dict:
    task = tasks.load(folder, name, observation)
    result, row = solve(task, SBIBM[name], observation)
    sample = task.mixed(result.sample(DRAWS).numpy())
    c2st = scores.c2st(task.reference, sample[:draws]) if draws else None
    return row | {"c2st": c2st, "draws": draws, "qda": scores.quadratic(task.reference, sample)}


def epidemic(number: int, first: int) -> dict:
    task, truth = epidemics.epidemic(number, first)
    result, row = solve(task, EPIDEMIC_BUDGET, number)
    X, exact = epidemics.exact_posterior(task.observed, first)
    ours = result.log_prob(X).softmax(0).numpy()
    mean = exact @ X
    ranks = [ours @ (truth >= X), exact @ (truth >= X)]
    ours_cover, exact_covers = (((r > LEVELS[0]) & (r < LEVELS[1])).tolist() for r in ranks)
    return row | {
        "tv": np.abs(ours - exact).sum() / 2,
        "shift": ((ours @ X - mean) / np.sqrt(exact @ (X - mean) ** 2)).tolist(),
        "covers": ours_cover,
        "exact_covers": exact_covers,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join([*SBIBM, *EPIDEMICS])}")
    parser.add_argument("--tasks", type=Path, help="the folder sbibm/tasks of its 1.1.0 wheel")
    parser.add_argument("--count", type=int, default=5, help="observations or data sets")
    parser.add_argument("--draws", type=int, default=DRAWS, help="for the C2ST, or 0 for none")
    parser.add_argument("--out", type=Path, default=Path(__file__).with_name("results.jsonl"))
    given = parser.parse_args()
    if unknown := set(given.names) - {*SBIBM, *EPIDEMICS}:
        parser.error(f"unknown names: {sorted(unknown)}")
    if given.tasks is None and set(given.names) & set(SBIBM):
        parser.error("sbibm's tasks need --tasks")
    lines = given.out.read_text(encoding="utf-8").splitlines() if given.out.exists() else []
    rows = list(map(json.loads, lines))
    for name in given.names:
        done = {row["number"] for row in rows if row["name"] == name}
        for number in sorted(set(range(1, given.count + 1)) - done):
            if name in SBIBM:
                found = sbibm(given.tasks, name, number, given.draws)
            else:
                found = epidemic(number, EPIDEMICS[name])
            row = {"name": name, "number": number} | found
            rows.append(json.loads(json.dumps(row), parse_float=lambda x: round(float(x), 3)))
            with given.out.open("a", encoding="utf-8") as file:
                file.write(json.dumps(rows[-1]) + "\n")
    print(tables(rows))


if __name__ == "__main__":
    main()
