"""Steps, ramps, kinks, holes, angles, plateaus and noise, each with an exact reference.

Nothing is declared to the method: it gets a function and a box.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import expit, i0

from benchmarks.problems.analytic import banded_covariance, cube
from benchmarks.problems.base import BatchDensity, Problem
from benchmarks.problems.exact import Envelope, gaussian_envelope

TURN = 2 * np.pi


def _bump(dim: int) -> Envelope:
    return gaussian_envelope(np.zeros(dim), banded_covariance(np.linspace(1.1, 0.6, dim), 0.4))


def _round(dim: int) -> Envelope:
    return gaussian_envelope(np.zeros(dim), np.eye(dim))


def _banana(dim: int) -> Envelope:
    """`_bump`, with its second coordinate bent by the first. That keeps the volume."""
    bump, second = _bump(dim), np.eye(dim)[1]

    def bend(X: np.ndarray) -> np.ndarray:
        return 0.4 * (X[:, :1] ** 2 - 1) * second

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        X = bump.draw(rng, n)
        return X + bend(X)

    return Envelope(lambda X: bump.log_height(X - bend(X)), bump.log_mass, draw)


def _across(X: np.ndarray) -> np.ndarray:
    """The distance along a direction that is oblique to every axis."""
    direction = np.cos(1.0 + 2.3 * np.arange(X.shape[1]))
    return X @ direction / np.linalg.norm(direction)


def _lowered(name: str, dim: int, base: Callable[[int], Envelope], drop: BatchDensity) -> Problem:
    envelope = base(dim)
    return Problem(name, cube(dim), lambda X: envelope.log_height(X) - drop(X), envelope.reference)


def _hole(name: str, centre: list[float], radius: float, raises: bool) -> Problem:
    def drop(X: np.ndarray) -> np.ndarray:
        return np.where(np.linalg.norm(X - centre, axis=1) < radius, np.inf, 0.0)

    return replace(_lowered(name, len(centre), _round, drop), raises=raises)


def _angles(name: str, modes: list[float], sharpness: float, others: int) -> Problem:
    """Von Mises angles on [0, 2π], then Gaussian parameters that shift the angles."""
    count = len(modes)

    def centre(rest: np.ndarray) -> np.ndarray:
        return modes + 0.15 * rest.sum(axis=1, keepdims=True)

    def model(X: np.ndarray) -> np.ndarray:
        rest = X[:, count:]
        turned = X[:, :count] - centre(rest)
        return sharpness * (np.cos(turned) - 1).sum(axis=1) - (rest**2).sum(axis=1) / 2

    def draw(rng: np.random.Generator, n: int) -> np.ndarray:
        rest = rng.standard_normal((n, others))
        return np.hstack([(rng.vonmises(0.0, sharpness, (n, count)) + centre(rest)) % TURN, rest])

    log_mass = count * (np.log(TURN * i0(sharpness)) - sharpness) + others * np.log(TURN) / 2
    box = {f"angle{j + 1}": (0.0, TURN) for j in range(count)} | cube(others)
    return Problem(name, box, model, Envelope(model, log_mass, draw).reference)


def _floor() -> Problem:
    """A likelihood that is clipped from below, so that most of the box is flat."""
    bump, floor = _bump(2), -7.0
    box = Envelope(
        lambda X: np.zeros(len(X)), 2 * np.log(10), lambda rng, n: rng.uniform(-5, 5, (n, 2))
    )
    return Problem(
        "floor2", cube(2), lambda X: np.maximum(bump.log_height(X), floor), box.reference
    )


def _flat_top(X: np.ndarray) -> np.ndarray:
    return np.maximum(_bump(X.shape[1]).log_height(X) + 2, 0)


def _none(X: np.ndarray) -> np.ndarray:
    return np.zeros(len(X))


PROBLEMS = {
    problem.name: problem
    for problem in (
        _lowered("step3_3", 3, _bump, lambda X: 3.0 * (_across(X) > -0.7)),
        _lowered("step6_banana2", 2, _banana, lambda X: 6.0 * (X[:, 0] > 0.5)),
        _lowered("step10_curved3", 3, _bump, lambda X: 10.0 * (X[:, 2] + 0.4 * X[:, 0] ** 2 > 0.6)),
        _lowered("step20_2", 2, _round, lambda X: 20.0 * (X.sum(axis=1) > 1)),
        _lowered("step200_6", 6, _bump, lambda X: 200.0 * (_across(X) > 0.4)),
        _lowered("steps4", 4, _bump, lambda X: 5.0 * (X[:, 0] > 0.8) + 50.0 * (X[:, 3] < -0.4)),
        _lowered("ramp3", 3, _bump, lambda X: 25 * np.maximum(_across(X) - 0.3, 0)),
        _lowered("soft_step2", 2, _bump, lambda X: 30 * expit((_across(X) - 0.6) / 0.05)),
        _lowered("wall5", 5, _bump, lambda X: 300 * np.maximum(_across(X) - 0.2, 0) ** 2),
        _lowered("kinks3", 3, _bump, lambda X: 2 * np.abs(X - 0.3).sum(axis=1)),
        _hole("patch2", [1.0, 0.0], 0.62, raises=True),
        # The ball holds a fifth of the mass.
        _hole("ball3", [0.7, 0.3, 0.0], 1.1, raises=True),
        _angles("angle3", [0.03], 100.0, others=2),
        _angles("angles2", [0.1, 6.1], 8.0, others=0),
        _lowered("flat_top3", 3, _bump, _flat_top),
        _floor(),
        replace(_lowered("noise2", 2, _bump, _none), noise=1.0),
        replace(_lowered("noise4", 4, _banana, _none), noise=0.3),
    )
}
