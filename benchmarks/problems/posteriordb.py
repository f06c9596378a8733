"""Five real posteriors from posteriordb, scored against Stan's reference draws."""

import json
from functools import partial
from pathlib import Path

import numpy as np
from scipy import integrate, stats

from benchmarks.files import data_file
from benchmarks.problems.base import Problem, Reference
from benchmarks.problems.mcmc import chain_diagnostics, stan_reference
from benchmarks.problems.terms import columns, log_box, normal_sum, predator_prey

# In years. The populations cycle in about ten.
LYNX_HARE_STEP = 0.1


def read(data_dir: str | Path | None, name: str) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """A posterior's data, and Stan's `n x d` draws from it."""
    data = json.loads(data_file(data_dir, f"posteriordb/{name}.json").read_bytes())
    path = data_file(data_dir, f"posteriordb/{name}_draws.csv")
    draws = np.loadtxt(path, delimiter=",", skiprows=1)
    return {key: np.asarray(value, dtype=float) for key, value in data.items()}, draws


def kilpisjarvi(data_dir: str | Path | None) -> Problem:
    """A linear trend in summer temperature. Uncentred years give a correlation of -0.99999."""
    data, draws = read(data_dir, "kilpisjarvi")

    def model(X: np.ndarray) -> np.ndarray:
        alpha, beta, sigma = columns(X)
        return (
            normal_sum(data["y"], alpha + beta * data["x"], sigma)
            + normal_sum(alpha, data["pmualpha"], data["psalpha"])
            + normal_sum(beta, data["pmubeta"], data["psbeta"])
        )

    box = {"alpha": (-300, 300), "beta": (-0.1, 0.1), "sigma": (0.3, 4)}
    return Problem("kilpisjarvi", box, model, partial(stan_reference, draws=draws))


def garch(data_dir: str | Path | None) -> Problem:
    """GARCH(1, 1) with a flat prior, and zero density where the process is not stationary."""
    data, draws = read(data_dir, "garch")

    def model(X: np.ndarray) -> np.ndarray:
        mu, alpha0, alpha1, beta1 = X.T
        errors = data["y"][:, None] - mu
        shocks = alpha0 + alpha1 * errors**2
        variances = np.full_like(errors, data["sigma1"] ** 2)
        for t in range(1, len(errors)):
            variances[t] = shocks[t - 1] + beta1 * variances[t - 1]
        return np.where(alpha1 + beta1 < 1, normal_sum(errors.T, 0, np.sqrt(variances.T)), -np.inf)

    box = {"mu": (3, 8), "alpha0": (0.05, 8), "alpha1": (0, 1), "beta1": (0, 1)}
    return Problem("garch", box, model, partial(stan_reference, draws=draws))


def lynx_hare(data_dir: str | Path | None) -> Problem:
    """Predator and prey fitted to the Hudson's Bay Company's pelts, in the logs of all eight."""
    data, draws = read(data_dir, "lynx_hare")
    times = np.append(0, data["ts"])
    log_pelts = np.log(np.vstack([data["y_init"], data["y"]])).T

    def model(X: np.ndarray) -> np.ndarray:
        log_rates, log_start, log_sigma = np.split(X, [4, 6], axis=1)
        rates = np.exp(log_rates)
        path = predator_prey(rates, log_start, times, LYNX_HARE_STEP)
        fit = normal_sum(log_pelts, path, np.exp(log_sigma)[..., None]).sum(axis=1)
        # A log-normal prior times its Jacobian is a normal prior on the log.
        return (
            fit
            - log_pelts.sum()
            + normal_sum(rates, [1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05])
            + log_rates.sum(axis=1)
            + normal_sum(log_start, np.log(10), 1)
            + normal_sum(log_sigma, -1, 1)
        )

    box = log_box(
        a=(0.3, 1.2),
        b=(0.01, 0.08),
        g=(0.4, 1.5),
        e=(0.01, 0.08),
        hares=(15, 60),
        lynxes=(3, 15),
        sigma_hares=(0.1, 1),
        sigma_lynxes=(0.1, 1),
    )
    return Problem("lynx_hare", box, model, partial(stan_reference, draws=np.log(draws)))


def eight_schools(data_dir: str | Path | None) -> Problem:
    """The centred hierarchy: a funnel whose highest density is in a neck with almost no mass."""
    data, draws = read(data_dir, "eight_schools")

    def model(X: np.ndarray) -> np.ndarray:
        theta, mu, tau = np.split(X, [8, 9], axis=1)
        return (
            normal_sum(data["y"], theta, data["sigma"])
            + normal_sum(theta, mu, tau)
            + normal_sum(mu, 0, 5)
            + stats.halfcauchy.logpdf(tau[:, 0], scale=5)
        )

    box = {f"theta{j}": (-40, 60) for j in range(1, 9)} | {"mu": (-15, 25), "tau": (0.001, 40)}

    def marginal(tau: float) -> float:
        covariance = np.diag(data["sigma"] ** 2 + tau**2) + 5.0**2
        fit = stats.multivariate_normal.pdf(data["y"], cov=covariance)
        return fit * stats.halfcauchy.pdf(tau, scale=5)

    def reference(problem: Problem, _: np.random.Generator) -> Reference:
        # No proposal covers the neck, but given tau the rest is Gaussian, and all but 1e-3 of it
        # lies in the box.
        evidence = integrate.quad(marginal, *box["tau"], epsabs=0)[0]
        found = {"method": "Stan"} | chain_diagnostics(draws[None])
        return Reference(draws[problem.contains(draws)], np.log(evidence), 1e-3, found)

    return Problem("eight_schools", box, model, reference)


def diamonds(data_dir: str | Path | None) -> Problem:
    """A regression of 5,000 log prices on 24 predictors, some of them nearly collinear."""
    data, draws = read(data_dir, "diamonds")
    design = data["X"][:, 1:] - data["X"][:, 1:].mean(axis=0)
    count = len(design)
    # The residual sum of squares is a quadratic form in (coefficients, -1).
    root = np.linalg.qr(np.column_stack([design, np.ones(count), data["Y"]]), mode="r")

    def model(X: np.ndarray) -> np.ndarray:
        slopes, intercept, sigma = X[:, :24], X[:, 24], X[:, 25]
        squares = ((X[:, :25] @ root[:, :25].T - root[:, 25]) ** 2).sum(axis=1)
        return (
            -squares / (2 * sigma**2)
            - count * np.log(np.sqrt(2 * np.pi) * sigma)
            + normal_sum(slopes, 0, 1)
            + stats.t.logpdf(intercept, 3, 8, 10)
            + stats.t.logpdf(sigma, 3, 0, 10)
            + np.log(2)
        )

    ranges = dict.fromkeys((1, 2, 3, 4, 22, 23, 24), (-10.0, 10.0))
    ranges |= {5: (0, 0.5), 9: (-1, 0), 15: (0, 1.5)}
    box = {f"b{j}": ranges.get(j, (-0.3, 0.4)) for j in range(1, 25)}
    box |= {"intercept": (7.5, 8), "sigma": (0.05, 0.3)}
    return Problem("diamonds", box, model, partial(stan_reference, draws=draws))
