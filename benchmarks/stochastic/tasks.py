"""Six tasks of sbibm (Lueckmann et al., 2021; MIT), with simulators written from its paper.

The observations and reference draws are read from the `tasks` folder of its 1.1.0 wheel.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from scipy.integrate import odeint


@dataclass
class Task:
    """A simulator of `x @ mixing`, where x has independent priors, with data and a reference."""

    simulate: Callable[[np.ndarray, int], np.ndarray]
    priors: list[Any]
    observed: np.ndarray = field(default_factory=lambda: np.empty(0))
    reference: np.ndarray = field(default_factory=lambda: np.empty(0))
    mixing: np.ndarray | None = None

    def mixed(self, X: np.ndarray) -> np.ndarray:
        return X if self.mixing is None else X @ self.mixing

    def run(self, x: np.ndarray, seed: int) -> np.ndarray:
        return self.simulate(self.mixed(x), seed)


def sir(x, seed):
    def rates(u, t):
        infections = x[0] * u[0] * u[1] / 1e6
        return -infections, infections - x[1] * u[1]

    infected = odeint(rates, [1e6 - 1, 1], np.arange(0, 161, 17))[:, 1]
    return np.random.default_rng(seed).binomial(1000, (infected / 1e6).clip(0, 1))


def lotka_volterra(x, seed):
    def rates(u, t):
        return x[0] - x[1] * np.exp(u[1]), x[3] * np.exp(u[0]) - x[2]

    logs = odeint(rates, np.log([30, 1]), 2.1 * np.arange(10), mxstep=5000).T.ravel()
    return np.random.default_rng(seed).lognormal(logs.clip(np.log(1e-10), np.log(1e4)), 0.1)


def gaussian_linear(x, seed):
    return np.random.default_rng(seed).normal(x, 0.1**0.5)


def bernoulli_glm(design, x, seed):
    return (np.random.default_rng(seed).random(len(design)) < special.expit(design @ x)) @ design


def two_moons(x, seed):
    rng = np.random.default_rng(seed)
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2), rng.normal(0.1, 0.01)
    shift = np.array([-abs(x[0] + x[1]), x[1] - x[0]]) / 2**0.5
    return shift + [0.25 + radius * np.cos(angle), radius * np.sin(angle)]


def slcp(x, seed):
    a, b, rho = x[2] ** 2, x[3] ** 2, np.tanh(x[4])
    covariance = [[a * a + 1e-6, rho * a * b], [rho * a * b, b * b + 1e-6]]
    return np.random.default_rng(seed).multivariate_normal(x[:2], covariance, 4).ravel()


def _glm(files: Path) -> Task:
    design = torch.load(files / "design_matrix.pt").double().numpy()
    differences = np.eye(9) - np.eye(9, k=-1)
    root = np.zeros((10, 10))
    root[0, 0], root[1:, 1:] = (
        0.5**0.5,
        differences @ differences + np.diag(np.arange(9) / 9) ** 0.5,
    )
    return Task(partial(bernoulli_glm, design), [stats.norm()] * 10, mixing=np.linalg.inv(root).T)


def _log_normal(mean: float, sd: float) -> Any:
    return stats.lognorm(sd, scale=np.exp(mean))


TASKS: dict[str, Callable[[Path], Task]] = {
    "sir": lambda _: Task(sir, [_log_normal(np.log(0.4), 0.5), _log_normal(np.log(0.125), 0.2)]),
    "bernoulli_glm": _glm,
    "gaussian_linear": lambda _: Task(gaussian_linear, [stats.norm(0, 0.1**0.5)] * 10),
    "two_moons": lambda _: Task(two_moons, [stats.uniform(-1, 2)] * 2),
    "slcp": lambda _: Task(slcp, [stats.uniform(-3, 6)] * 5),
    "lotka_volterra": lambda _: Task(
        lotka_volterra, [_log_normal(-0.125, 0.5), _log_normal(-3, 0.5)] * 2
    ),
}


def load(folder: Path, name: str, observation: int) -> Task:
    files = folder / name / "files"
    task, own = TASKS[name](files), files / f"num_observation_{observation}"
    read = partial(np.loadtxt, delimiter=",", skiprows=1)
    task.observed = read(own / "observation.csv")
    task.reference = read(own / "reference_posterior_samples.csv.bz2")
    return task
