"""SALE in a real Ax `Client`: three trials at a time, some failed, with one save and reload.

Example:
    python -m benchmarks.ax_client --seeds 1 2 3 4 5
"""

import argparse
import logging
import statistics
import tempfile
from dataclasses import replace
from pathlib import Path

from ax.api.client import Client
from ax.api.configs import RangeParameterConfig

from benchmarks.metrics import SCORE_DRAWS, score
from benchmarks.problems import Problem, analytic
from sale_botorch import Result
from sale_botorch.integrations.ax import generation_strategy, get_result

TARGETS = {"funnel": analytic.funnel, "rosenbrock": analytic.rosenbrock}
DIM, BATCH, FAILURE_RATE = 3, 3, 0.1


def run(problem: Problem, seed: int, trials: int) -> Result:
    """Drive a client through `trials` trials, replacing it by its saved copy half way."""
    client = Client()
    client.configure_experiment(
        [RangeParameterConfig(name, ends, "float") for name, ends in problem.box.items()]
    )
    client.configure_optimization(objective="log_density")
    client.set_generation_strategy(generation_strategy(seed=seed))
    function = problem.function(seed)
    for done in range(0, trials, BATCH):
        for index, point in client.get_next_trials(min(BATCH, trials - done)).items():
            try:
                value = function([point[name] for name in problem.names])
            except RuntimeError as error:
                client.mark_trial_failed(index, str(error))
            else:
                client.complete_trial(index, {"log_density": value})
        if done <= trials // 2 < done + BATCH:
            with tempfile.TemporaryDirectory() as folder:
                path = str(Path(folder) / "client.json")
                client.save_to_json_file(path)
                client = Client.load_from_json_file(path)
    return get_result(client)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=list(TARGETS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[1, 2, 3, 4, 5])
    parser.add_argument("--trials", type=int, default=100)
    arguments = parser.parse_args()
    logging.disable(logging.INFO)
    for target in arguments.targets:
        problem = replace(TARGETS[target](DIM), failure_rate=FAILURE_RATE)
        distances = []
        for seed in arguments.seeds:
            result = run(problem, seed, arguments.trials)
            tv = score(problem, result.sample(SCORE_DRAWS), result.log_prob, seed)["tv"]
            distances.append(tv)
            print(
                f"{problem.name} seed {seed}: {len(result.X)} trials, "
                f"{int(result.Y.isnan().sum())} failed, TV {tv:.3f}, "
                f"estimated {result.tv_estimate:.3f}",
                flush=True,
            )
        print(f"{problem.name}: median TV {statistics.median(distances):.3f}")


if __name__ == "__main__":
    main()
