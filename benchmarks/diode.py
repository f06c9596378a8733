"""`sale run` on the diode of `examples/diode`, with ngspice, against the diode's equation.

python -m benchmarks.diode --seeds 1 2 3 4 5
"""

import argparse
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
from scipy import constants, optimize, special, stats

import sale_botorch as sale
from benchmarks.files import RESULTS_DIR
from benchmarks.metrics import two_sided_tv
from benchmarks.store import Store
from sale_botorch.cli.main import main as command

PROBLEM = Path(__file__).parents[1] / "examples" / "diode" / "diode.toml"
THERMAL_VOLTAGE = constants.k * (27 + constants.zero_Celsius) / constants.e
# Of IS, N, RS and noise, as in the problem file. N has a normal prior, and the others flat ones.
LOW, HIGH = np.array([1e-10, 0, 0.1, 0.001]), np.array([1e-7, np.inf, 5, 0.1])
# The reference is drawn in the logs of IS and noise, where the posterior is nearly Gaussian.
LOGGED = np.array([True, False, False, True])
PROPOSALS, DRAWS = 400_000, 20_000


def voltage(current, saturation, emission, resistance):
    """Shockley's equation, with a resistance in series."""
    return emission * THERMAL_VOLTAGE * np.log1p(current / saturation) + resistance * current


def log_posterior(X: np.ndarray) -> np.ndarray:
    """The log of the likelihood times the normalised prior, at `n x 4` points."""
    current, measured = np.loadtxt(PROBLEM.with_name("measured.csv"), delimiter=",", skiprows=2).T
    *diode, noise = X.T[..., None]
    value = stats.norm.logpdf(measured, voltage(current, *diode), noise).sum(-1)
    value += stats.norm.logpdf(X[:, 1], 1.8, 0.3) - np.log((HIGH - LOW)[[0, 2, 3]]).sum()
    return np.where(((X >= LOW) & (X <= HIGH)).all(-1), value, -np.inf)


def reference(rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Exact draws and the log evidence, by importance sampling from a fitted Student t."""

    def unlogged(Z):
        return np.where(LOGGED, np.exp(np.minimum(Z, 50)), Z)

    def log_target(Z):
        return log_posterior(unlogged(Z)) + Z[:, LOGGED].sum(-1)

    start = [np.log(4e-9), 1.85, 0.7, np.log(0.004)]
    mean = optimize.minimize(lambda z: -log_target(z[None])[0], start, method="Nelder-Mead").x
    cov = np.diag([0.1, 0.015, 0.05, 0.2]) ** 2
    for size in (PROPOSALS // 10, PROPOSALS // 10, PROPOSALS):
        proposal = stats.multivariate_t(mean, cov, df=5, seed=rng)
        Z = proposal.rvs(size)
        log_weights = log_target(Z) - proposal.logpdf(Z)
        weights = special.softmax(log_weights)
        mean, cov = weights @ Z, np.cov(Z.T, aweights=weights)
    if (effective := 1 / np.sum(weights**2)) < 5 * DRAWS:
        raise RuntimeError(f"The reference has only {effective:.0f} effective draws.")
    draws = unlogged(Z[rng.choice(size, DRAWS, p=weights)])
    return draws, float(special.logsumexp(log_weights) - np.log(size))


def measure(seed: int, exact: np.ndarray, log_evidence: float) -> dict:
    with tempfile.TemporaryDirectory() as scratch:
        ignore = shutil.ignore_patterns("*.run")
        folder = shutil.copytree(PROBLEM.parent, Path(scratch, "diode"), ignore=ignore)
        file = folder / PROBLEM.name
        file.write_text(file.read_text().replace("seed = 1", f"seed = {seed}"))
        status = command(["run", str(file)])
        summary = json.loads((folder / "diode.run" / "summary.json").read_text())
        result = sale.SALE.load(folder / "diode.run").result()

    def log_ratio(X):
        return result.log_prob(np.insert(X, 3, 27, axis=1)).numpy() - log_posterior(X)

    draws = np.delete(result.sample(DRAWS).numpy(), 3, axis=1)
    tv = two_sided_tv(log_ratio(exact), log_ratio(draws))
    return {"seed": seed, "status": status, **summary, "tv": tv, "true_log_evidence": log_evidence}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--out", type=Path, default=RESULTS_DIR / "diode.jsonl")
    arguments = parser.parse_args()
    store, truth = Store(arguments.out, key=("seed",)), reference(np.random.default_rng(0))
    records = [store.get(seed) or store.add(measure(seed, *truth)) for seed in arguments.seeds]
    print("| Seed | Calls | Converged | Estimated TV | TV | Error of the log evidence |")
    print("|---|---|---|---|---|---|")
    for r in records:
        print(
            f"| {r['seed']} | {r['calls']} | {'yes' if r['converged'] else 'no'} | "
            f"{r['tv_estimate']:.3f} | {r['tv']:.3f} | "
            f"{r['log_evidence'] - r['true_log_evidence']:+.2f} |"
        )


if __name__ == "__main__":
    main()
