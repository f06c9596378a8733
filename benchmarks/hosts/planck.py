"""Cobaya's own CAMB theory under a likelihood on Planck's band powers, with SALE as the sampler."""

import time
from typing import Any

import cobaya
import numpy as np
from scipy.linalg import cholesky, solve_triangular

from benchmarks import files
from benchmarks.problems.simulators import get_simulator, planck_data
from benchmarks.problems.simulators.measured import PLANCK_BOX
from benchmarks.store import Record

SAMPLER = "sale_botorch.integrations.cobaya.SALESampler"
CHECKED_DRAWS = 20


class PlikLite(cobaya.Likelihood):
    """The Gaussian of the `planck` problem, which counts its evaluations and their CPU time."""

    params = {"A": None}

    def initialize(self) -> None:
        self._data = data = planck_data.BandPowers.read(None)
        factor = cholesky(data.covariance, lower=True)
        self._whitening = solve_triangular(factor, np.eye(len(factor)), lower=True)
        self._weights, self._starts = data.binning.sum(0), (data.binning != 0).argmax(1)
        self.tally = {"replays": 0, "likelihood_seconds": 0.0}

    def get_requirements(self) -> dict[str, Any]:
        return {"Cl": dict.fromkeys(["tt", "te", "ee"], planck_data.LAST_MULTIPOLE)}

    def logp(self, A: float, **_: Any) -> float:
        spectra, start = self.provider.get_Cl(units="muK2"), time.process_time()
        ells = slice(planck_data.FIRST_MULTIPOLE, planck_data.LAST_MULTIPOLE + 1)
        powers = [
            np.add.reduceat(self._weights * spectra[key.lower()][ells], self._starts)[:count]
            for key, count in planck_data.BINS.items()
        ]
        white = self._whitening @ (np.concatenate(powers) / A**2 - self._data.observed)
        self.tally["replays"] += 1
        self.tally["likelihood_seconds"] += time.process_time() - start
        return -white @ white / 2


def make_input(seed: int) -> dict[str, Any]:
    """An ordinary input, with the whole box as its prior and no `ref`."""
    params = {name: {"prior": {"min": a, "max": b}} for name, (a, b) in PLANCK_BOX.items()}
    params["logA"]["drop"] = True
    params |= {"As": {"value": "lambda logA: 1e-10 * np.exp(logA)"}, "mnu": 0.06, "sigma8": None}
    normals = {"tau": planck_data.TAU_PRIOR, "A": planck_data.CALIBRATION_PRIOR}
    return {
        "theory": {"camb": {"path": "global", "extra_args": {"lens_potential_accuracy": 1}}},
        "likelihood": {"plik_lite": PlikLite},
        "params": params,
        "prior": {
            f"{name}_prior": f"lambda {name}: -0.5 * (({name} - {mean}) / {sd}) ** 2"
            for name, (mean, sd) in normals.items()
        },
        "sampler": {SAMPLER: {"seed": seed}},
        "output": str(files.CACHE_DIR / "cobaya" / f"planck{seed}"),
    }


def run(seed: int) -> Record:
    """The errors of the means, the sds and `sigma8`, in the posterior's sds. A run resumes."""
    start, sampler = time.process_time(), cobaya.run(make_input(seed), resume=True)[1]
    seconds, products, model = time.process_time() - start, sampler.products(), sampler.model
    tally = dict(model.likelihood["plik_lite"].tally)
    result, chain = products["result"], products["sample"].data
    X, reference = chain[list(PLANCK_BOX)].to_numpy(), get_simulator("planck").scalar.truth.draws
    sds, start = reference.std(0), time.process_time()
    exact = [model.logposterior(x).as_dict(model)["derived"]["sigma8"] for x in X[:CHECKED_DRAWS]]
    sigma8 = chain["sigma8"].to_numpy()
    return {
        "calls": len(result.X),
        "converged": result.converged,
        "worst_mean": np.abs((X.mean(0) - reference.mean(0)) / sds).max(),
        "worst_sd": np.abs(X.std(0) / sds - 1).max(),
        "worst_sigma8": np.abs(sigma8[:CHECKED_DRAWS] - exact).max() / sigma8.std(),
        "seconds_a_call": (time.process_time() - start) / CHECKED_DRAWS,
        "run_seconds": seconds,
        **tally,
    }
