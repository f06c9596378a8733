import numpy as np
import pytest

import sale_botorch as sale
from sale_botorch.likelihoods import Gaussian

TIMES, BOX = np.linspace(0, 5, 20), {"start": (0.1, 5), "rate": (0.05, 3)}


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES)


LIKELIHOOD = Gaussian(decay([2, 0.7]) + 0.05 * np.random.default_rng(0).normal(size=20), 0.05)


def test_a_random_simulator_stops_the_run_and_its_calls_serve_the_next(tmp_path):
    def simulate(x, seed=None):
        return decay(x) + 0.1 * (rng if seed is None else np.random.default_rng(seed)).normal(
            size=20
        )

    rng, options = np.random.default_rng(1), {"seed": 0, "checkpoint": tmp_path, "progress": False}
    with pytest.raises(RuntimeError, match="is random.*stochastic=True") as caught:
        sale.infer(sale.Simulator(simulate, LIKELIHOOD), BOX, **options)
    X = caught.value.run.X
    assert len(X) <= 40 and len(X.unique(dim=0)) == len(X) - 1
    with sale.SALE(BOX, likelihood=LIKELIHOOD, stochastic=True, checkpoint=tmp_path) as run:
        assert run.X.equal(X) and len(run.seeds(run.ask(2))) == 2


@pytest.mark.parametrize("kind", ["rounded", "solver"])
def test_rounding_and_small_noise_converge_without_a_repeat(kind):
    rng = np.random.default_rng(2)

    def simulate(x):
        return decay(x).round(3) if kind == "rounded" else decay(x) + 1e-4 * rng.normal(size=20)

    result = sale.infer(sale.Simulator(simulate, LIKELIHOOD), BOX, seed=0, progress=False)
    assert result.converged and len(result.X.unique(dim=0)) == len(result.X)


@pytest.mark.parametrize(("noise", "stops"), [(0.1, True), (1e-4, False), (0, False)])
def test_told_replicates_stop_a_run_only_if_they_differ_by_enough(noise, stops):
    run, x = sale.SALE(BOX, likelihood=LIKELIHOOD, seed=0), [2, 0.7]
    run.tell([x, x], outputs=decay(x) + noise * np.random.default_rng(3).normal(size=(2, 20)))
    if stops:
        with pytest.raises(RuntimeError, match="stochastic=True"):
            run.ask()
    assert len(run.X) == 2 and (stops or len(run.ask()) == 1)
