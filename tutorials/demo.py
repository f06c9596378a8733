"""Infer the three parameters of an SIR epidemic from simulated case counts."""

import numpy as np
from scipy import stats
from scipy.integrate import odeint

import sale_botorch as sale

POPULATION = 1000
DAYS = np.arange(0, 41, 2)
TRUTH = {"transmission": 0.55, "recovery": 0.18, "first_cases": 4.0}
PRIOR = {
    "transmission": stats.lognorm(0.7, scale=0.4),
    "recovery": stats.lognorm(0.7, scale=0.25),
    "first_cases": stats.loguniform(0.5, 50),
}


def simulate(parameters):
    """The expected number of people who are ill on each of `DAYS`, and of all who fall ill."""
    transmission, recovery, first_cases = (parameters[name] for name in PRIOR)

    def change(state, time):
        susceptible, ill = state
        infections = transmission * susceptible * ill / POPULATION
        return -infections, infections - recovery * ill

    start = POPULATION - first_cases, first_cases
    susceptible, ill = odeint(change, start, DAYS, rtol=1e-9, atol=1e-9).T
    # The solver can undershoot zero once the outbreak is over.
    return {"ill": ill.clip(min=1e-9), "total_cases": POPULATION - susceptible[-1]}


def main():
    counts = np.random.default_rng(0).poisson(simulate(TRUTH)["ill"])
    print(f"An SIR epidemic among {POPULATION} people. Simulated counts, every second day:")
    print(*counts, end="\n\n", flush=True)

    model = sale.Simulator(simulate, sale.likelihoods.Poisson(counts, output="ill"))
    result = sale.infer(model, prior=PRIOR, log_scale=list(PRIOR), pass_as="dict", seed=0)

    # The summary opens with a table: a header, then a row for each parameter.
    lines = result.summary().splitlines()
    for row, cell in enumerate(["true", *(f"{TRUTH[name]:.3f}" for name in result.names)]):
        lines[row] += f"  | {cell:>6}"
    print("", *lines, sep="\n")


if __name__ == "__main__":
    main()
