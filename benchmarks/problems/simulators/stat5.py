"""The stiff equations of Boehm's STAT5 model, solved for many points at once.

The state is STAT5A and STAT5B, their dimers AA, AB and BB in the cytoplasm, and the same in the
nucleus, all as amounts per volume of cytoplasm.
"""

from itertools import pairwise

import numpy as np

TOTAL, SHARE_OF_A, SPECIFICITY, EPO = 207.6, 0.693, 0.107, 1.25e-7
# The monomers in each dimer.
MONOMERS = np.array([[2.0, 1, 0], [0, 1, 2]])
# Steps grow with time, from the shortest time scale in the box. Fixed steps keep the solution
# smooth in the parameters and the same in any batch.
GRID = np.concatenate([np.geomspace(3e-6, 0.05, 20)[:-1], np.geomspace(0.05, 240, 64)[:-1]])


def _step(state: np.ndarray, t: float, h: float, rates: np.ndarray) -> np.ndarray:
    """One step of RODAS3, an L-stable Rosenbrock method of order 3."""
    decay, phosphorylation = rates[0], EPO * rates[5]
    export, entry = rates[[2, 1, 2]], rates[[4, 3, 4]]

    def binding(y: np.ndarray, time: float) -> np.ndarray:
        return phosphorylation * np.exp(-decay * time) * y[[0, 0, 1]] * y[[0, 1, 1]]

    def slope(y: np.ndarray, time: float) -> np.ndarray:
        bound, entering, leaving = binding(y, time), entry * y[2:5], export * y[5:]
        return np.concatenate([MONOMERS @ (leaving - bound), bound - entering, entering - leaving])

    # (2 / h - Jacobian) x = r. Eliminating the dimers leaves a 2 x 2 system in the monomers.
    shift, (a, b) = 2 / h, phosphorylation * np.exp(-decay * t) * state[:2]
    by_a, by_b = np.array([2 * a, b, 0 * a]), np.array([0 * a, a, 2 * b])
    in_cytoplasm, in_nucleus = 1 / (shift + entry), 1 / (shift + export)
    held = 1 - export * in_nucleus * entry * in_cytoplasm
    (p, q), (u, v) = MONOMERS @ (held * by_a), MONOMERS @ (held * by_b)
    p, v = p + shift, v + shift
    determinant = p * v - q * u

    def solve(r: np.ndarray) -> np.ndarray:
        first, second = r[:2] + MONOMERS @ (
            export * in_nucleus * (r[5:] + entry * in_cytoplasm * r[2:5])
        )
        monomers = np.array([v * first - u * second, p * second - q * first]) / determinant
        dimers = in_cytoplasm * (r[2:5] + by_a * monomers[0] + by_b * monomers[1])
        return np.concatenate([monomers, dimers, in_nucleus * (r[5:] + entry * dimers)])

    fading = -decay * h * binding(state, t)
    drift = np.concatenate([-MONOMERS @ fading, fading, 0 * fading])
    start = slope(state, t)
    k1 = solve(start + 0.5 * drift)
    k2 = solve(start + 4 / h * k1 + 1.5 * drift)
    guess, gap = state + 2 * k1, (k1 - k2) / h
    k3 = solve(slope(guess, t + h) + gap)
    k4 = solve(slope(guess + k3, t + h) + gap - 8 / (3 * h) * k3)
    return guess + k3 + k4


def observables(rates: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The `n x 3 x m` percentages pSTAT5A, pSTAT5B and rSTAT5A at `m` times from 0 on.

    Args:
        rates: `n x 6`: Epo's decay, export of mixed and of like dimers, their import, and
            phosphorylation.
        times: In minutes.
    """
    state = np.zeros((8, len(rates)))
    state[:2] = TOTAL * np.array([[SHARE_OF_A], [1 - SHARE_OF_A]])
    path, by_row = [state], np.ascontiguousarray(rates.T)
    for start, end in pairwise(np.union1d(GRID, times)):
        state = _step(state, start, end - start, by_row)
        if end in times:
            path.append(state)
    a, b, aa, ab, bb = np.transpose(path, (1, 2, 0))[:5]
    bound_a, bound_b = ab + 2 * SPECIFICITY * aa, ab + 2 * (1 - SPECIFICITY) * bb
    all_a, all_b = bound_a + SPECIFICITY * a, bound_b + (1 - SPECIFICITY) * b
    return 100 * np.stack([bound_a / all_a, bound_b / all_b, all_a / (all_a + all_b)], axis=1)
