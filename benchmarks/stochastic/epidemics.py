"""A chain-binomial epidemic, whose weekly counts have an exact likelihood, and covasim."""

from functools import partial

import numpy as np
from scipy import stats

from benchmarks.stochastic.tasks import Task

PEOPLE, STEPS, CHANGE = 2000, 12, 5
BOX = np.array([[1.2, 2.4], [0.4, 1.0]])


def _risk(X, step, cases):
    return -np.expm1(-X[..., 0] * (X[..., 1] if step >= CHANGE else 1) * cases / PEOPLE)


def reed_frost(first, x, seed):
    """New cases in each generation. From one on, contacts fall to the share x[1]."""
    rng, counts, left = np.random.default_rng(seed), [first], PEOPLE - first
    for step in range(STEPS):
        counts.append(rng.binomial(left, _risk(x, step, counts[-1])))
        left -= counts[-1]
    return np.array(counts[1:])


def epidemic(number: int, first: int = 10) -> tuple[Task, np.ndarray]:
    """A data set from the prior, with draws of its exact posterior, and the truth."""
    rng, widths = np.random.default_rng([number, first]), BOX[:, 1] - BOX[:, 0]
    truth, simulate = rng.uniform(*BOX.T), partial(reed_frost, first)
    observed = simulate(truth, rng.integers(2**31))
    cells = (np.indices((200, 200)).reshape(2, -1).T + 0.5) / 200
    X, counts, log_p = BOX[:, 0] + cells * widths, [first, *observed], 0.0
    for step, new in enumerate(observed):
        left, risk = PEOPLE - sum(counts[: step + 1]), _risk(X, step, counts[step])
        log_p = log_p + (new * np.log(risk) if new else 0) + (left - new) * np.log1p(-risk)
    weights = np.exp(log_p - log_p.max())
    draws = rng.choice(X, 10_000, p=weights / weights.sum())
    draws += (rng.random(draws.shape) - 0.5) * widths / 200
    priors = [stats.uniform(low, high - low) for low, high in BOX]
    return Task(simulate, priors, observed, draws), truth


def covasim(x, seed):
    """Six weekly sums of new infections among 2,000 agents. beta changes by x[1] on day 21."""
    import covasim as cv

    settings = {"pop_size": 2000, "pop_infected": 20, "n_days": 42, "use_waning": False}
    change = cv.change_beta(21, float(x[1]))
    sim = cv.Sim(**settings, beta=float(x[0]), interventions=change, rand_seed=seed, verbose=0)
    return sim.run().results["new_infections"].values[1:43].reshape(6, 7).sum(1)


def covasim_task() -> Task:
    priors = [stats.uniform(0.002, 0.048), stats.uniform(0, 1)]
    return Task(covasim, priors, covasim([0.016, 0.4], 1))
